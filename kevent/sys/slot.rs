// SPDX-License-Identifier: GPL-2.0

//! A shared place for a box, in one word.

use core::{
    marker::PhantomData,
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::prelude::*;

/// # Invariants
///
/// Null, or a box that `self` owns.
pub(crate) struct Slot<T: Send + 'static>(AtomicPtr<T>, PhantomData<KBox<T>>);

impl<T: Send + 'static> Slot<T> {
    pub(crate) fn new() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }

    pub(crate) fn replace(&self, new: Option<KBox<T>>) -> Option<KBox<T>> {
        let new = new.map_or(ptr::null_mut(), KBox::into_raw);
        let old = self.0.swap(new, Ordering::AcqRel);
        // SAFETY: The invariant, and the swap gave the box to this caller alone.
        (!old.is_null()).then(|| unsafe { KBox::from_raw(old) })
    }
}

impl<T: Send + 'static> Drop for Slot<T> {
    fn drop(&mut self) {
        self.replace(None);
    }
}
