// SPDX-License-Identifier: GPL-2.0

//! Using one entry at a time with neither the table nor the spinlock.

use super::{Entry, Locked, Registry, Schema};
use crate::sys::lock::Guard;
use core::ptr::{self, NonNull};
use kernel::prelude::*;

/// The lock that lets one thread scan.
///
/// # Invariants
///
/// `held` is what the registry's `scanned` names, and was not being freed when that was set.
pub(crate) struct Scan<'a, K: Schema> {
    registry: &'a Registry<K>,
    held: Option<NonNull<Entry<K>>>,
    _guard: Guard<'a, ()>,
}

impl<K: Schema> Registry<K> {
    /// For a caller that is scanning `depth` other registries.
    pub(crate) fn scan(&self, depth: u32) -> Result<Scan<'_, K>> {
        Ok(Scan {
            registry: self,
            held: None,
            _guard: self.scan.lock_nested(depth)?,
        })
    }
}

impl<K: Schema> Scan<'_, K> {
    /// Lets go of the entry that it holds, and holds this one of the same registry instead.
    pub(crate) fn hold(&mut self, locked: &Locked<'_, K>, entry: Option<&Entry<K>>) {
        if ptr::eq(locked.registry, self.registry) {
            let entry = entry.filter(|it| it.is_in(self.registry) && !it.link.is_retired());
            let scanned = entry.map_or(ptr::null(), ptr::from_ref);
            self.registry.scanned.set(scanned);
            self.held = entry.map(NonNull::from);
        }
    }

    pub(crate) fn held(&self) -> Option<&Entry<K>> {
        // SAFETY: Whoever frees the entry finds it in `scanned`, and waits for the guard.
        self.held.map(|entry| unsafe { entry.as_ref() })
    }
}
