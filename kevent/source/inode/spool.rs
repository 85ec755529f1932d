// SPDX-License-Identifier: GPL-2.0

//! Unread entries, as the bytes that the reader gets, in chunks that come and go with them.
//!
//! Writers fill the back under a lock. The reader takes the front away, and copies it with none.

use crate::{
    abi::*,
    sys::{payer::Payer, task, user::UserAddr},
};
use core::{iter, mem};
use kernel::prelude::*;

const SMALLEST_CHUNK: usize = 256;
const LARGEST_CHUNK: usize = 4096;

static_assert!(KEVENT_NAMES_MORE == KEVENT_JOURNAL_MORE);
static_assert!(KEVENT_NAMES_OVERFLOW == KEVENT_JOURNAL_OVERFLOW);

/// Where a call wants its results.
pub(crate) struct Reader {
    pub(crate) buffer: UserAddr,
    pub(crate) size: usize,
    pub(crate) flags: UserAddr,
}

/// A header, a name, and zeros up to `size`.
pub(super) struct Entry<'a, const HEADER: usize> {
    pub(super) header: [u8; HEADER],
    pub(super) name: &'a [u8],
    pub(super) size: usize,
}

/// Why an entry was not appended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Full,
    NoMemory,
}

/// Whole entries.
pub(super) struct Chunk {
    bytes: KVec<u8>,
    next: Chain,
}

#[derive(Default)]
struct Chain(Option<KBox<Chunk>>);

impl Chain {
    fn push(&mut self, mut chunk: KBox<Chunk>) {
        chunk.next.0 = self.0.take();
        self.0 = Some(chunk);
    }

    fn pop(&mut self) -> Option<KBox<Chunk>> {
        let mut chunk = self.0.take()?;
        self.0 = chunk.next.0.take();
        Some(chunk)
    }

    fn iter(&self) -> impl Iterator<Item = &Chunk> {
        iter::successors(self.0.as_deref(), |chunk| chunk.next.0.as_deref())
    }

    fn append_reversed(&mut self, mut other: Self) {
        let mut end = self;
        while let Self(Some(chunk)) = end {
            end = &mut chunk.next;
        }
        while let Some(chunk) = other.pop() {
            end.push(chunk);
        }
    }
}

impl Drop for Chain {
    /// A loop, as recursion would overflow the stack.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// One empty chunk, which saves a reader who keeps up from allocating any.
#[derive(Default)]
pub(super) struct Spare(Option<KBox<Chunk>>);

impl Spare {
    /// May sleep while the payer's memory is reclaimed.
    pub(super) fn reclaimed(payer: &Payer) -> Self {
        let chunk = payer.reclaim_for::<LARGEST_CHUNK>().and_then(|bytes| {
            let next = Chain(None);
            payer.reclaim_box(Chunk { bytes, next })
        });
        Self(chunk)
    }

    /// Keeps the larger of the two.
    pub(super) fn offer(&mut self, other: Self) {
        if other.capacity() > self.capacity() {
            *self = other;
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.0.as_ref().map_or(0, |chunk| chunk.bytes.capacity())
    }

    /// A chunk of `wanted` bytes, or the spare if it has those `needed`.
    #[inline(never)]
    fn take_or_new(&mut self, payer: &Payer, needed: usize, wanted: usize) -> Option<KBox<Chunk>> {
        if self.capacity() >= needed {
            return self.0.take();
        }
        payer.at_once(|flags| {
            let bytes = KVec::with_capacity(wanted.max(needed), flags).ok()?;
            let next = Chain(None);
            KBox::new(Chunk { bytes, next }, flags).ok()
        })
    }
}

#[derive(Default)]
pub(super) struct Spool {
    /// Newest first.
    back: Chain,
    /// Where the newest entry starts in the newest chunk.
    newest: usize,
    front: Front,
    /// The bytes that have ever been appended, passed to the front, and read.
    written: u64,
    passed: u64,
    read: u64,
}

#[derive(Default)]
struct Front {
    /// Oldest first.
    chunks: Chain,
    /// What has been read of the oldest.
    offset: usize,
    /// The last read failed. Calls that keep failing must not gather a chunk for each entry.
    stalled: bool,
}

impl Spool {
    pub(super) fn written(&self) -> u64 {
        self.written
    }

    pub(super) fn read(&self) -> u64 {
        self.read
    }

    /// Appends the entry unless it repeats the newest. Never sleeps.
    #[inline]
    pub(super) fn append<const HEADER: usize>(
        &mut self,
        entry: &Entry<'_, HEADER>,
        limit: u32,
        (payer, spare): (&Payer, &mut Spare),
    ) -> Result<(), Refusal> {
        let mut room = 0;
        if let Some(chunk) = &self.back.0 {
            let newest = chunk.bytes.get(self.newest..);
            if let Some((header, name)) = newest.and_then(<[u8]>::split_first_chunk) {
                if *header == entry.header && name.starts_with(entry.name) {
                    return Ok(());
                }
            }
            room = chunk.bytes.capacity() - chunk.bytes.len();
        }
        if self.written - self.read + entry.size as u64 > limit.into() {
            return Err(Refusal::Full);
        }
        if room < entry.size {
            let so_far = (self.written - self.passed) as usize;
            let wanted = so_far.clamp(SMALLEST_CHUNK, LARGEST_CHUNK);
            let chunk = spare.take_or_new(payer, entry.size, wanted.next_power_of_two());
            self.back.push(chunk.ok_or(Refusal::NoMemory)?);
        }
        let bytes = &mut self.back.0.as_mut().ok_or(Refusal::NoMemory)?.bytes;
        self.newest = bytes.len();
        // There is room, so none of this allocates or fails.
        for part in [&entry.header[..], entry.name] {
            let _ = bytes.extend_from_slice(part, GFP_NOWAIT);
        }
        let _ = bytes.resize(self.newest + entry.size, 0, GFP_NOWAIT);
        self.written += entry.size as u64;
        Ok(())
    }

    /// Takes away what the reader may need. [`Self::take_back`] must come before the next call.
    pub(super) fn lend(&mut self, reader: &Reader) -> Loan {
        let front = mem::take(&mut self.front);
        let (ahead, mut back) = ((self.passed - self.read) as usize, Chain(None));
        if ahead == 0 || (ahead < reader.size && !front.stalled) {
            back = mem::take(&mut self.back);
            self.passed = self.written;
        }
        Loan {
            front,
            back,
            unread: (self.written - self.read) as usize,
            moved: 0,
            spare: Spare(None),
        }
    }

    pub(super) fn take_back(&mut self, loan: Loan, spare: &mut Spare) {
        self.front = loan.front;
        self.read += loan.moved as u64;
        spare.offer(loan.spare);
    }
}

/// The entries that a reader has to itself.
#[derive(Default)]
pub(super) struct Loan {
    front: Front,
    back: Chain,
    /// All that the spool had.
    unread: usize,
    moved: usize,
    spare: Spare,
}

impl Loan {
    /// Moves whole entries to the reader, or none if it fails. Each has its size at `size_field`.
    ///
    /// If there was a `gap` after the last of them, it says whether the reader now knows.
    pub(super) fn deliver(
        &mut self,
        reader: &Reader,
        size_field: usize,
        gap: bool,
    ) -> Result<(usize, bool)> {
        self.front.chunks.append_reversed(mem::take(&mut self.back));
        self.front.stalled = true;
        let size = self.copy(reader, size_field)?;
        let flags = match size < self.unread {
            true if size == 0 => return Err(EMSGSIZE),
            true => KEVENT_JOURNAL_MORE,
            false if gap => KEVENT_JOURNAL_OVERFLOW,
            false => 0,
        };
        reader.flags.write(&flags)?;
        self.forget(size);
        Ok((size, flags == KEVENT_JOURNAL_OVERFLOW))
    }

    fn copy(&self, reader: &Reader, size_field: usize) -> Result<usize> {
        let (mut size, mut offset) = (0, self.front.offset);
        for chunk in self.front.chunks.iter() {
            let all = chunk.bytes.get(mem::take(&mut offset)..).ok_or(EIO)?;
            let some = fitting(all, reader.size - size, size_field);
            if reader.buffer.plus(size).write_slice(some) < some.len() {
                return Err(EFAULT);
            }
            size += some.len();
            if some.len() < all.len() {
                break;
            }
            task::yield_or_die()?;
        }
        Ok(size)
    }

    fn forget(&mut self, size: usize) {
        let front = &mut self.front;
        (self.moved, front.stalled) = (size, false);
        front.offset += size;
        while let Some(mut chunk) = front.chunks.pop() {
            let Some(rest) = front.offset.checked_sub(chunk.bytes.len()) else {
                return front.chunks.push(chunk);
            };
            front.offset = rest;
            chunk.bytes.clear();
            self.spare.offer(Spare(Some(chunk)));
        }
    }
}

/// The leading entries that fit in `room`.
fn fitting(entries: &[u8], room: usize, size_field: usize) -> &[u8] {
    if entries.len() <= room {
        return entries;
    }
    let mut end = 0;
    while let Some(&[low, high]) = entries.get(end + size_field..end + size_field + 2) {
        let next = end + usize::from(u16::from_ne_bytes([low, high]));
        if next > room {
            break;
        }
        end = next;
    }
    entries.get(..end).unwrap_or_default()
}
