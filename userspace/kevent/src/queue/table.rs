// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which watches are live, and their tokens.
//!
//! An event outlives its watch: it may be in the ring, or in a waiter's batch,
//! when the watch is removed. So a watch's `user` is a *key*, the index and
//! generation of an entry here, and a waiter hands out an event only if that
//! entry is still live.
//!
//! The table is shared memory and takes no locks, so that forked processes
//! share it just as they share the queue. Memory safety does not rest on it.

use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::{io, slice};

use super::settings::Settings;

/// A key is this byte, 24 bits of index and 32 of generation.
const KEY_MARK: u64 = 0xe9;
pub(super) const MAX_CAPACITY: u32 = 1 << 24;
/// Looks like a key, and is never live.
pub(super) const NO_KEY: u64 = (KEY_MARK << 56) | (u32::MAX - STAGES + 1 + LIVE) as u64;
const FIRST_SWEEP: u32 = 4096;

// An entry's generation goes round these stages, counting up as it does.
pub(super) const STAGES: u32 = 4;
/// Its link is the next free entry.
const FREE: u32 = 0;
/// Its link is the descriptor, once the kernel has the watch.
pub(super) const LIVE: u32 = 1;
/// Removed, but the kernel may not know yet.
const RETIRED: u32 = 2;

/// Links are one more than what they name, so that fresh memory names nothing.
const NO_LINK: u32 = 0;

#[repr(C, align(64))]
struct Header {
    /// A count of changes, which defeats ABA, and a link to the first free entry.
    free: AtomicU64,
    /// Entries from here on were never used.
    used: AtomicU32,
    sweep_at: AtomicU32,
    common: Common,
}

/// What the processes that share a queue know of each other. It is seldom written.
#[repr(C, align(64))]
pub(crate) struct Common {
    /// The waiters that take events, or are expected to.
    pub workers: AtomicU32,
    /// The process whose dispatcher has handlers on the queue, or 0.
    pub dispatcher: AtomicU32,
    /// The largest minimum batch that a waiter has had.
    pub min_batch: AtomicU32,
    pub shut_down: AtomicBool,
    /// Set once any process has let the queue's descriptor out of the crate.
    pub exposed: AtomicBool,
}

#[repr(C, align(64))]
struct Entry {
    /// The generation and the link.
    state: AtomicU64,
    token: AtomicU64,
    settings: Settings,
}

const _: () = assert!(size_of::<Entry>() == 64);

#[derive(Debug)]
pub(crate) struct Table {
    /// A mapping of one `Header` and `capacity` entries, owned by this value.
    header: NonNull<Header>,
    capacity: u32,
    /// Tells this queue's watch ids from those of others.
    number: u32,
    /// Each table that this one descends from: its number, and the generations
    /// that its entries had reached when it was duplicated.
    ancestors: Vec<(u32, Arc<[u32]>)>,
}

// SAFETY: the mapping holds atomics alone, and belongs to no thread.
unsafe impl Send for Table {}
// SAFETY: as above.
unsafe impl Sync for Table {}

/// Whether a record's `user` is a key. Any other is from the raw layer: it counts
/// as live for ever, and is its own token.
#[inline]
pub(crate) fn is_key(user: u64) -> bool {
    user >> 56 == KEY_MARK
}

#[inline]
pub(super) fn index_of(key: u64) -> usize {
    (high(key) % MAX_CAPACITY) as usize
}

impl Table {
    /// Reserves address space. Pages are taken as entries come into use.
    pub fn new(capacity: u32) -> io::Result<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);

        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping disturbs nothing.
        let map = unsafe { libc::mmap(ptr::null_mut(), size(capacity), protection, flags, -1, 0) };
        match NonNull::new(map.cast()) {
            Some(header) if map != libc::MAP_FAILED => Ok(Self {
                header,
                capacity,
                number: MADE.fetch_add(1, Relaxed),
                ancestors: Vec::new(),
            }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// A table of its own, in which the live keys that `keeps` picks are live too.
    pub fn duplicate(&self, keeps: impl Fn(&Settings) -> bool) -> io::Result<Self> {
        let mut copy = Self::new(self.capacity)?;
        let used = self.used();
        let mut generations = Vec::with_capacity(used.len());
        copy.header().used.store(used.len() as u32, Relaxed);
        for (index, (from, to)) in (0..).zip(used.iter().zip(copy.entries())) {
            let state = from.state.load(Acquire);
            generations.push(high(state));
            if high(state) % STAGES == LIVE && keeps(&from.settings) {
                let origin = from.settings.origin.load(Relaxed);
                to.settings.reset(&from.settings.load());
                to.settings.origin.store(origin, Relaxed);
                to.token.store(from.token.load(Relaxed), Relaxed);
                to.state.store(state, Relaxed);
            } else {
                copy.push_free(index, high(state));
            }
        }
        copy.ancestors.clone_from(&self.ancestors);
        copy.ancestors.push((self.number, generations.into()));
        Ok(copy)
    }

    #[inline]
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Whether a key that the table numbered `origin` gave out means the same here.
    #[inline]
    pub fn knows(&self, origin: u32, key: u64) -> bool {
        origin == self.number || self.inherits(origin, key)
    }

    fn inherits(&self, origin: u32, key: u64) -> bool {
        let inherited = |(number, generations): &(u32, Arc<[u32]>)| {
            let reached = generations.get(index_of(key));
            *number == origin && (!is_key(key) || reached.is_some_and(|&then| low(key) <= then))
        };
        self.ancestors.iter().any(inherited)
    }

    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    /// A new live key, unless the table is full.
    #[inline]
    pub fn insert(&self, token: u64) -> Option<u64> {
        let index = self.pop_free().or_else(|| {
            let next = |used| (used < self.capacity).then(|| used + 1);
            self.header().used.fetch_update(Relaxed, Relaxed, next).ok()
        })?;
        let entry = self.entries().get(index as usize)?;
        let generation = high(entry.state.load(Relaxed)) | LIVE;
        entry.settings.origin.store(self.number, Relaxed);
        // Release: whoever reads this token sees that the last key has ended.
        entry.token.store(token, Release);
        entry.state.store(join(generation, NO_LINK), Release);
        Some(key(index, generation))
    }

    /// The token of a key that is live.
    #[inline]
    pub fn token(&self, key: u64) -> Option<u64> {
        if !is_key(key) {
            return Some(key);
        }
        self.get(key).map(|(token, _)| token)
    }

    /// The token and the settings of a key that is live.
    #[inline]
    pub fn get(&self, key: u64) -> Option<(u64, &Settings)> {
        let entry = self.entry(key)?;
        // In this order, a token that is a later watch's is always found out.
        let token = entry.token.load(Acquire);
        (high(entry.state.load(Acquire)) == low(key)).then_some((token, &entry.settings))
    }

    /// To read, or to write before anybody else has the key.
    #[inline]
    pub fn settings(&self, key: u64) -> Option<&Settings> {
        self.get(key).map(|(_, settings)| settings)
    }

    /// Lets `change` write a live key's settings, which cannot pass to another watch meanwhile.
    #[inline]
    pub fn edit<T>(&self, key: u64, change: impl FnOnce(&Settings) -> T) -> Option<T> {
        let entry = self.entry(key)?;
        // Either this sees the key's end, or `release` sees the editor.
        entry.settings.editors.fetch_add(1, SeqCst);
        let result = (high(entry.state.load(SeqCst)) == low(key)).then(|| change(&entry.settings));
        entry.settings.editors.fetch_sub(1, Release);
        result
    }

    /// Notes that the kernel has the watch, and will drop it when `fd`'s file closes.
    #[inline]
    pub fn set_descriptor(&self, key: u64, fd: u32) {
        self.update(key, LIVE, join(low(key), fd.wrapping_add(1)));
    }

    /// Ends a key's life. Returns whether it was live.
    #[inline]
    pub fn retire(&self, key: u64) -> bool {
        !is_key(key) || self.update(key, LIVE, join(at_stage(low(key), RETIRED), NO_LINK))
    }

    /// Frees the entry of a retired key for reuse. Does nothing a second time.
    #[inline]
    pub fn release(&self, key: u64) {
        let released = at_stage(low(key), RETIRED) + 1;
        // An entry that is caught with an editor is left out, since that may never finish.
        let unedited = |entry: &Entry| entry.settings.editors.load(SeqCst) == 0;
        if self.update(key, RETIRED, join(released, NO_LINK))
            && self.entry(key).is_some_and(unedited)
        {
            self.push_free(index_of(key) as u32, released);
        }
    }

    /// Ends a key that the kernel does not have. Returns whether it was live.
    #[inline]
    pub fn discard(&self, key: u64) -> bool {
        let was_live = self.retire(key);
        self.release(key);
        was_live
    }

    /// Whether to look for watches of closed files before the table grows.
    #[inline]
    pub fn sweep_is_due(&self) -> bool {
        let header = self.header();
        let limit = || {
            header
                .sweep_at
                .load(Relaxed)
                .max(FIRST_SWEEP)
                .min(self.capacity)
        };
        low(header.free.load(Relaxed)) == NO_LINK && header.used.load(Relaxed) >= limit()
    }

    /// Whether a new key has to come from an entry that has been used.
    pub fn is_used_up(&self) -> bool {
        self.used().len() == self.capacity as usize
    }

    /// Puts the next sweep far enough off that their cost for each watch is constant.
    /// This one has `released` some watches of closed files, and `spared` others.
    pub fn note_sweep(&self, released: usize, spared: usize) {
        let kept = self.used().len().saturating_sub(released);
        let open = kept.saturating_sub(spared);
        let next = kept + open.max(FIRST_SWEEP as usize);
        self.header().sweep_at.store(next as u32, Relaxed);
    }

    /// Each live key that has a descriptor, with it.
    pub fn descriptors(&self) -> impl Iterator<Item = (u64, u32)> {
        (0..).zip(self.used()).filter_map(|(index, entry)| {
            let state = entry.state.load(Acquire);
            let fd = low(state).checked_sub(1)?;
            (high(state) % STAGES == LIVE).then(|| (key(index, high(state)), fd))
        })
    }

    #[inline]
    pub fn common(&self) -> &Common {
        &self.header().common
    }

    #[inline]
    fn entry(&self, key: u64) -> Option<&Entry> {
        // Without the mark, this is far out of range.
        let index = high(key).wrapping_sub(high(KEY_MARK << 56));
        self.entries().get(index as usize)
    }

    /// Replaces the state of `key`'s entry if it is at `stage` of that key's generation.
    #[inline]
    fn update(&self, key: u64, stage: u32, new: u64) -> bool {
        let expected = at_stage(low(key), stage);
        let replace = |state| (high(state) == expected).then_some(new);
        let entry = self.entry(key);
        entry.is_some_and(|entry| entry.state.fetch_update(SeqCst, Acquire, replace).is_ok())
    }

    #[inline]
    fn pop_free(&self) -> Option<u32> {
        let pop = |head| {
            let first = self.entries().get(low(head).checked_sub(1)? as usize)?;
            Some(join(
                high(head).wrapping_add(1),
                low(first.state.load(Relaxed)),
            ))
        };
        let head = self.header().free.fetch_update(AcqRel, Acquire, pop).ok()?;
        Some(low(head) - 1)
    }

    #[inline]
    fn push_free(&self, index: u32, generation: u32) {
        // An entry that has run out of generations is left out, so no key comes twice.
        let next = at_stage(generation, FREE).saturating_add(STAGES);
        if next >= at_stage(low(NO_KEY), FREE) {
            return;
        }
        let _ = self.header().free.fetch_update(AcqRel, Acquire, |head| {
            self.entries()
                .get(index as usize)?
                .state
                .store(join(next, low(head)), Relaxed);
            Some(join(high(head).wrapping_add(1), index + 1))
        });
    }

    fn used(&self) -> &[Entry] {
        &self.entries()[..self.header().used.load(Relaxed).min(self.capacity) as usize]
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the mapping lives as long as `self`, and zeros are a valid header.
        unsafe { self.header.as_ref() }
    }

    #[inline]
    fn entries(&self) -> &[Entry] {
        // SAFETY: `capacity` entries follow the header, and any bits are valid in them.
        unsafe { slice::from_raw_parts(self.header.as_ptr().add(1).cast(), self.capacity as usize) }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no borrow of it is left.
        unsafe { libc::munmap(self.header.as_ptr().cast(), size(self.capacity)) };
    }
}

fn size(capacity: u32) -> usize {
    size_of::<Header>() + capacity as usize * size_of::<Entry>()
}

#[inline]
fn key(index: u32, generation: u32) -> u64 {
    (KEY_MARK << 56) | join(index, generation)
}

#[inline]
fn at_stage(generation: u32, stage: u32) -> u32 {
    generation - generation % STAGES + stage
}

#[inline]
fn join(high: u32, low: u32) -> u64 {
    (u64::from(high) << 32) | u64::from(low)
}

#[inline]
fn high(word: u64) -> u32 {
    (word >> 32) as u32
}

#[inline]
fn low(word: u64) -> u32 {
    word as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remove(table: &Table, key: u64) {
        assert!(table.retire(key));
        table.release(key);
    }

    #[test]
    fn an_old_key_cannot_touch_the_entry_s_next_watch() {
        let table = Table::new(1).unwrap();
        let old = table.insert(7).unwrap();
        remove(&table, old);
        let new = table.insert(8).unwrap();
        assert!(!table.retire(old));
        table.release(old);
        assert_eq!((table.token(old), table.token(new)), (None, Some(8)));
        assert_eq!(table.insert(9), None);
    }

    #[test]
    fn an_entry_is_not_reused_once_its_generations_run_out() {
        let table = Table::new(1).unwrap();
        table.entries()[0]
            .state
            .store(join(at_stage(u32::MAX, FREE), NO_LINK), Relaxed);
        let last = table.insert(1).unwrap();
        remove(&table, last);
        assert_eq!((table.token(last), table.insert(2)), (None, None));
    }

    #[test]
    fn threads_never_hold_one_entry_together() {
        let table = &Table::new(8).unwrap();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    for _ in 0..20_000 {
                        let key = table.insert(thread).unwrap();
                        assert_eq!(table.token(key), Some(thread));
                        remove(table, key);
                    }
                });
            }
        });
    }
}
