// SPDX-License-Identifier: MIT OR Apache-2.0
//! Initialisation in place, which here cannot fail.

use crate::error::Result;
use std::{marker::PhantomData, pin::Pin};

pub trait PinInit<T>: Sized {
    /// Leaves a valid value in `slot`.
    ///
    /// # Safety
    ///
    /// `slot` is valid for writes, and the value is never moved from it.
    unsafe fn write_to(self, slot: *mut T);

    fn pin_chain(self, then: impl FnOnce(Pin<&mut T>) -> Result) -> impl PinInit<T> {
        // SAFETY: `self` initialises the slot, which is pinned.
        unsafe {
            from_fn(|slot| {
                self.write_to(slot);
                then(Pin::new_unchecked(&mut *slot)).unwrap();
            })
        }
    }
}

impl<T> PinInit<T> for T {
    unsafe fn write_to(self, slot: *mut T) {
        // SAFETY: The caller's promise.
        unsafe { slot.write(self) }
    }
}

struct FromFn<F, T>(F, PhantomData<fn(T)>);

impl<T, F: FnOnce(*mut T)> PinInit<T> for FromFn<F, T> {
    unsafe fn write_to(self, slot: *mut T) {
        self.0(slot)
    }
}

/// # Safety
///
/// `write` leaves a valid value in its argument.
pub unsafe fn from_fn<T>(write: impl FnOnce(*mut T)) -> impl PinInit<T> {
    FromFn(write, PhantomData)
}

pub trait PinnedDrop {
    fn drop(self: Pin<&mut Self>);
}

#[macro_export]
macro_rules! pin_init {
    ($name:ident { $($fields:tt)* }) => {{
        let write = move |slot: *mut $name| { $crate::pin_init!(@write slot [] $name $($fields)*); };
        // SAFETY: `write` writes each field that is named, and compiles only if all are.
        unsafe { $crate::init::from_fn(write) }
    }};
    (@write $slot:ident [$($done:ident)*] $name:ident) => {
        let _ = |$name { $($done: _),* }: &$name| ();
    };
    (@write $slot:ident $done:tt $name:ident $field:ident, $($rest:tt)*) => {
        $crate::pin_init!(@write $slot $done $name $field <- $field, $($rest)*)
    };
    (@write $slot:ident $done:tt $name:ident $field:ident : $value:expr, $($rest:tt)*) => {
        $crate::pin_init!(@write $slot $done $name $field <- $value, $($rest)*)
    };
    (@write $slot:ident [$($done:ident)*] $name:ident $field:ident <- $init:expr, $($rest:tt)*) => {
        let init = $init;
        // SAFETY: The field is part of a slot that is valid for writes, and pinned.
        unsafe { $crate::init::PinInit::write_to(init, &raw mut (*$slot).$field) };
        $crate::pin_init!(@write $slot [$($done)* $field] $name $($rest)*)
    };
}
