// SPDX-License-Identifier: GPL-2.0

//! The entries of a registry, by name.

use super::{Entry, Schema};
use crate::sys::array::LazyVec;
use core::{
    iter,
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{bindings, prelude::*};

/// The pointer to an entry from a bucket, or from the entry before it.
pub(super) type Slot<K> = AtomicPtr<Entry<K>>;

/// Two words, and their hash in one registry.
#[derive(Clone, Copy)]
pub(crate) struct Name {
    pub(super) words: [u64; 2],
    pub(super) hash: usize,
}

impl Name {
    /// For an entry that has this name.
    pub(crate) fn key<K: Schema>(self, entry: &Entry<K>) -> Key {
        Key {
            hash: self.hash,
            address: entry.address(),
        }
    }
}

/// What finds one entry again after the borrow that found it has ended.
#[derive(Clone, Copy)]
pub(crate) struct Key {
    pub(super) hash: usize,
    pub(super) address: usize,
}

/// A chained hash table, seeded so that a user cannot aim at one chain.
///
/// # Invariants
///
/// Each slot that can be reached from a bucket is null or owns its entry. The number of buckets is
/// 0 or a power of two.
pub(super) struct Index<K: Schema> {
    pub(super) buckets: LazyVec<Slot<K>>,
    seed: [u64; 2],
    /// The buckets have just doubled, and the lower half may still have entries of the upper.
    pub(super) splitting: bool,
}

impl<K: Schema> Index<K> {
    const MIN_BUCKETS: usize = 128;

    pub(super) fn new() -> Self {
        Self {
            buckets: LazyVec::default(),
            seed: [0; 2],
            splitting: false,
        }
    }

    /// One with twice the buckets, and the same chains in the lower half. Neither frees entries.
    pub(super) fn doubled(&self) -> Result<Self> {
        let count = (self.buckets.len() * 2).max(Self::MIN_BUCKETS);
        let mut buckets = KVVec::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
        let old = self.buckets.iter().map(|slot| slot.load(Ordering::Relaxed));
        for first in Iterator::chain(old, iter::repeat(core::ptr::null_mut())).take(count) {
            buckets
                .push_within_capacity(AtomicPtr::new(first))
                .map_err(|_| ENOMEM)?;
        }
        let splitting = !self.buckets.is_empty();
        // SAFETY: No precondition.
        let random = || [(); 2].map(|()| unsafe { bindings::get_random_u64() });
        Ok(Self {
            buckets: buckets.into(),
            seed: if splitting { self.seed } else { random() },
            splitting,
        })
    }

    pub(super) fn name(&self, words: [u64; 2]) -> Name {
        let product = u128::from(words[0] ^ self.seed[0]) * u128::from(words[1] ^ self.seed[1]);
        let hash = (product ^ product >> 64) as usize;
        Name { words, hash }
    }

    pub(super) fn bucket(&self, hash: usize) -> Option<&Slot<K>> {
        self.buckets.get(hash & self.buckets.len().wrapping_sub(1))
    }

    /// # Safety
    ///
    /// `slot` is one of an index from which no entry is removed during `'a`.
    pub(super) unsafe fn follow<'a>(slot: &Slot<K>) -> Option<&'a Entry<K>> {
        // SAFETY: The invariant. Acquire: an entry is whole before it is put in a slot.
        unsafe { slot.load(Ordering::Acquire).as_ref() }
    }

    /// The entries in the bucket of `hash`.
    ///
    /// # Safety
    ///
    /// No entry is removed during `'a`.
    pub(super) unsafe fn chain<'a>(&'a self, hash: usize) -> impl Iterator<Item = &'a Entry<K>> {
        let mut slot = self.bucket(hash);
        iter::from_fn(move || {
            // SAFETY: The caller's promise.
            let entry = unsafe { Self::follow(slot?) }?;
            slot = Some(&entry.chain);
            Some(entry)
        })
    }
}
