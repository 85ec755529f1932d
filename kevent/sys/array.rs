// SPDX-License-Identifier: GPL-2.0

//! A vector on the stack.

use core::{
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
    ptr, slice,
};

/// # Invariants
///
/// The first `len` items are initialised, and `len <= N`.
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

    /// Adds items while there is room, and there are fewer than `limit`.
    #[inline]
    pub(crate) fn fill(&mut self, limit: usize, mut items: impl Iterator<Item = T>) {
        let (mut len, limit) = (self.len, limit.min(N));
        while len < limit {
            let Some(item) = items.next() else { break };
            // SAFETY: The index is in bounds.
            unsafe { self.items.as_mut_ptr().cast::<T>().add(len).write(item) };
            len += 1;
        }
        self.len = len;
    }

    /// Does nothing if there is no room.
    pub(crate) fn push(&mut self, item: T) {
        self.fill(N, [item].into_iter());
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
