// SPDX-License-Identifier: MIT OR Apache-2.0
//! A vector on the machine's heap.

use crate::{
    alloc::{Flags, allocate},
    error::Result,
};
use machine::heap;
use std::{
    mem,
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
    slice,
};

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

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Empties it, and leaves its memory as it is.
    fn take_items(&mut self) -> Vec<T> {
        // SAFETY: The items are initialised, and no longer count as such.
        let read = |index| unsafe { self.start.add(index).read() };
        (0..mem::take(&mut self.len)).map(read).collect()
    }

    fn refill(&mut self, items: Vec<T>) {
        for item in items {
            assert!(self.push_within_capacity(item).is_ok());
        }
    }

    pub fn clear(&mut self) {
        self.take_items();
    }

    pub fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        let mut items = self.take_items();
        items.retain_mut(keep);
        self.refill(items);
    }

    pub fn reserve(&mut self, more: usize, flags: Flags) -> Result {
        if self.len + more > self.capacity {
            let items = self.take_items();
            *self = Self::with_capacity(items.len() + more, flags)?;
            self.refill(items);
        }
        Ok(())
    }

    pub fn push(&mut self, item: T, flags: Flags) -> Result {
        self.reserve(1, flags).map(|()| self.refill(vec![item]))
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

impl<T> Default for KVVec<T> {
    fn default() -> Self {
        Self::new()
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
