// SPDX-License-Identifier: MIT OR Apache-2.0
//! Boxes and vectors on the machine's heap. Allocation may sleep, and never fails.

use crate::error::Result;
use machine::{heap, lock};
use std::{
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
    slice,
};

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

/// # Invariants
///
/// `start` has room for `capacity` items, of which the first `len` are initialised.
pub struct KVVec<T> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
}

// SAFETY: It owns its items.
unsafe impl<T: Send> Send for KVVec<T> {}

impl<T> KVVec<T> {
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            start: NonNull::dangling(),
            len: 0,
            capacity: 0,
        }
    }

    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self> {
        Ok(Self {
            start: allocate(capacity, flags),
            len: 0,
            capacity,
        })
    }

    pub fn push_within_capacity(&mut self, item: T) -> Result<(), T> {
        if self.len == self.capacity {
            return Err(item);
        }
        // SAFETY: There is room.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }
}

impl<T> Deref for KVVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: The invariant.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for KVVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: The invariant.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<'a, T> IntoIterator for &'a KVVec<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<T> Drop for KVVec<T> {
    fn drop(&mut self) {
        if self.capacity != 0 {
            // SAFETY: The invariant. Nothing is used again.
            unsafe {
                ptr::drop_in_place::<[T]>(&mut **self);
                heap::free(self.start.cast(), self.capacity * size_of::<T>());
            }
        }
    }
}
