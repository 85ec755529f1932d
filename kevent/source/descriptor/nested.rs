// SPDX-License-Identifier: GPL-2.0

//! A watch of another queue.

use super::{fill_in, Interest};
use crate::{
    abi::*,
    device,
    queue::{Added, Class, Edge, Node, Queue, Readable, Relay, Request, Traits},
    source::{Peeked, Source, Taken},
    sys::{
        file::File,
        wait::{poll, Hook, Wake},
    },
};
use core::{
    ptr,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};
use kernel::{prelude::*, sync::Arc};

struct Nested {
    hook: Hook,
    inner: Arc<Queue>,
    interest: Interest,
    extra: KBox<Extra>,
}

struct Extra {
    /// The inner queue has woken since the watch last had an event for some other thread.
    news: AtomicBool,
    _edge: Edge,
}

pub(super) fn watch(request: &Request<'_>, inner: Arc<Queue>) -> Result<Added> {
    check(request.record)?;
    let nested = Nested {
        hook: Hook::new(),
        interest: Interest::new(request.record),
        extra: KBox::new(
            Extra {
                news: AtomicBool::new(false),
                _edge: Edge::new(request.queue, &inner)?,
            },
            GFP_KERNEL_ACCOUNT,
        )?,
        inner,
    };
    request.install(Traits::Plain, nested, |node| {
        // SAFETY: The hook is new. The node stays put and holds the inner queue until `stop`.
        unsafe { node.hook.attach(node.inner.wait_queue(), node) };
        Ok(node.ready_bits())
    })
}

fn check(record: &Record) -> Result {
    (!record.has(KEVENT_REQ_WAKEUP_ONE))
        .then_some(())
        .ok_or(EINVAL)
}

impl Node<Nested> {
    fn bits(&self) -> u32 {
        poll::READ & self.interest.mask()
    }

    fn look(&self, depth: u32) -> Readable {
        if self.bits() == 0 || self.inner.is_closed() {
            return Readable::No;
        }
        self.inner.readable(depth)
    }

    fn ready_bits(&self) -> u32 {
        self.extra.news.store(true, SeqCst);
        match self.look(0) {
            Readable::Yes(top) => {
                self.inherit(top, Relay::NOW);
                return self.bits();
            }
            Readable::ForOthers => self.watch.raise(Relay::NOW),
            Readable::No => {}
        }
        0
    }

    fn inherit(&self, priority: u8, relay: Relay) -> bool {
        let class = Class::new(priority, self.watch.own_class().group());
        self.watch.has(KEVENT_REQ_INHERIT) && self.watch.supply(class, relay)
    }
}

impl Wake for Node<Nested> {
    fn wake(&self, key: u32) {
        if self.inner.is_closed() {
            return self.watch.retire();
        }
        let relay = Relay::through(&self.inner).keyed(key);
        self.inherit(self.inner.announced_priority(), relay);
        self.extra.news.store(true, SeqCst);
        self.interest.notify(&self.watch, key, relay);
    }
}

impl Source for Node<Nested> {
    fn modify(&self, record: &Record) -> Result<u32> {
        check(record)?;
        self.interest.reconfigure(&self.watch, record)?;
        Ok(self.ready_bits())
    }

    fn peek(&self, depth: u32) -> Peeked {
        match self.look(depth) {
            Readable::Yes(top) => {
                self.inherit(top, Relay::NOW);
                Peeked::Ready(1)
            }
            Readable::ForOthers => Peeked::Unknown,
            Readable::No => Peeked::Stale,
        }
    }

    fn take(&self, event: &mut Record) -> Taken {
        match self.look(0) {
            Readable::Yes(top) if self.inherit(top, Relay::NOW) => Taken::Moved,
            Readable::Yes(_) => fill_in(self.bits(), event),
            Readable::ForOthers if self.extra.news.swap(false, SeqCst) => Taken::Foreign,
            Readable::ForOthers => Taken::StillForeign,
            Readable::No => Taken::Stale,
        }
    }

    fn stop(&self, _was_pending: bool) {
        self.hook.detach();
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        watch(request, self.inner.clone()).map(Some)
    }

    fn is_closed(&self) -> bool {
        self.inner.is_closed()
    }

    fn is_on(&self, file: &File) -> bool {
        device::queue_of(file).is_some_and(|queue| ptr::eq(&*queue, &*self.inner))
    }
}
