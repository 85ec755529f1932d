// SPDX-License-Identifier: GPL-2.0

//! A vector on the stack.

use core::{
    mem::MaybeUninit,
    ops::{Deref, DerefMut},
    slice,
};

/// # Invariants
///
/// The first `len` items are initialised, and `len <= N`.
pub(crate) struct ArrayVec<T: Copy, const N: usize> {
    len: usize,
    items: MaybeUninit<[T; N]>,
}

impl<T: Copy, const N: usize> ArrayVec<T, N> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self {
            len: 0,
            items: MaybeUninit::uninit(),
        }
    }

    /// Returns the item in its new place, or `None` if there is no room.
    #[inline(always)]
    pub(crate) fn push(&mut self, item: T) -> Option<&mut T> {
        let index = self.len;
        (index < N).then(|| {
            self.len = index + 1;
            // SAFETY: The index is in bounds, and the place is written before it is borrowed.
            unsafe {
                let place = self.items.as_mut_ptr().cast::<T>().add(index);
                place.write(item);
                &mut *place
            }
        })
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self) {
        self.len = self.len.saturating_sub(1);
    }
}

impl<T: Copy, const N: usize> Deref for ArrayVec<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: The invariant.
        unsafe { slice::from_raw_parts(self.items.as_ptr().cast(), self.len) }
    }
}

impl<T: Copy, const N: usize> DerefMut for ArrayVec<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: The invariant.
        unsafe { slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.len) }
    }
}
