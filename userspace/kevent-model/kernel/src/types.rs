// SPDX-License-Identifier: MIT OR Apache-2.0
//! Wrappers for what C owns.

use crate::init::{self, PinInit};
use std::{cell::UnsafeCell, marker::PhantomData, mem::MaybeUninit};

pub type NotThreadSafe = PhantomData<*mut ()>;
#[allow(non_upper_case_globals)]
pub const NotThreadSafe: NotThreadSafe = PhantomData;

#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>);

impl<T> Opaque<T> {
    pub const fn uninit() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }

    pub fn ffi_init(write: impl FnOnce(*mut T)) -> impl PinInit<Self> {
        // SAFETY: Any bytes are a valid `Self`.
        unsafe { init::from_fn(|slot: *mut Self| write(slot.cast())) }
    }

    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }

    pub const fn cast_from(inner: *const T) -> *const Self {
        inner.cast()
    }
}
