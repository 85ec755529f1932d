// SPDX-License-Identifier: MIT OR Apache-2.0
//! Atomics, each access to which is a step. Orderings are ignored.

use crate::{cpu, heap};
use std::{
    cell::Cell,
    ops::{BitAnd, BitOr},
    ptr,
    sync::atomic::Ordering,
};

#[derive(Default)]
#[repr(transparent)]
pub struct Atomic<T: Copy>(Cell<T>);

// SAFETY: The machine and all that runs on it use one thread of the host.
unsafe impl<T: Copy> Sync for Atomic<T> {}
// SAFETY: As above.
unsafe impl<T: Copy> Send for Atomic<T> {}

impl<T: Copy> From<T> for Atomic<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: Copy> Atomic<T> {
    pub const fn new(value: T) -> Self {
        Self(Cell::new(value))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    /// Its value, for a check or a condition that is no step.
    pub fn peek(&self) -> T {
        self.0.get()
    }

    fn step(&self, writes: bool) {
        let address = ptr::from_ref(self).addr();
        cpu::step(
            if writes { "store" } else { "load" },
            address,
            writes,
            &|| true,
        );
        heap::assert_live(address);
    }

    fn update(&self, change: impl FnOnce(T) -> T) -> T {
        self.step(true);
        self.0.replace(change(self.0.get()))
    }

    pub fn load(&self, _: Ordering) -> T {
        self.step(false);
        self.0.get()
    }

    pub fn store(&self, value: T, _: Ordering) {
        self.update(|_| value);
    }

    pub fn swap(&self, value: T, _: Ordering) -> T {
        self.update(|_| value)
    }

    pub fn compare_exchange(&self, old: T, new: T, _: Ordering, _: Ordering) -> Result<T, T>
    where
        T: PartialEq,
    {
        let found = self.update(|found| if found == old { new } else { found });
        if found == old { Ok(found) } else { Err(found) }
    }

    pub fn fetch_or(&self, bits: T, _: Ordering) -> T
    where
        T: BitOr<Output = T>,
    {
        self.update(|old| old | bits)
    }

    pub fn fetch_and(&self, bits: T, _: Ordering) -> T
    where
        T: BitAnd<Output = T>,
    {
        self.update(|old| old & bits)
    }
}

macro_rules! counters {
    ($($word:ty),*) => {$(
        impl Atomic<$word> {
            pub fn fetch_add(&self, amount: $word, _: Ordering) -> $word {
                self.update(|old| old.wrapping_add(amount))
            }

            pub fn fetch_sub(&self, amount: $word, _: Ordering) -> $word {
                self.update(|old| old.wrapping_sub(amount))
            }
        }
    )*};
}

counters!(u32, u64, usize);

/// Apart from [`Atomic`], as a pointer has no `Default` before Rust 1.88.
#[repr(transparent)]
pub struct AtomicPtr<T>(Atomic<*mut T>);

impl<T> AtomicPtr<T> {
    pub const fn new(pointer: *mut T) -> Self {
        Self(Atomic::new(pointer))
    }

    pub fn get_mut(&mut self) -> &mut *mut T {
        self.0.get_mut()
    }
}

impl<T> Default for AtomicPtr<T> {
    fn default() -> Self {
        Self::new(ptr::null_mut())
    }
}

impl<T> std::ops::Deref for AtomicPtr<T> {
    type Target = Atomic<*mut T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
