// SPDX-License-Identifier: GPL-2.0

//! The links of a circular list, from which `sys` builds its safe lists.
//!
//! `kernel::list` takes a reference count for each insertion, which the wake-up path cannot afford.

use core::{cell::Cell, marker::PhantomPinned, ptr};

/// The `next` of a link that must never join a list again.
const RETIRED: *const Link = ptr::without_provenance(1);

/// The head of a list, or the part of an item that is in one.
///
/// It is not `Sync`: a type that shares one names the lock under which it is used.
///
/// # Invariants
///
/// `next` is null, [`RETIRED`], or leads round a ring of live links back to `self`, as does `prev`.
#[repr(C)]
pub(super) struct Link {
    next: Cell<*const Link>,
    prev: Cell<*const Link>,
    _pinned: PhantomPinned,
}

impl Link {
    pub(super) const fn new() -> Self {
        Self {
            next: Cell::new(ptr::null()),
            prev: Cell::new(ptr::null()),
            _pinned: PhantomPinned,
        }
    }

    /// Makes it the head of an empty list.
    ///
    /// # Safety
    ///
    /// It is in no list, never moves again, and outlives every member.
    pub(super) unsafe fn make_head(&self) {
        self.next.set(self);
        self.prev.set(self);
    }

    /// Whether it is free to join a list.
    pub(super) fn is_free(&self) -> bool {
        self.next.get().is_null()
    }

    pub(super) fn is_linked(&self) -> bool {
        self.next.get().addr() > RETIRED.addr()
    }

    pub(super) fn is_retired(&self) -> bool {
        self.next.get() == RETIRED
    }

    pub(super) fn next(&self) -> *const Link {
        self.next.get()
    }

    pub(super) fn prev(&self) -> *const Link {
        self.prev.get()
    }

    /// # Safety
    ///
    /// `self` is free, and neither moves nor dies before it is unlinked. `other` is linked, and the
    /// caller holds the lock of its list.
    pub(super) unsafe fn insert_before(&self, other: *const Link) {
        // SAFETY: The caller's promise, and the invariant of `other`.
        let (before, after) = unsafe { (&*(*other).prev(), &*other) };
        self.next.set(after);
        self.prev.set(before);
        before.next.set(self);
        after.prev.set(self);
    }

    /// Takes an item out of its list, if it is in one.
    pub(super) fn unlink(&self) {
        if self.is_linked() {
            // SAFETY: The invariant.
            let (before, after) = unsafe { (&*self.prev(), &*self.next()) };
            before.next.set(after);
            after.prev.set(before);
            self.next.set(ptr::null());
        }
    }

    /// The same, for good.
    pub(super) fn retire(&self) {
        self.unlink();
        self.next.set(RETIRED);
    }

    /// The members of the list that this is the head of.
    ///
    /// # Safety
    ///
    /// `self` is a head. The member that the iterator last gave is in the list when it goes on.
    pub(super) unsafe fn members(&self) -> impl Iterator<Item = *const Link> + '_ {
        let mut at = ptr::from_ref(self);
        core::iter::from_fn(move || {
            // SAFETY: `at` is the head or a member, by the caller's promise.
            let next = unsafe { (*at).next() };
            (!ptr::eq(next, self)).then(|| {
                at = next;
                next
            })
        })
    }
}
