// SPDX-License-Identifier: GPL-2.0

//! An intrusive list that does not own its items.
//!
//! `kernel::list` takes a reference count for each insertion, which the wake-up path cannot afford.

use core::{
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};

/// The part of an item that a [`List`] uses.
pub(crate) struct Link<T> {
    next: AtomicPtr<T>,
    prev: AtomicPtr<T>,
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        Self {
            next: AtomicPtr::default(),
            prev: AtomicPtr::default(),
        }
    }
}

/// An item of a [`List`].
///
/// # Safety
///
/// `link` returns the same field of `self` each time.
pub(crate) unsafe trait Linked: Sized + Sync {
    fn link(&self) -> &Link<Self>;
}

/// A ring of items, held by its first.
///
/// # Invariants
///
/// `first` and every link that can be reached from it point to live items of this list alone.
pub(crate) struct List<T: Linked> {
    first: Option<NonNull<T>>,
}

// SAFETY: A list is a set of shared references to items, which are `Sync`.
unsafe impl<T: Linked> Send for List<T> {}

impl<T: Linked> List<T> {
    pub(crate) const fn new() -> Self {
        Self { first: None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub(crate) fn first(&self) -> Option<&T> {
        // SAFETY: The item is live by the invariant, and cannot be removed during the borrow.
        self.first.map(|first| unsafe { first.as_ref() })
    }

    pub(crate) fn last(&self) -> Option<&T> {
        // SAFETY: As in `first`.
        self.first().map(|first| unsafe { &*prev(first) })
    }

    /// Visits items from the first on, for as long as `visit` returns true.
    #[inline(always)]
    pub(crate) fn visit_while<'a>(&'a self, mut visit: impl FnMut(&'a T) -> bool) {
        let Some(first) = self.first() else { return };
        let mut item = first;
        while visit(item) {
            // SAFETY: The links of a member lead to live members.
            item = unsafe { &*next(item) };
            if ptr::eq(item, first) {
                break;
            }
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let mut at = self.first();
        core::iter::from_fn(move || {
            let item = at?;
            // SAFETY: The item came from this list, which stays borrowed.
            at = unsafe { self.after(item) };
            Some(item)
        })
    }

    /// # Safety
    ///
    /// `item` is in this list.
    pub(crate) unsafe fn after(&self, item: &T) -> Option<&T> {
        // SAFETY: The links of a member lead to live members.
        let next = unsafe { &*next(item) };
        (Some(next.into()) != self.first).then_some(next)
    }

    /// # Safety
    ///
    /// `item` is in this list.
    pub(crate) unsafe fn before(&self, item: &T) -> Option<&T> {
        // SAFETY: The links of a member lead to live members.
        (Some(item.into()) != self.first).then(|| unsafe { &*prev(item) })
    }

    /// # Safety
    ///
    /// `item` is in no list, and neither moves nor dies until it has been removed from this one.
    #[inline]
    pub(crate) unsafe fn push_back(&mut self, item: &T) {
        match self.first() {
            Some(first) => {
                // SAFETY: The links of a member lead to live members.
                join(unsafe { &*prev(first) }, item);
                join(item, first);
            }
            None => {
                join(item, item);
                self.first = Some(item.into());
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::push_back`].
    pub(crate) unsafe fn push_front(&mut self, item: &T) {
        // SAFETY: The caller's promise.
        unsafe { self.push_back(item) };
        self.first = Some(item.into());
    }

    /// # Safety
    ///
    /// `item` is in this list.
    #[inline]
    pub(crate) unsafe fn remove(&mut self, item: &T) {
        let was_first = self.first == Some(item.into());
        // SAFETY: The links of a member lead to live members.
        let (before, after) = unsafe { (&*prev(item), &*next(item)) };
        join(before, after);
        if was_first {
            self.first = (!ptr::eq(after, item)).then(|| after.into());
        }
    }

    /// # Safety
    ///
    /// `item` is in this list.
    #[inline]
    pub(crate) unsafe fn move_to_back(&mut self, item: &T) {
        if self.first == Some(item.into()) {
            self.first = NonNull::new(next(item));
            return;
        }
        // SAFETY: It is a member, so its promise to stay put still holds.
        unsafe {
            self.remove(item);
            self.push_back(item);
        }
    }
}

fn next<T: Linked>(item: &T) -> *mut T {
    item.link().next.load(Relaxed)
}

fn prev<T: Linked>(item: &T) -> *mut T {
    item.link().prev.load(Relaxed)
}

fn join<T: Linked>(left: &T, right: &T) {
    let address = |item: &T| ptr::from_ref(item).cast_mut();
    left.link().next.store(address(right), Relaxed);
    right.link().prev.store(address(left), Relaxed);
}
