// SPDX-License-Identifier: GPL-2.0

//! The watches of a queue, by `id` and `user`.

use super::watch::{Owned, Watch};
use crate::sys::task;
use core::{
    iter,
    ptr::NonNull,
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};
use kernel::{bindings, prelude::*};

const MIN_BUCKETS: usize = 128;

/// An `id` and a `user`, and their hash in one table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Name {
    id: u64,
    user: u64,
    hash: usize,
}

impl Name {
    #[inline(always)]
    pub(super) fn key(self, watch: &Watch) -> Key {
        Key {
            hash: self.hash,
            address: watch.address(),
        }
    }
}

/// What finds one watch again after the borrow that found it has ended.
#[derive(Clone, Copy)]
pub(super) struct Key {
    hash: usize,
    address: usize,
}

/// A chained hash table, seeded so that a user cannot aim at one chain.
///
/// # Invariants
///
/// Each pointer in `buckets`, and each `chain` reached from one, is null or stands for an [`Owned`].
/// The number of buckets is 0 or a power of two.
pub(super) struct Table {
    buckets: KVVec<AtomicPtr<Watch>>,
    len: usize,
    seed: [u64; 2],
}

impl Table {
    pub(super) fn new() -> Self {
        // SAFETY: No precondition.
        let random = || unsafe { bindings::get_random_u64() };
        Self {
            buckets: KVVec::new(),
            len: 0,
            seed: [random(), random()],
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn name(&self, id: u64, user: u64) -> Name {
        let product = u128::from(id ^ self.seed[0]) * u128::from(user ^ self.seed[1]);
        let hash = (product ^ product >> 64) as usize;
        Name { id, user, hash }
    }

    #[inline(always)]
    fn bucket(&self, hash: usize) -> Option<&AtomicPtr<Watch>> {
        self.buckets.get(hash & self.buckets.len().wrapping_sub(1))
    }

    #[inline]
    fn follow<'a>(&'a self, link: &AtomicPtr<Watch>) -> Option<&'a Watch> {
        // SAFETY: The table owns the watch, and frees none while it is borrowed.
        unsafe { link.load(Relaxed).as_ref() }
    }

    #[inline]
    fn chain<'a>(&'a self, bucket: Option<&AtomicPtr<Watch>>) -> impl Iterator<Item = &'a Watch> {
        let mut at = bucket.and_then(|bucket| self.follow(bucket));
        iter::from_fn(move || {
            let watch = at?;
            at = self.follow(&watch.chain);
            Some(watch)
        })
    }

    /// The watches, of any type, with this name.
    #[inline(always)]
    pub(super) fn named(&self, name: Name) -> impl Iterator<Item = &Watch> {
        self.chain(self.bucket(name.hash))
            .filter(move |watch| watch.id == name.id && watch.user == name.user)
    }

    pub(super) fn get(&self, key: Key) -> Result<&Watch> {
        let mut chain = self.chain(self.bucket(key.hash));
        chain
            .find(|watch| watch.address() == key.address)
            .ok_or(ENOENT)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Watch> {
        self.buckets
            .iter()
            .flat_map(|bucket| self.chain(Some(bucket)))
    }

    /// Lends a watch for as long as the table is.
    ///
    /// # Safety
    ///
    /// `watch` is on one of the lists of this table's queue. Such a watch is outside the table only
    /// while it is being added or freed, and then the table is borrowed mutably.
    #[inline]
    pub(super) unsafe fn lend<'a>(&'a self, watch: &Watch) -> &'a Watch {
        // SAFETY: The table owns the watch, and frees none while it is borrowed.
        unsafe { NonNull::from(watch).as_ref() }
    }

    /// Makes room for one more watch.
    ///
    /// Before it grows, the table drops the watches whose files have closed. That bounds their
    /// number by that of the live ones, at a constant cost for each ADD.
    #[inline(always)]
    pub(super) fn reserve(&mut self) -> Result<Vacancy> {
        if self.len >= self.buckets.len() / 2 {
            self.sweep();
            if self.len >= self.buckets.len() / 4 {
                self.grow()?;
            }
        }
        Ok(Vacancy(()))
    }

    #[cold]
    fn grow(&mut self) -> Result {
        let count = (self.buckets.len() * 2).max(MIN_BUCKETS);
        let mut buckets = KVVec::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
        while buckets.len() < count {
            buckets
                .push_within_capacity(AtomicPtr::default())
                .map_err(|_| ENOMEM)?;
        }
        self.len = 0;
        for bucket in &core::mem::replace(&mut self.buckets, buckets) {
            while let Some(watch) = Self::unchain(bucket) {
                self.insert(self.name(watch.id, watch.user), watch, Vacancy(()));
                task::yield_now();
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, name: Name, watch: Owned, _: Vacancy) {
        if let Some(bucket) = self.bucket(name.hash) {
            watch.chain.store(bucket.load(Relaxed), Relaxed);
            bucket.store(watch.into_raw().as_ptr(), Relaxed);
            self.len = self.len.wrapping_add(1);
        }
    }

    /// Takes the watch that `link`, a link of the table, points to. The table is borrowed mutably.
    #[inline]
    fn unchain(link: &AtomicPtr<Watch>) -> Option<Owned> {
        // SAFETY: The link stood for an owner, and is overwritten below.
        let watch = unsafe { Owned::from_raw(NonNull::new(link.load(Relaxed))?) };
        link.store(watch.chain.load(Relaxed), Relaxed);
        Some(watch)
    }

    #[inline(never)]
    pub(super) fn remove(&mut self, key: Key) {
        drop(self.take(key));
    }

    #[inline(always)]
    pub(super) fn take(&mut self, key: Key) -> Option<Owned> {
        let mut link = self.bucket(key.hash)?;
        while let Some(watch) = self.follow(link) {
            if watch.address() == key.address {
                let watch = Self::unchain(link);
                self.len = self.len.wrapping_sub(1);
                return watch;
            }
            link = &watch.chain;
        }
        None
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Watch) -> bool) {
        for hash in 0..self.buckets.len() {
            self.retain_in_chain(hash, &keep);
        }
    }

    fn retain_in_chain(&mut self, hash: usize, keep: &impl Fn(&Watch) -> bool) {
        let Some(mut link) = self.bucket(hash) else {
            return;
        };
        let mut len = self.len;
        while let Some(watch) = self.follow(link) {
            if keep(watch) {
                link = &watch.chain;
            } else {
                drop(Self::unchain(link));
                len -= 1;
            }
            task::yield_now();
        }
        self.len = len;
    }

    /// Like [`Self::sweep`], for the watches with this name at least.
    pub(super) fn sweep_chain(&mut self, name: Name) {
        self.retain_in_chain(name.hash, &|watch| !watch.is_finished());
    }

    /// Frees every watch that can report nothing more.
    #[cold]
    pub(super) fn sweep(&mut self) {
        self.retain(|watch| !watch.is_finished());
    }
}

/// Proof that the table has buckets.
pub(super) struct Vacancy(());
