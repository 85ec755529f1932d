// SPDX-License-Identifier: GPL-2.0

//! What the table's mutex allows: making, finding and freeing entries.

use super::{
    index::{Index, Key, Name, Slot},
    Binding, Entry, Erased, Node, Registry, Schema, Unbound,
};
use crate::sys::{list::Link, lock::Guard, task};
use core::{
    marker::PhantomData,
    mem,
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering::Relaxed, Ordering::Release},
};
use kernel::prelude::*;

/// Enough entries to fill many slabs.
const MANY_ENTRIES: usize = 1024;

/// Moves the `entry` that is in `slot` to the front of another bucket. Both locks are held.
#[inline(always)]
fn relink<K: Schema>(slot: &Slot<K>, entry: &Entry<K>, bucket: &Slot<K>) {
    let moved = slot.load(Relaxed);
    slot.store(entry.chain.load(Relaxed), Relaxed);
    entry.chain.store(bucket.load(Relaxed), Relaxed);
    bucket.store(moved, Relaxed);
}

/// A registry whose table is locked. No entry is freed while this is borrowed.
#[repr(transparent)]
pub(crate) struct Table<K: Schema>(Registry<K>, PhantomData<*const ()>);

/// A value that cannot be looked at or made, only unsized.
#[repr(transparent)]
pub(crate) struct Sealed<T: ?Sized>(T);

/// The lock on a table.
pub(crate) struct TableGuard<'a, K: Schema> {
    registry: &'a Registry<K>,
    _held: Guard<'a, ()>,
}

impl<K: Schema> Registry<K> {
    /// Locks the table, while holding `depth` others.
    pub(crate) fn table(&self, depth: u32) -> Result<TableGuard<'_, K>> {
        Ok(TableGuard {
            registry: self,
            _held: self.table.lock_nested(depth)?,
        })
    }

    /// Locks it for clean-up, which must go on whatever the signal.
    pub(crate) fn table_unkillable(&self) -> TableGuard<'_, K> {
        TableGuard {
            registry: self,
            _held: self.table.lock_unkillable(),
        }
    }
}

impl<K: Schema> Deref for TableGuard<'_, K> {
    type Target = Table<K>;

    fn deref(&self) -> &Table<K> {
        // SAFETY: `Table` is transparent, and the lock is held.
        unsafe { &*ptr::from_ref(self.registry).cast() }
    }
}

impl<K: Schema> Table<K> {
    pub(crate) fn registry(&self) -> &Registry<K> {
        &self.0
    }

    pub(crate) fn ledger(&self) -> &K::Ledger {
        // SAFETY: The lock is held, and only a `&mut TableGuard` lends it mutably.
        unsafe { &*self.0.ledger.get() }
    }

    fn index(&self) -> &Index<K> {
        // SAFETY: The lock is held, and only a `&mut TableGuard` replaces the index.
        unsafe { &*self.0.index.get() }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len.get()
    }

    /// The entries that it can have and still find them quickly.
    pub(crate) fn capacity(&self) -> usize {
        self.index().buckets.len() / 2
    }

    /// It is good until the table first grows.
    pub(crate) fn name(&self, words: [u64; 2]) -> Name {
        self.index().name(words)
    }

    pub(crate) fn key(&self, entry: &Entry<K>) -> Key {
        self.name(entry.name).key(entry)
    }

    fn chain(&self, hash: usize) -> impl Iterator<Item = &Entry<K>> {
        // SAFETY: No entry is freed while the table is borrowed.
        unsafe { self.index().chain(hash) }
    }

    pub(crate) fn named(&self, name: Name) -> impl Iterator<Item = &Entry<K>> {
        let chain = self.chain(name.hash);
        chain.filter(move |entry| entry.name[0] == name.words[0] && entry.name[1] == name.words[1])
    }

    pub(crate) fn get(&self, key: Key) -> Option<&Entry<K>> {
        let mut chain = self.chain(key.hash);
        chain.find(|entry| entry.address() == key.address)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Entry<K>> {
        (0..self.index().buckets.len()).flat_map(|hash| self.chain(hash))
    }

    /// Lends an entry for as long as the table is, if it is one of this table's.
    pub(crate) fn keep(&self, entry: &Entry<K>) -> Option<&Entry<K>> {
        let kept = entry.is_in(&self.0).then_some(NonNull::from(entry))?;
        // SAFETY: It is alive now, and no entry is freed while the table is borrowed.
        Some(unsafe { kept.as_ref() })
    }

    /// Makes an entry, if the table has any capacity. `unsize` can only return its argument.
    #[inline(always)]
    pub(crate) fn insert<T: 'static, B: Binding<Node<K, T, B>> + 'static>(
        &self,
        name: Name,
        parts: (K::Head, T, B),
        unsize: impl FnOnce(&Sealed<Node<K, T, B>>) -> &Sealed<K::Body>,
    ) -> Result<Unbound<'_, Node<K, T, B>, B>>
    where
        Node<K, T, B>: Send + Sync,
    {
        let bucket = self.index().bucket(name.hash).ok_or(EINVAL)?;
        // SAFETY: The lock is held, and the spares are borrowed for this call alone.
        let node = unsafe { &mut *self.0.spares.get() }.take::<Node<K, T, B>>()?;
        let (head, data, binding) = parts;
        let entry = Entry {
            link: Link::new(),
            owner: NonNull::from(&self.0),
            body: None,
            chain: AtomicPtr::default(),
            name: name.words,
            head,
        };
        // SAFETY: The memory is ours and fits, and is not freed while the table is borrowed.
        // `Sealed` is transparent, and shows `unsize` nothing of the unfinished node.
        let whole = unsafe {
            node.write(Node {
                entry,
                binding,
                data,
            });
            let body = NonNull::from(&unsize(node.cast().as_ref()).0);
            (*node.as_ptr()).entry.body = Some(body);
            node.as_ref()
        };
        whole.entry.chain.store(bucket.load(Relaxed), Relaxed);
        bucket.store(node.as_ptr().cast(), Release);
        self.0.len.set(self.len().wrapping_add(1));
        // SAFETY: The node is new.
        Ok(unsafe { Unbound::new(whole) })
    }
}

impl<K: Schema> TableGuard<'_, K> {
    pub(crate) fn ledger_mut(&mut self) -> &mut K::Ledger {
        // SAFETY: The lock is held, and every other borrow under it is one of `self`.
        unsafe { &mut *self.registry.ledger.get() }
    }

    /// Doubles the capacity. Each entry can be found under the spinlock all the while.
    #[cold]
    pub(crate) fn grow(&mut self) -> Result {
        let (registry, half) = (self.registry, self.index().buckets.len());
        let mut other = self.index().doubled()?;
        // SAFETY: `self` is borrowed mutably and the spinlock is held, so nothing borrows the index.
        registry.lock(|_| mem::swap(unsafe { &mut *registry.index.get() }, &mut other));
        let index = self.index();
        let (lower, upper) = index.buckets.split_at(half);
        for (mut slot, new) in lower.iter().zip(upper) {
            // SAFETY: No entry is freed while the table is borrowed.
            while let Some(entry) = unsafe { Index::follow(slot) } {
                if index.name(entry.name).hash & half == 0 {
                    slot = &entry.chain;
                    continue;
                }
                registry.lock(|_| relink(slot, entry, new));
            }
            task::yield_now();
        }
        // SAFETY: As for the swap.
        registry.lock(|_| unsafe { (*registry.index.get()).splitting = false });
        Ok(())
    }

    /// Frees an entry, if it is there.
    #[inline]
    pub(crate) fn remove(&mut self, key: Key) {
        let Some(mut slot) = self.index().bucket(key.hash) else {
            return;
        };
        // SAFETY: Only the entry that is found is freed, after its last use here.
        while let Some(entry) = unsafe { Index::follow(slot) } {
            if entry.address() == key.address {
                // SAFETY: The slot has an entry, and `self` is borrowed mutably.
                return unsafe { self.free(slot) };
            }
            slot = &entry.chain;
        }
    }

    /// Frees the entries that are not to be kept.
    pub(crate) fn retain(&mut self, keep: impl Fn(&Entry<K>) -> bool) {
        for hash in 0..self.index().buckets.len() {
            let first = self.index().bucket(hash).map(|slot| slot.load(Relaxed));
            if first.is_some_and(|first| !first.is_null()) {
                self.retain_in_bucket(hash, &keep);
            }
        }
    }

    /// Frees every entry. Those that are left meanwhile may not be found by name.
    pub(crate) fn clear(&mut self) {
        // The allocator takes neighbours back together for half the work.
        if self.len() >= MANY_ENTRIES {
            self.gather_by_page();
        }
        self.retain(|_| false);
    }

    /// Moves each entry to the bucket that its address selects.
    #[cold]
    fn gather_by_page(&mut self) {
        let index = self.index();
        for buckets in index.buckets.chunks(64) {
            self.registry.lock(|_| {
                for bucket in buckets {
                    let mut slot = bucket;
                    // SAFETY: No entry is freed while the table is borrowed.
                    while let Some(entry) = unsafe { Index::follow(slot) } {
                        match index.bucket(entry.address() >> 12) {
                            Some(new) if !ptr::eq(new, bucket) => relink(slot, entry, new),
                            _ => slot = &entry.chain,
                        }
                    }
                }
            });
            task::yield_now();
        }
    }

    /// The same for the entries with this name, and perhaps a few others.
    pub(crate) fn retain_near(&mut self, name: Name, keep: impl Fn(&Entry<K>) -> bool) {
        self.retain_in_bucket(name.hash, &keep);
    }

    fn retain_in_bucket(&mut self, hash: usize, keep: &dyn Fn(&Entry<K>) -> bool) {
        let Some(mut slot) = self.index().bucket(hash) else {
            return;
        };
        // SAFETY: `slot` is in a bucket or a kept entry, and `entry` is not used once it is freed.
        while let Some(entry) = unsafe { Index::follow(slot) } {
            if keep(entry) {
                slot = &entry.chain;
            } else {
                // SAFETY: The slot has an entry, and `self` is borrowed mutably.
                unsafe { self.free(slot) };
            }
            task::yield_now();
        }
    }

    /// # Safety
    ///
    /// `slot` is one of the index and has an entry. The caller has the guard to itself, and does
    /// not use that entry again.
    #[inline(always)]
    unsafe fn free(&self, slot: &Slot<K>) {
        let registry = self.registry;
        // SAFETY: The caller's promise.
        let entry = unsafe { &*slot.load(Relaxed) };
        let (left, scanned) = registry.lock(|locked| {
            slot.store(entry.chain.load(Relaxed), Relaxed);
            let left = K::leave(locked, entry);
            entry.link.retire();
            (left, ptr::eq(registry.scanned.get(), entry))
        });
        if scanned {
            drop(registry.scan.lock_unkillable());
        }
        registry.len.set(self.len().wrapping_sub(1));
        // SAFETY: It is being freed.
        unsafe { entry.body().cut_binding() };
        K::stop(self, entry, left);
        // SAFETY: The node has no name, is on no list and cannot join one, and neither a scan nor
        // its binding is using it. `body` is the whole of it, in memory from the spares.
        unsafe {
            let (body, size) = (entry.body.unwrap_unchecked(), size_of_val(entry.body()));
            body.drop_in_place();
            (*registry.spares.get()).give(body.cast(), size);
        }
    }
}
