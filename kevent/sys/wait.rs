// SPDX-License-Identifier: GPL-2.0

//! Wait queues, from both ends, and the bits that their wake-ups carry.

use super::{
    c,
    lock::Class,
    registry::{Binding, Unbound},
};
use core::{
    marker::PhantomData,
    ops::Deref,
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{
    bindings,
    prelude::*,
    sync::{rcu, Arc},
    types::Opaque,
};

/// The `EPOLL*` bits, which bindgen cannot evaluate.
pub(crate) mod poll {
    pub(crate) const IN: u32 = 0x1;
    pub(crate) const OUT: u32 = 0x4;
    pub(crate) const ERR: u32 = 0x8;
    pub(crate) const HUP: u32 = 0x10;
    pub(crate) const READ: u32 = IN | 0x40;
    pub(crate) const WRITE: u32 = OUT | 0x100;
    /// Every bit that describes a file.
    pub(crate) const READINESS: u32 = 0x27ff;
    /// The wait queue is about to be freed.
    pub(crate) const FREE: u32 = 0x4000;
    /// The wake-up comes from io_uring, which must see it again if it returns there.
    pub(crate) const URING_WAKE: u32 = 1 << 27;
    pub(crate) const ET: u32 = 1 << 31;
}

/// Somebody's wait queue.
///
/// # Invariants
///
/// It is valid now, and until `'a` ends or it is given up by `wake_up_pollfree`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Head<'a>(*mut bindings::wait_queue_head, PhantomData<&'a ()>);

impl Head<'_> {
    /// # Safety
    ///
    /// The invariant holds.
    pub(super) unsafe fn new(head: *mut bindings::wait_queue_head) -> Self {
        Self(head, PhantomData)
    }

    pub(super) fn as_ptr(self) -> *mut bindings::wait_queue_head {
        self.0
    }
}

/// Something that keeps a wait queue valid.
pub(crate) trait Waitable {
    fn wait_queue(&self) -> Head<'_>;
}

impl<T: Waitable> Waitable for Arc<T> {
    fn wait_queue(&self) -> Head<'_> {
        T::wait_queue(self)
    }
}

/// The target of a hook.
pub(crate) trait Wake: Sync {
    /// Runs in any context, under the wait queue's lock. A `key` of 0 says nothing.
    fn wake(&self, key: u32);

    /// Whether the wake-up under way is the last, after which the hook leaves the wait queue.
    fn has_ended(&self) -> bool {
        false
    }
}

/// A node's entry in the wait queue of an `H`, which it dereferences to.
pub(crate) struct Hook<H> {
    raw: RawHook,
    holder: H,
}

impl<H> Hook<H> {
    pub(crate) fn new(holder: H) -> Self {
        let raw = RawHook::new();
        Self { raw, holder }
    }
}

impl<H> Deref for Hook<H> {
    type Target = H;

    fn deref(&self) -> &H {
        &self.holder
    }
}

impl<'a, N: Wake, H: Waitable> Unbound<'a, N, Hook<H>> {
    /// From now on the node, which this returns, is woken until it is freed.
    #[inline]
    pub(crate) fn attach(self) -> &'a N {
        let hook = self.binding();
        // SAFETY: The hook is new. The node is pinned, and neither it nor the holder is dropped or
        // borrowed mutably before `cut`.
        unsafe { hook.raw.attach(hook.holder.wait_queue(), self.node()) };
        self.node()
    }
}

impl<N, H> Binding<N> for Hook<H> {
    unsafe fn cut(&self, _node: &N) {
        // SAFETY: A node is freed by one thread, after its `Unbound` has gone.
        unsafe { self.raw.detach() };
    }
}

/// An entry in a wait queue that calls a [`Wake`].
///
/// # Invariants
///
/// `head` is the wait queue that `entry` is in, or null.
pub(super) struct RawHook {
    entry: Opaque<bindings::wait_queue_entry>,
    head: AtomicPtr<bindings::wait_queue_head>,
}

// SAFETY: `entry` is only touched by `attach`, whose caller excludes others, or under the wait
// queue's lock.
unsafe impl Sync for RawHook {}
// SAFETY: Any thread may detach a hook.
unsafe impl Send for RawHook {}

impl RawHook {
    pub(super) fn new() -> Self {
        Self {
            entry: Opaque::uninit(),
            head: AtomicPtr::default(),
        }
    }

    pub(super) fn is_on(&self, head: Head<'_>) -> bool {
        self.head.load(Ordering::Relaxed) == head.as_ptr()
    }

    /// Whether it is in no wait queue, and its last one has finished with it.
    pub(super) fn is_detached(&self) -> bool {
        self.head.load(Ordering::Acquire).is_null()
    }

    /// # Safety
    ///
    /// The hook is detached, and no other thread attaches or detaches it meanwhile. Until
    /// [`Self::detach`] has returned, the hook and `target` stay where they are, and `head` stays
    /// valid or is given up by `wake_up_pollfree`.
    #[inline]
    pub(super) unsafe fn attach<W: Wake>(&self, head: Head<'_>, target: &W) {
        let entry = self.entry.get();
        self.head.store(head.as_ptr(), Ordering::Relaxed);
        // SAFETY: The entry is ours until it is added, and the caller vouches for the rest.
        unsafe {
            (*entry).flags = 0;
            (*entry).private = ptr::from_ref(target).cast_mut().cast();
            (*entry).func = Some(Self::woken::<W>);
            bindings::add_wait_queue(head.as_ptr(), entry);
        }
    }

    /// When this returns, the target is not being called and will not be again.
    ///
    /// # Safety
    ///
    /// No other thread attaches or detaches it meanwhile.
    #[inline]
    pub(super) unsafe fn detach(&self) {
        // After `wake_up_pollfree` the head's memory lasts for a grace period.
        let _rcu = rcu::read_lock();
        let head = self.head.load(Ordering::Acquire);
        if !head.is_null() {
            // SAFETY: The head is valid by the promise to `attach`, or by RCU. The entry is in it,
            // or `woken` has made it a list of its own, from which removal is harmless.
            unsafe { bindings::remove_wait_queue(head, self.entry.get()) };
            self.head.store(ptr::null_mut(), Ordering::Relaxed);
        }
    }

    /// # Safety
    ///
    /// Only for the wait queue to call, on an entry that `attach::<W>` filled in.
    unsafe extern "C" fn woken<W: Wake>(
        entry: *mut bindings::wait_queue_entry,
        _mode: c_uint,
        _flags: c_int,
        key: *mut c_void,
    ) -> c_int {
        let key = key as usize as u32;
        // SAFETY: `private` is the target, which lives while the entry is in the queue.
        let target = unsafe { &*(*entry).private.cast::<W>() };
        if key & poll::FREE != 0 || target.has_ended() {
            // SAFETY: The caller's promise.
            unsafe { Self::woken_last(entry, target, key) };
        } else {
            target.wake(key);
        }
        0
    }

    /// # Safety
    ///
    /// `entry` is that of a hook, in a wait queue whose lock is held.
    #[cold]
    #[inline(never)]
    unsafe fn woken_last<W: Wake>(entry: *mut bindings::wait_queue_entry, target: &W, key: u32) {
        target.wake(key);
        // SAFETY: The lock makes the list ours to change. The hook is live until `head` reads as
        // null, or `detach` gets that lock.
        unsafe {
            let link = &raw mut (*entry).entry;
            (*(*link).prev).next = (*link).next;
            (*(*link).next).prev = (*link).prev;
            bindings::INIT_LIST_HEAD(link);
            let hook = kernel::container_of!(Opaque::cast_from(entry), Self, entry);
            (*hook).head.store(ptr::null_mut(), Ordering::Release);
        }
    }
}

/// A wait queue of our own, for `poll`.
#[pin_data]
pub(crate) struct Pollers {
    #[pin]
    raw: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue has its own lock.
unsafe impl Sync for Pollers {}
// SAFETY: A wait queue belongs to no thread.
unsafe impl Send for Pollers {}

impl Pollers {
    pub(crate) fn new(class: Class) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and the name and key are static.
            raw <- Opaque::ffi_init(|slot| unsafe {
                bindings::__init_waitqueue_head(slot, class.0.as_char_ptr(), class.1.as_ptr())
            }),
        })
    }

    /// `waitqueue_active`: a lock that pollers take after they register must order this.
    #[inline]
    pub(crate) fn any(&self) -> bool {
        // SAFETY: The head is initialised, and the kernel updates `next` with single stores.
        unsafe {
            let list = &raw mut (*self.raw.get()).head;
            (&raw const (*list).next).read_volatile() != list
        }
    }

    /// Runs `first` and the wake-up in one hold of the lock, inside `depth` others of its class.
    pub(crate) fn wake(&self, key: u32, depth: u32, first: impl FnOnce()) {
        // SAFETY: The head is initialised.
        let flags = unsafe { c::kevent_wq_lock(self.raw.get(), depth) };
        first();
        // SAFETY: It was locked above, with these flags.
        unsafe { c::kevent_wq_wake_and_unlock(self.raw.get(), key, flags) };
    }
}

impl Waitable for Pollers {
    fn wait_queue(&self) -> Head<'_> {
        Head(self.raw.get(), PhantomData)
    }
}
