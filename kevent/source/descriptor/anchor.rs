// SPDX-License-Identifier: GPL-2.0

//! What all the watches of one open file share: its wait-queue entries, and a way to know that it
//! is still open.

use super::subscribers::Subscribers;
use crate::{
    abi::*,
    queue::{Class, Relay},
    source::handle::{self, Handle},
    sys::{
        cell::Once,
        defer::{Deferred, Work},
        file::{Eventfd, File, HeldFile, WeakFile},
        fsnotify::{Event, Mark, Observer},
        lock::{class, IrqLock, StaticTree},
        socket::{Socket, WeakSocket},
        task::Task,
        wait::{poll, Head, Hook, Wake},
    },
};
use core::{
    ops::Deref,
    ptr,
    sync::atomic::{AtomicU32, AtomicUsize, Ordering},
};
use kernel::{
    new_mutex,
    prelude::*,
    rbtree::RBTreeNodeReservation,
    sync::{global_lock, Arc, Mutex},
};

global_lock! {
    /// The anchors in use, by [`File::address`]. One whose file has closed may linger.
    // SAFETY: `source::init` initialises it before there is a queue.
    pub(in crate::source) unsafe(uninit) static ANCHORS: Mutex<StaticTree<usize, Arc<Anchor>>> =
        StaticTree::new();
}

/// How many [`Hold::Marked`] anchors in `ANCHORS` hash to each counter, so that the closing of
/// other files on their superblocks seldom takes the lock.
static MARKED: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; 1024];

fn marked(address: usize) -> &'static AtomicU32 {
    &MARKED[(address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) as usize >> (usize::BITS - 10)]
}

/// One wake-up of a file can reach any number of queues in an epoll, which passes on each. With
/// more watches than this, they are visited once for all of those.
const CROWD: u64 = 32;

/// What keeps the file's wait queues valid while the anchor is hooked to them.
enum Hold {
    /// The socket's inode. No other wait queue is hooked.
    Socket(WeakSocket),
    /// The eventfd's context. Its release wakes with `HUP`, and nothing else does.
    Eventfd { file: WeakFile, _context: Eventfd },
    /// The handle itself.
    Handle(Arc<Handle>),
    /// Nothing: fsnotify reports the last close before the release, and the anchor unhooks then.
    Marked { file: WeakFile, _mark: Mark<Closes> },
    /// The file, for want of anything better. It counts as closed when no one else has it.
    File(HeldFile),
}

impl Hold {
    /// `foreign` says that a socket uses wait queues besides its own.
    fn of(file: &File, foreign: bool) -> Result<Self> {
        let hold = if let Some(socket) = Socket::of(file).filter(|_| !foreign) {
            Self::Socket(WeakSocket::new(socket))
        } else if let Some(handle) = handle::of(file) {
            Self::Handle(handle)
        } else if let Some(context) = Eventfd::of(file) {
            Self::Eventfd {
                file: WeakFile::new(),
                _context: context,
            }
        } else if file.notifies() {
            Self::Marked {
                file: WeakFile::new(),
                _mark: Mark::on(file)?,
            }
        } else {
            Self::File(HeldFile::new(file))
        };
        if let Self::Eventfd { file: weak, .. } | Self::Marked { file: weak, .. } = &hold {
            // SAFETY: `Anchor::wake` clears it for an eventfd, which the caller hooks before it
            // lets go of the file or else drops the anchor. `Closes::event` clears it for the rest.
            unsafe { weak.set(file) };
        }
        Ok(hold)
    }
}

#[pin_data]
pub(in crate::source) struct Anchor {
    address: usize,
    hold: Hold,
    /// [`AnchorRef`]s. Written under `ANCHORS`.
    users: Once<u64>,
    #[pin]
    hooks: Mutex<KVec<KBox<Hook>>>,
    #[pin]
    pub(super) subscribers: IrqLock<Subscribers>,
    pub(super) relay: Relay,
    /// For an epoll: the visit of a [`CROWD`]. It is bound to the anchor until that is unhooked.
    visit: Option<KBox<Deferred>>,
    /// A task that is polling the epoll.
    poller: AtomicUsize,
}

impl Anchor {
    fn new(file: &File, foreign: bool) -> Result<Arc<Self>> {
        let hold = Hold::of(file, foreign)?;
        // A queue's wake-up can come back as one of an eventfd, an epoll or some unknown file, so
        // those are relayed later, and have a lock class that is never held around a relay.
        let (relay, class) = match hold {
            Hold::Socket(_) | Hold::Handle(_) => (Relay::NOW, class!(c"kevent.anchor.now")),
            Hold::Marked { .. } if file.format() == kernel::bindings::S_IFIFO => {
                (Relay::NOW, class!(c"kevent.anchor.pipe"))
            }
            Hold::Eventfd { .. } => (Relay::LATER, class!(c"kevent.anchor.eventfd")),
            _ => (Relay::ONCE, class!(c"kevent.anchor.other")),
        };
        let visit = (file.is_anon(c"[eventpoll]"))
            .then(|| KBox::new(Deferred::new(), GFP_KERNEL_ACCOUNT))
            .transpose()?;
        let anchor = pin_init!(Self {
            address: file.address(),
            hold,
            users: Once::new(0),
            hooks <- new_mutex!(KVec::new(), "kevent.hooks"),
            subscribers <- IrqLock::new(Subscribers::new(), class),
            relay,
            visit,
            poller: AtomicUsize::new(0),
        });
        let anchor = Arc::pin_init(anchor, GFP_KERNEL_ACCOUNT)?;
        if let Some(visit) = &anchor.visit {
            // SAFETY: Both are new and on the heap. The last `AnchorRef` finishes the work.
            unsafe { visit.bind(&*anchor) };
        }
        Ok(anchor)
    }

    /// Whether polling the file may poll queues.
    pub(super) fn is_epoll(&self) -> bool {
        self.visit.is_some()
    }

    /// Lends the file, unless it has closed.
    pub(super) fn with_file<R>(&self, use_it: impl FnOnce(&File) -> R) -> Option<R> {
        let file = match &self.hold {
            Hold::Socket(socket) => socket.file(),
            Hold::Handle(handle) => handle.file.upgrade(),
            Hold::Eventfd { file, .. } | Hold::Marked { file, .. } => file.upgrade(),
            Hold::File(held) => {
                return held.if_shared().map(|file| self.as_poller(|| use_it(file)))
            }
        };
        file.map(|file| use_it(&file))
    }

    fn as_poller<R>(&self, poll: impl FnOnce() -> R) -> R {
        let (me, order) = (Task::current().as_ptr() as usize, Ordering::Relaxed);
        let marked = self.is_epoll() && self.poller.compare_exchange(0, me, order, order).is_ok();
        let result = poll();
        if marked {
            self.poller.store(0, order);
        }
        result
    }

    /// Whether the caller has come here from within its own poll of this file.
    pub(super) fn is_polled_by_caller(&self) -> bool {
        self.poller.load(Ordering::Relaxed) == Task::current().as_ptr() as usize
    }

    pub(super) fn is_closed(&self) -> bool {
        match &self.hold {
            Hold::Socket(socket) => socket.is_closed(),
            Hold::Handle(handle) => handle.file.is_clear(),
            Hold::Eventfd { file, .. } | Hold::Marked { file, .. } => file.is_clear(),
            Hold::File(held) => held.if_shared().is_none(),
        }
    }

    pub(super) fn is_on(&self, file: &File) -> bool {
        self.address == file.address() && !self.is_closed()
    }

    /// The class that the file offers to watches that inherit.
    pub(super) fn class(&self) -> Option<Class> {
        match &self.hold {
            Hold::Handle(handle) => handle.class(),
            _ => None,
        }
    }

    /// Takes the anchor out of use. The caller holds `ANCHORS`.
    fn unhook(&self, anchors: &mut StaticTree<usize, Arc<Self>>) {
        for hook in self.hooks.lock().drain_all() {
            hook.detach();
        }
        let listed = anchors.tree().get(&self.address);
        if listed.is_some_and(|listed| ptr::eq(&**listed, self)) {
            anchors.tree().remove(&self.address);
            if matches!(self.hold, Hold::Marked { .. }) {
                // Release: a closing that skips the lock finds the wait queues left alone.
                marked(self.address).fetch_sub(1, Ordering::Release);
            }
        }
    }
}

impl Wake for Anchor {
    fn wake(&self, key: u32) {
        if let (Hold::Eventfd { file, .. }, true) = (&self.hold, key & poll::HUP != 0) {
            file.clear();
        }
        match &self.visit {
            // SAFETY: `finish` follows `unhook`, which waits for this function.
            Some(visit) if self.users.get() > CROWD => unsafe { visit.queue(key) },
            _ => self.run(key),
        }
    }
}

impl Work for Anchor {
    #[inline(always)]
    fn run(&self, key: u32) {
        self.subscribers.with(|subscribers| {
            if self.is_closed() {
                subscribers.retire();
            } else {
                subscribers.wake(key, self.class(), self.relay.keyed(key));
            }
        });
    }
}

/// One watch's share in an anchor.
///
/// # Invariants
///
/// It is counted in the anchor's `users`. The last one unhooks the anchor.
pub(super) struct AnchorRef(Arc<Anchor>);

impl AnchorRef {
    pub(super) fn new(file: &File) -> Result<Self> {
        let foreign = Socket::of(file).is_some_and(Socket::uses_foreign_queues);
        let node = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;

        let mut anchors = ANCHORS.lock();
        let anchor = match anchors
            .tree()
            .get(&file.address())
            .filter(|old| old.is_on(file))
        {
            Some(anchor) => anchor.clone(),
            None => {
                let anchor = Anchor::new(file, foreign)?;
                if matches!(anchor.hold, Hold::Marked { .. }) {
                    marked(anchor.address).fetch_add(1, Ordering::Relaxed);
                }
                anchors
                    .tree()
                    .insert(node.into_node(anchor.address, anchor.clone()));
                anchor
            }
        };
        anchor.users.set(anchor.users.get() + 1);
        Ok(Self(anchor))
    }

    /// Polls the anchor's file, and hooks the wait queues that are new. Which ones a file names
    /// may depend on the key.
    pub(super) fn hook_and_poll(&self, file: &File, key: u32) -> Result<u32> {
        let mut hooked = Ok(());
        let polled = file.poll_and_register(key, &mut |head| hooked = hooked.and(self.hook(head)));
        hooked.map(|()| polled)
    }

    fn hook(&self, head: Head) -> Result {
        let mut hooks = self.hooks.lock();
        let unsafe_to_hook =
            matches!(&self.hold, Hold::Socket(socket) if socket.wait_queue() != head);
        if unsafe_to_hook || hooks.iter().any(|hook| hook.is_on(head)) {
            return Ok(());
        }
        hooks.push(
            KBox::new(Hook::new(), GFP_KERNEL_ACCOUNT)?,
            GFP_KERNEL_ACCOUNT,
        )?;
        if let Some(hook) = hooks.last() {
            // SAFETY: The hook is new and boxed, and the anchor is in an `Arc`. `unhook` runs
            // before either is freed, and before the wait queue is: see `Hold`.
            unsafe { hook.attach(head, &*self.0) };
        }
        Ok(())
    }
}

impl Clone for AnchorRef {
    fn clone(&self) -> Self {
        let _anchors = ANCHORS.lock();
        self.users.set(self.users.get() + 1);
        Self(self.0.clone())
    }
}

impl Deref for AnchorRef {
    type Target = Anchor;

    fn deref(&self) -> &Anchor {
        &self.0
    }
}

impl Drop for AnchorRef {
    /// The hold goes with the `Arc`, after the lock: releasing a file may come back for it.
    fn drop(&mut self) {
        let mut anchors = ANCHORS.lock();
        self.users.set(self.users.get() - 1);
        if self.users.get() == 0 {
            self.unhook(&mut anchors);
            drop(anchors);
            self.visit.iter().for_each(|visit| visit.finish());
        }
    }
}

/// Hears of every last close on a superblock. A mark on the inode would not do: it can be
/// destroyed while the file is still open.
#[pin_data]
struct Closes {}

// SAFETY: No other observer has this scope.
unsafe impl Observer for Closes {
    const SCOPE: kevent_scope = KEVENT_SCOPE_CLOSES;
    const MASK: u32 = 0;

    fn new() -> impl PinInit<Self> {
        Self {}
    }

    fn event(&self, event: &Event<'_>) {
        if marked(event.closed).load(Ordering::Acquire) == 0 {
            return;
        }
        let mut anchors = ANCHORS.lock();
        // A listed anchor has a user, who needs the lock to leave: this is not the last `Arc`.
        let Some(anchor) = anchors.tree().get(&event.closed).cloned() else {
            return;
        };
        if let Hold::Marked { file, .. } = &anchor.hold {
            file.clear();
            anchor.unhook(&mut anchors);
            anchor.subscribers.with(|subscribers| subscribers.retire());
        }
    }
}
