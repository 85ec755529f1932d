// SPDX-License-Identifier: GPL-2.0

//! Data that all users share.
//!
//! Its lock is a spinlock, so no holder can sleep or be preempted while a stranger waits.

use super::c;
use core::{
    cell::UnsafeCell,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{
    bindings,
    prelude::*,
    rbtree::{RBTree, RBTreeNode, RBTreeNodeReservation},
    types::Opaque,
};

/// A value for a `static`, and its lock, which sets itself up at the first use.
///
/// # Invariants
///
/// `lock` is initialised if `ready` is set.
pub(crate) struct Global<T> {
    ready: AtomicBool,
    lock: Opaque<bindings::spinlock_t>,
    key: Opaque<bindings::lock_class_key>,
    name: &'static CStr,
    data: UnsafeCell<T>,
}

// SAFETY: The lock lends `data` to one thread at a time.
unsafe impl<T: Send> Sync for Global<T> {}

impl<T> Global<T> {
    pub(crate) const fn new(name: &'static CStr, data: T) -> Self {
        Self {
            ready: AtomicBool::new(false),
            lock: Opaque::zeroed(),
            key: Opaque::zeroed(),
            name,
            data: UnsafeCell::new(data),
        }
    }

    /// Not for interrupts. `locked` must not sleep.
    #[inline]
    pub(crate) fn with<R>(&'static self, locked: impl FnOnce(&mut T) -> R) -> R {
        if !self.ready.load(Ordering::Acquire) {
            self.set_up();
        }
        // SAFETY: The invariant.
        unsafe { bindings::spin_lock(self.lock.get()) };
        // SAFETY: The lock is held.
        let result = locked(unsafe { &mut *self.data.get() });
        // SAFETY: It was taken above.
        unsafe { bindings::spin_unlock(self.lock.get()) };
        result
    }

    /// For data that interrupts use too, though not as the first. [`Self::with`] must not be used.
    pub(crate) fn with_irqs_off<R>(&'static self, locked: impl FnOnce(&mut T) -> R) -> R {
        if !self.ready.load(Ordering::Acquire) {
            self.set_up();
        }
        // SAFETY: The invariant. The lock is held for the closure, and released with its flags.
        unsafe {
            let flags = c::kevent_spin_lock(self.lock.get());
            let result = locked(&mut *self.data.get());
            c::kevent_spin_unlock(self.lock.get(), flags);
            result
        }
    }

    #[cold]
    fn set_up(&'static self) {
        // SAFETY: The first lock is C's and initialised. It lets one caller write the second, which
        // nobody uses before `ready`. The name and key are static.
        unsafe {
            let first = c::kevent_first_lock();
            bindings::spin_lock(first);
            if !self.ready.load(Ordering::Relaxed) {
                c::kevent_spin_init(self.lock.get(), self.name.as_char_ptr(), self.key.get());
                self.ready.store(true, Ordering::Release);
            }
            bindings::spin_unlock(first);
        }
    }
}

/// A global map. Nodes are allocated before its lock is taken, and freed after.
pub(crate) struct GlobalMap<K, V>(Global<Option<RBTree<K, V>>>);

impl<K: Ord, V> GlobalMap<K, V> {
    pub(crate) const fn new(name: &'static CStr) -> Self {
        Self(Global::new(name, None))
    }

    /// Memory for one more pair, charged to the caller.
    pub(crate) fn reserve(&self) -> Result<RBTreeNodeReservation<K, V>> {
        RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)
    }

    pub(crate) fn with<R>(&'static self, locked: impl FnOnce(&mut RBTree<K, V>) -> R) -> R {
        self.0
            .with(|tree| locked(tree.get_or_insert_with(RBTree::new)))
    }

    pub(crate) fn remove(&'static self, key: &K) -> Option<RBTreeNode<K, V>> {
        self.with(|tree| tree.remove_node(key))
    }
}
