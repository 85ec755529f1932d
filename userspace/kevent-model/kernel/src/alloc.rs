// SPDX-License-Identifier: MIT OR Apache-2.0
//! Boxes on the machine's heap. Allocation may sleep, and never fails.

use crate::error::Result;
use machine::{heap, lock};
use std::{mem::MaybeUninit, ptr::NonNull};

pub struct Flags;
pub const GFP_KERNEL_ACCOUNT: Flags = Flags;

pub(crate) fn allocate<T>(count: usize, _: Flags) -> NonNull<T> {
    lock::might_sleep();
    heap::allocate(count)
}

/// A reference, as on stable Rust no pointer of our own can coerce to one to a `dyn`.
pub type KBox<T> = &'static mut T;

pub trait BoxExt<T: 'static> {
    #[allow(clippy::new_ret_no_self)]
    fn new(value: T, flags: Flags) -> Result<KBox<T>> {
        // SAFETY: The memory is new, and fits.
        Ok(unsafe { allocate::<MaybeUninit<T>>(1, flags).as_mut() }.write(value))
    }

    fn leak(this: KBox<T>) -> &'static mut T {
        this
    }

    fn into_raw(this: KBox<T>) -> *mut T {
        this
    }

    /// Frees the box at once, as dropping a reference would not. Its contents are not dropped.
    ///
    /// # Safety
    ///
    /// `raw` is a box of bytes that need not be valid, and the result is only dropped.
    unsafe fn from_raw(raw: *mut T) -> KBox<T> {
        // SAFETY: The caller's promise. Freed memory stays mapped.
        unsafe {
            heap::free(NonNull::new_unchecked(raw).cast(), size_of::<T>());
            &mut *raw
        }
    }

    fn new_uninit<U>(flags: Flags) -> Result<Self>
    where
        Self: From<KBox<MaybeUninit<U>>> + BoxExt<MaybeUninit<U>>,
        U: 'static,
    {
        <KBox<MaybeUninit<U>> as BoxExt<_>>::new(MaybeUninit::uninit(), flags).map(Self::from)
    }
}

impl<T: 'static> BoxExt<T> for KBox<T> {}
