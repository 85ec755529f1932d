// SPDX-License-Identifier: GPL-2.0

//! Vectors that the `kernel` crate lacks.

use core::{
    mem::{self, ManuallyDrop, MaybeUninit},
    ops::{Deref, DerefMut},
    ptr, slice,
};
use kernel::prelude::*;

/// One on the stack.
///
/// # Invariants
///
/// The first `len` items are initialised, and `len <= N`.
#[repr(C)]
pub(crate) struct ArrayVec<T, const N: usize> {
    len: usize,
    items: MaybeUninit<[T; N]>,
}

impl<T, const N: usize> ArrayVec<T, N> {
    pub(crate) fn new() -> Self {
        Self {
            len: 0,
            items: MaybeUninit::uninit(),
        }
    }

    /// Does nothing if there is no room.
    #[inline(always)]
    pub(crate) fn push(&mut self, item: T) {
        let len = self.len;
        if len < N {
            // SAFETY: The index is in bounds.
            unsafe { self.items.as_mut_ptr().cast::<T>().add(len).write(item) };
            self.len = len + 1;
        }
    }
}

impl<T, const N: usize> Deref for ArrayVec<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: The invariant.
        unsafe { slice::from_raw_parts(self.items.as_ptr().cast(), self.len) }
    }
}

impl<T, const N: usize> DerefMut for ArrayVec<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: The invariant.
        unsafe { slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.len) }
    }
}

impl<T, const N: usize> Drop for ArrayVec<T, N> {
    fn drop(&mut self) {
        // SAFETY: The items are initialised, and not used again.
        unsafe { ptr::drop_in_place::<[T]>(&mut **self) }
    }
}

/// One that is often never filled. An empty `KVVec` still calls the allocator when it is dropped.
pub(super) struct LazyVec<T>(ManuallyDrop<KVVec<T>>);

impl<T> Default for LazyVec<T> {
    fn default() -> Self {
        KVVec::new().into()
    }
}

impl<T> From<KVVec<T>> for LazyVec<T> {
    fn from(items: KVVec<T>) -> Self {
        Self(ManuallyDrop::new(items))
    }
}

impl<T> Deref for LazyVec<T> {
    type Target = KVVec<T>;

    fn deref(&self) -> &KVVec<T> {
        &self.0
    }
}

impl<T> DerefMut for LazyVec<T> {
    fn deref_mut(&mut self) -> &mut KVVec<T> {
        &mut self.0
    }
}

impl<T> Drop for LazyVec<T> {
    fn drop(&mut self) {
        if self.capacity() != 0 {
            drop(mem::take(&mut *self.0));
        }
    }
}

/// One that is emptied from the front, and is charged to whoever makes it grow.
pub(crate) struct Fifo<T> {
    items: KVVec<T>,
    /// The items at the front that have left.
    gone: usize,
}

impl<T> Default for Fifo<T> {
    fn default() -> Self {
        let items = KVVec::new();
        Self { items, gone: 0 }
    }
}

impl<T: Copy> Fifo<T> {
    pub(crate) fn len(&self) -> usize {
        self.items.len() - self.gone
    }

    pub(crate) fn first(&self) -> Option<T> {
        self.items.get(self.gone).copied()
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.first().inspect(|_| self.gone += 1)
    }

    pub(crate) fn clear(&mut self) {
        self.items.clear();
        self.gone = 0;
    }

    pub(crate) fn push(&mut self, item: T) -> Result {
        self.push_among(item, |_| true)
    }

    /// Before it grows, it drops the items that are not to be kept.
    pub(crate) fn push_among(&mut self, item: T, keep: impl Fn(T) -> bool) -> Result {
        if self.items.len() == self.items.capacity() {
            let mut gone = 0..mem::take(&mut self.gone);
            self.items
                .retain(|item| gone.next().is_none() && keep(*item));
            self.items.reserve(self.items.len(), GFP_KERNEL_ACCOUNT)?;
        }
        Ok(self.items.push(item, GFP_KERNEL_ACCOUNT)?)
    }
}
