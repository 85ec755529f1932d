// SPDX-License-Identifier: GPL-2.0

//! One value, of a type that the registry does not know, which outlives all its entries.

use super::{Registry, Schema, Table};
use core::{
    any::{Any, TypeId},
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::prelude::*;

/// # Invariants
///
/// `kind` is the type of `value`, which is pinned.
struct Typed {
    kind: TypeId,
    value: KBox<dyn Any + Send + Sync>,
}

/// # Invariants
///
/// Null, or a box that `self` owns. Once set, it does not change.
pub(super) struct Extension(AtomicPtr<Typed>);

impl Extension {
    pub(super) fn new() -> Self {
        Self(AtomicPtr::default())
    }
}

impl Drop for Extension {
    fn drop(&mut self) {
        let typed = *self.0.get_mut();
        if !typed.is_null() {
            // SAFETY: The invariant.
            drop(unsafe { KBox::from_raw(typed) });
        }
    }
}

impl<K: Schema> Registry<K> {
    /// The value, if it has been made and is of this type.
    pub(crate) fn extension<T: Any>(&self) -> Option<&T> {
        // SAFETY: The invariant of `Extension`.
        let typed = unsafe { self.extension.0.load(Ordering::Acquire).as_ref() }?;
        let value = ptr::from_ref(&*typed.value).cast::<T>();
        // SAFETY: The invariant of `Typed`.
        (typed.kind == TypeId::of::<T>()).then(|| unsafe { &*value })
    }
}

impl<K: Schema> Table<K> {
    /// Makes the value. Fails with `EBUSY` if there is one.
    pub(crate) fn make_extension<T: Any + Send + Sync>(&self, value: Pin<KBox<T>>) -> Result {
        let kind = TypeId::of::<T>();
        // SAFETY: From here on the box is only lent shared, and dropped.
        let value = unsafe { Pin::into_inner_unchecked(value) };
        let typed = KBox::new(Typed { kind, value }, GFP_KERNEL_ACCOUNT)?;
        let slot = &self.registry().extension.0;
        if !slot.load(Ordering::Relaxed).is_null() {
            return Err(EBUSY);
        }
        slot.store(KBox::into_raw(typed), Ordering::Release);
        Ok(())
    }
}
