// SPDX-License-Identifier: GPL-2.0

//! Values of types that the registry does not know, one of each, which outlive all its entries.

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
    next: Extension,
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

impl Extension {
    fn get(&self) -> Option<&Typed> {
        // SAFETY: The invariant.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }
}

impl<K: Schema> Registry<K> {
    /// The value of this type, if it has been made.
    #[inline]
    pub(crate) fn extension<T: Any>(&self) -> Option<&T> {
        let mut typed = self.extension.get()?;
        while typed.kind != TypeId::of::<T>() {
            typed = typed.next.get()?;
        }
        // SAFETY: The invariant of `Typed`.
        Some(unsafe { &*ptr::from_ref(&*typed.value).cast() })
    }
}

impl<K: Schema> Table<K> {
    /// The value of this type, which `make` gives if there is none yet.
    #[inline]
    pub(crate) fn extension_or<T: Any + Send + Sync>(
        &self,
        make: impl FnOnce() -> Result<Pin<KBox<T>>>,
    ) -> Result<&T> {
        match self.registry().extension() {
            Some(value) => Ok(value),
            None => self.extend(make()?),
        }
    }

    #[cold]
    fn extend<T: Any + Send + Sync>(&self, value: Pin<KBox<T>>) -> Result<&T> {
        // SAFETY: From here on the box is only lent shared, and dropped.
        let value = unsafe { Pin::into_inner_unchecked(value) };
        let typed = Typed {
            kind: TypeId::of::<T>(),
            value,
            next: Extension::new(),
        };
        let typed = KBox::new(typed, GFP_KERNEL_ACCOUNT)?;
        let mut last = &self.registry().extension;
        while let Some(typed) = last.get() {
            last = &typed.next;
        }
        last.0.store(KBox::into_raw(typed), Ordering::Release);
        self.registry().extension().ok_or(EINVAL)
    }
}
