// SPDX-License-Identifier: GPL-2.0

//! What the spinlock allows: the state, and the lists of entries.

use super::{Entry, Registry, Schema, Table, TableGuard};
use crate::sys::list::Link;
use core::{
    cell::Cell,
    marker::PhantomData,
    mem,
    ops::{Deref, DerefMut},
    ptr,
};
use kernel::prelude::*;

/// One of a registry's lists. An entry is on at most one.
#[derive(Clone, Copy)]
pub(crate) struct List(pub(crate) usize);

impl List {
    /// The lists that every registry has. [`TableGuard::add_lists`] makes the others.
    pub(crate) const INLINE: usize = 3;
}

/// A registry whose spinlock is held. The entries that it lends last until that is dropped.
pub(crate) struct Locked<'a, K: Schema> {
    pub(super) registry: &'a Registry<K>,
    /// Keeps it on its thread, and from being swapped for another.
    _hold: PhantomData<*const Cell<&'a ()>>,
}

impl<K: Schema> Registry<K> {
    /// Works in any context but an NMI.
    #[inline(always)]
    pub(crate) fn lock<R>(&self, locked: impl FnOnce(&mut Locked<'_, K>) -> R) -> R {
        self.lock_irqs(false, locked)
    }

    /// The same, but cheaper if interrupts are `off` already.
    #[inline(always)]
    pub(crate) fn lock_irqs<R>(
        &self,
        off: bool,
        locked: impl FnOnce(&mut Locked<'_, K>) -> R,
    ) -> R {
        self.spinlock.with_irqs(
            off,
            #[inline(always)]
            |()| {
                locked(&mut Locked {
                    registry: self,
                    _hold: PhantomData,
                })
            },
        )
    }
}

impl<K: Schema> Deref for Locked<'_, K> {
    type Target = K::State;

    fn deref(&self) -> &K::State {
        // SAFETY: The lock is held, and `self` is the only way to the state.
        unsafe { &*self.registry.state.get() }
    }
}

impl<K: Schema> DerefMut for Locked<'_, K> {
    fn deref_mut(&mut self) -> &mut K::State {
        // SAFETY: As in `deref`.
        unsafe { &mut *self.registry.state.get() }
    }
}

impl<'a, K: Schema> Locked<'a, K> {
    pub(crate) fn registry(&self) -> &'a Registry<K> {
        self.registry
    }

    /// A list that has not been made stands for the first.
    fn head(&self, List(number): List) -> &Link {
        let inline = &self.registry.lists;
        // SAFETY: The lock is held, and only `add_lists` changes the vector.
        let more = || unsafe { &*self.registry.more_lists.get() }.get(number - List::INLINE);
        inline.get(number).or_else(more).unwrap_or(&inline[0])
    }

    /// The entry that a link of `list` belongs to, unless that is the head.
    fn entry(&self, list: List, link: *const Link) -> Option<&'a Entry<K>> {
        // SAFETY: Callers give a link of `list`. A link starts its entry, which cannot be freed
        // before the lock is dropped.
        (!ptr::eq(link, self.head(list))).then(|| unsafe { &*link.cast() })
    }

    pub(crate) fn first(&self, list: List) -> Option<&'a Entry<K>> {
        self.entry(list, self.head(list).next())
    }

    pub(crate) fn last(&self, list: List) -> Option<&'a Entry<K>> {
        self.entry(list, self.head(list).prev())
    }

    /// The entry that a link of any list belongs to, unless that is a head.
    fn entry_of_any(&self, link: *const Link) -> Option<&'a Entry<K>> {
        // SAFETY: The lock is held, and only `add_lists` changes the vector.
        let more = unsafe { &*self.registry.more_lists.get() }.as_ptr_range();
        let is_head = self.registry.lists.as_ptr_range().contains(&link) || more.contains(&link);
        // SAFETY: As in `entry`.
        (!is_head).then(|| unsafe { &*link.cast() })
    }

    /// The one that follows an entry on its list.
    pub(crate) fn after(&self, entry: &Entry<K>) -> Option<&'a Entry<K>> {
        let listed = entry.is_in(self.registry) && entry.link.is_linked();
        listed.then(|| self.entry_of_any(entry.link.next()))?
    }

    pub(crate) fn before(&self, entry: &Entry<K>) -> Option<&'a Entry<K>> {
        let listed = entry.is_in(self.registry) && entry.link.is_linked();
        listed.then(|| self.entry_of_any(entry.link.prev()))?
    }

    /// The first `limit` entries of a list, lent for as long as the registry's own `table` is.
    pub(crate) fn members<'t>(
        &self,
        table: &'t Table<K>,
        list: List,
        limit: usize,
    ) -> impl Iterator<Item = &'t Entry<K>> + use<'_, 't, K> {
        let ours = ptr::eq(table.registry(), self.registry);
        // SAFETY: No list changes while `self` is borrowed.
        let links = unsafe { self.head(list).members() }.take(if ours { limit } else { 0 });
        // SAFETY: A link starts its entry, and none is freed while the table is borrowed.
        links.map(|link| unsafe { &*link.cast() })
    }

    /// Puts an entry at the back of a list. It must be one of this registry's, and on no list.
    pub(crate) fn push_back(&mut self, list: List, entry: &Entry<K>) {
        self.insert(entry, self.head(list));
    }

    pub(crate) fn push_front(&mut self, list: List, entry: &Entry<K>) {
        self.insert(entry, self.head(list).next());
    }

    fn insert(&self, entry: &Entry<K>, before: *const Link) {
        if entry.is_in(self.registry) && entry.link.is_free() {
            // SAFETY: Callers give a link of one of the lists. The entry is pinned, and its link is
            // retired under this lock before it is freed.
            unsafe { entry.link.insert_before(before) };
        }
    }

    /// Takes an entry off its list, if any.
    pub(crate) fn unlink(&mut self, entry: &Entry<K>) {
        if entry.is_in(self.registry) {
            entry.link.unlink();
        }
    }

    /// The first entry with this name that is `wanted`. It gives up after `limit` of any name.
    #[inline(always)]
    pub(crate) fn search(
        &self,
        words: [u64; 2],
        mut limit: usize,
        mut wanted: impl FnMut(&'a Entry<K>) -> bool,
    ) -> Search<'a, K> {
        // SAFETY: The index is replaced, and entries leave it, only under the lock.
        let index = unsafe { &*self.registry.index.get() };
        let mut hash = index.name(words).hash;
        loop {
            // SAFETY: As above.
            for entry in unsafe { index.chain(hash) } {
                if entry.name[0] == words[0] && entry.name[1] == words[1] && wanted(entry) {
                    return Search::Found(entry);
                }
                limit = limit.saturating_sub(1);
                if limit == 0 {
                    return Search::GaveUp;
                }
            }
            // It may have yet to move from the lower half.
            let half = hash & (index.buckets.len() / 2);
            if !index.splitting || half == 0 {
                return Search::Absent;
            }
            hash ^= half;
        }
    }
}

pub(crate) enum Search<'a, K: Schema> {
    Found(&'a Entry<K>),
    Absent,
    GaveUp,
}

impl<K: Schema> TableGuard<'_, K> {
    pub(crate) fn has_more_lists(&self) -> bool {
        // SAFETY: Only `add_lists` changes the vector, with a `&mut TableGuard`.
        !unsafe { &*self.registry().more_lists.get() }.is_empty()
    }

    /// Makes `count` lists beyond the inline ones, unless there are some.
    #[cold]
    pub(crate) fn add_lists(&mut self, count: usize) -> Result {
        if self.has_more_lists() {
            return Ok(());
        }
        let mut heads = KVVec::with_capacity(count, GFP_KERNEL_ACCOUNT)?;
        for _ in 0..count {
            let pushed = heads.push_within_capacity(Link::new());
            pushed.map_err(|_| ENOMEM)?;
        }
        for head in &heads {
            // SAFETY: The link is new, and the vector stays as it is until the entries have gone.
            unsafe { head.make_head() };
        }
        let registry = self.registry();
        // SAFETY: With both locks held, nothing borrows the vector.
        registry.lock(|_| mem::swap(unsafe { &mut **registry.more_lists.get() }, &mut heads));
        Ok(())
    }
}
