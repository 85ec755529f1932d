// SPDX-License-Identifier: GPL-2.0

//! What the watches of one open file share, and how a wake-up reaches them.

use super::{
    shared::Subscriber,
    turns::{Turns, PLAIN, TAKERS},
};
use crate::{
    queue::{Class, Relay},
    source::handle::Handle,
    sys::{
        anchor::{Anchor, Listener, Sort},
        cell::SetUnder,
        defer::{Deferred, Work},
        file::File,
        lock::{class, IrqLock},
        roster::{Club, Members, Roster},
        task::Task,
        wait::{poll, Wake},
    },
};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{bindings, prelude::*, sync::Arc};

/// One wake-up of a file can reach any number of queues in an epoll, which passes on each. With
/// more watches of the epoll than this, they are visited once for all of those.
const MAX_PROMPT_WATCHES: u32 = 32;

/// One watch's share in the subscribers of a file.
pub(super) type Subscription = Anchor<Deferred<Subscribers>>;

#[pin_data]
pub(super) struct Subscribers {
    #[pin]
    pub(super) all: Roster<Subscription>,
    pub(super) count: SetUnder<Turns, u32>,
    pub(super) relay: Relay,
    /// The bits that polling the file takes away from it.
    pub(super) consumed_bits: u32,
    handle: Option<Arc<Handle>>,
    /// Polling the file may poll queues.
    pub(super) is_epoll: bool,
    /// A task that is polling the epoll.
    poller: AtomicUsize,
}

impl Club for Subscription {
    type Node = Subscriber;
    type Lock = IrqLock<()>;
    type Data = Turns;

    fn roster(&self) -> &Roster<Self> {
        &self.all
    }
}

pub(super) fn subscribe(file: &File) -> Result<Subscription> {
    Anchor::of(file, |sort| Deferred::new(Subscribers::new(file, sort)))
}

impl Subscribers {
    fn new(file: &File, sort: Sort) -> impl PinInit<Self> + use<'_> {
        let handle = file.data::<Handle>().map(Arc::from);
        // A queue's wake-up can come back as one of an eventfd, an epoll or some unknown file, so
        // those are relayed later, and have a lock class that is never held around a relay.
        let (relay, class) = match sort {
            Sort::Eventfd => (Relay::LATER, class!(c"kevent.subscribers.eventfd")),
            _ if sort == Sort::Socket || handle.is_some() => {
                (Relay::NOW, class!(c"kevent.subscribers.now"))
            }
            _ if file.format() == bindings::S_IFIFO => {
                (Relay::NOW, class!(c"kevent.subscribers.pipe"))
            }
            _ => (Relay::ONCE, class!(c"kevent.subscribers.other")),
        };
        pin_init!(Self {
            all <- Roster::new(Turns::default(), class),
            count: SetUnder::new(0),
            relay,
            consumed_bits: file.consumed_bits(),
            handle,
            is_epoll: file.is_anon(c"[eventpoll]"),
            poller: AtomicUsize::new(0),
        })
    }

    pub(super) fn each(&self, visit: impl Fn(&Subscriber)) {
        self.all.with(|all| each(all, visit));
    }

    /// The class that the file offers to watches that inherit.
    pub(super) fn class(&self) -> Option<Class> {
        self.handle.as_ref()?.class.get()
    }

    /// Runs `poll`, which polls the file, so that [`Self::is_polled_by_caller`] can tell.
    pub(super) fn as_poller<R>(&self, poll: impl FnOnce() -> R) -> R {
        let mark = || {
            self.poller
                .compare_exchange(0, Task::current().address(), Relaxed, Relaxed)
        };
        let marked = self.is_epoll && mark().is_ok();
        let result = poll();
        if marked {
            self.poller.store(0, Relaxed);
        }
        result
    }

    /// Whether the caller has come here from within its own poll of this file.
    pub(super) fn is_polled_by_caller(&self) -> bool {
        self.poller.load(Relaxed) == Task::current().address()
    }
}

fn each(all: &Members<'_, Subscription>, visit: impl Fn(&Subscriber)) {
    all.row(PLAIN).for_each(&visit);
    all.row(TAKERS).for_each(&visit);
}

impl Work for Subscribers {
    #[inline]
    fn run(&self, key: u32) {
        let relay = self.relay.keyed(key);
        self.all.with(|all| {
            if let Some(class) = self.class() {
                each(all, |node| {
                    node.watch().supply(class, relay);
                });
            }
            if key & poll::READINESS == 0 || key & (poll::ERR | poll::HUP) != 0 {
                return each(all, |node| node.give_turn(key, relay));
            }
            for node in all.row(PLAIN) {
                node.interest.notify(node.watch(), key, relay);
            }
            if all.has_takers() {
                all.give_turns(key & poll::READINESS, key, relay);
            }
        });
    }
}

impl Wake for Deferred<Subscribers> {
    fn wake(&self, key: u32) {
        if self.is_epoll && self.count.get() > MAX_PROMPT_WATCHES {
            self.queue(key | poll::IN);
        } else {
            self.run(key);
        }
    }
}

impl Listener for Deferred<Subscribers> {
    fn closed(&self) {
        self.each(|node| node.watch().retire());
    }
}
