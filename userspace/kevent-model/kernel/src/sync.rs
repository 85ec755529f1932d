// SPDX-License-Identifier: MIT OR Apache-2.0
//! Reference counts, whose changes are no steps.

use crate::{
    alloc::{Flags, allocate},
    error::Result,
    init::PinInit,
};
use machine::heap;
use std::{
    cell::Cell,
    mem::offset_of,
    ops::Deref,
    ptr::{self, NonNull},
};

pub struct LockClassKey;

impl LockClassKey {
    pub fn as_ptr(&self) -> *mut Self {
        ptr::null_mut()
    }
}

/// Nothing here gives up a wait queue with `wake_up_pollfree`, which is what RCU is needed for.
pub mod rcu {
    pub struct Guard;

    pub fn read_lock() -> Guard {
        Guard
    }
}

struct Counted<T: ?Sized> {
    count: Cell<usize>,
    value: T,
}

/// # Invariants
///
/// It has one of the counts of a live, pinned allocation.
pub struct Arc<T: ?Sized>(NonNull<Counted<T>>);

// SAFETY: The machine and all that runs on it use one thread of the host.
unsafe impl<T: ?Sized> Send for Arc<T> {}
// SAFETY: As above.
unsafe impl<T: ?Sized> Sync for Arc<T> {}

impl<T> Arc<T> {
    pub fn new(value: T, flags: Flags) -> Result<Self> {
        Self::pin_init(value, flags)
    }

    pub fn pin_init(init: impl PinInit<T>, flags: Flags) -> Result<Self> {
        let counted = allocate::<Counted<T>>(1, flags);
        // SAFETY: The memory is new, fits, and stays where it is.
        unsafe {
            (&raw mut (*counted.as_ptr()).count).write(Cell::new(1));
            init.write_to(&raw mut (*counted.as_ptr()).value);
        }
        Ok(Self(counted))
    }

    /// # Safety
    ///
    /// `value` is in an `Arc`.
    pub unsafe fn around(value: &T) -> Self {
        // SAFETY: The caller's promise.
        let counted = unsafe { NonNull::from(value).byte_sub(offset_of!(Counted<T>, value)) };
        Self::clone(&std::mem::ManuallyDrop::new(Self(counted.cast())))
    }
}

impl<T: ?Sized> Arc<T> {
    fn counted(&self) -> &Counted<T> {
        // SAFETY: The invariant.
        unsafe { self.0.as_ref() }
    }

    pub fn as_arc_borrow(&self) -> ArcBorrow<'_, T> {
        ArcBorrow(self)
    }

    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        ptr::addr_eq(this.0.as_ptr(), other.0.as_ptr())
    }
}

impl<T: ?Sized> Deref for Arc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T: ?Sized> Clone for Arc<T> {
    fn clone(&self) -> Self {
        let count = &self.counted().count;
        count.set(count.get() + 1);
        Self(self.0)
    }
}

impl<T: ?Sized> Drop for Arc<T> {
    fn drop(&mut self) {
        let (count, size) = (&self.counted().count, size_of_val(self.counted()));
        if count.replace(count.get() - 1) == 1 {
            // SAFETY: That was the last count.
            unsafe {
                self.0.drop_in_place();
                heap::free(self.0.cast(), size);
            }
        }
    }
}

pub struct ArcBorrow<'a, T: ?Sized>(&'a Arc<T>);

impl<T: ?Sized> Clone for ArcBorrow<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for ArcBorrow<'_, T> {}

impl<T: ?Sized> Deref for ArcBorrow<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0
    }
}

impl<T: ?Sized> From<ArcBorrow<'_, T>> for Arc<T> {
    fn from(borrow: ArcBorrow<'_, T>) -> Self {
        borrow.0.clone()
    }
}
