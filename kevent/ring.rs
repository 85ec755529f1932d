// SPDX-License-Identifier: GPL-2.0

//! The ring that a queue shares with userspace.
//!
//! The kernel reads one word of the mapping, `ring_uidx`, and never uses it as an index.

use crate::{
    abi::*,
    sys::{
        c, task,
        user::{bytes_of, Plain},
    },
};
use core::{
    ptr::NonNull,
    slice,
    sync::atomic::{fence, AtomicU32, AtomicU64, Ordering},
};
use kernel::{
    bindings,
    error::to_result,
    mm::virt::{flags, VmaNew},
    page::PAGE_SIZE,
    prelude::*,
    sync::Arc,
};

pub(crate) const MAX_SLOTS: u32 = 1 << 20;

/// # Invariants
///
/// `start` is a `vmalloc` area of `size` bytes, whole pages that hold the header and every slot.
pub(crate) struct Memory {
    start: NonNull<kevent_ring>,
    size: usize,
}

// SAFETY: The area belongs to no thread.
unsafe impl Send for Memory {}
// SAFETY: A shared reference allows only mapping it and atomic access.
unsafe impl Sync for Memory {}

impl Memory {
    /// Zeroed a page at a time, so that the caller can be killed.
    fn new(size: usize) -> Result<Self> {
        let size = size.next_multiple_of(PAGE_SIZE);
        // SAFETY: No precondition. The result is an area of this size, or null.
        let start = NonNull::new(unsafe { c::kevent_ring_alloc(size) }).ok_or(ENOMEM)?;
        let memory = Self {
            start: start.cast(),
            size,
        };
        for offset in (0..size).step_by(PAGE_SIZE) {
            task::yield_or_die()?;
            // SAFETY: The page lies in the area, which is not shared yet.
            unsafe { start.cast::<u8>().add(offset).write_bytes(0, PAGE_SIZE) };
        }
        Ok(memory)
    }

    pub(crate) fn map(&self, vma: &VmaNew) -> Result {
        let len = vma.end() - vma.start();
        // SAFETY: The area is valid during `mmap`.
        let offset = unsafe { (*vma.as_ptr()).vm_pgoff };
        if offset != 0 || len > self.size || vma.flags() & flags::MAYSHARE == 0 {
            return Err(EINVAL);
        }
        vma.set_dontexpand();
        vma.set_mixedmap();
        (0..len).step_by(PAGE_SIZE).try_for_each(|offset| {
            task::yield_or_die()?;
            let start = self.start.as_ptr().cast();
            // SAFETY: The offset lies in both areas. The mapping takes its own page reference.
            to_result(unsafe { c::kevent_ring_map(vma.as_ptr(), offset, start) })
        })
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: The area is ours.
        unsafe { bindings::kvfree(self.start.as_ptr().cast()) }
    }
}

/// How full a ring was at some moment. Consumers can only have made more room since.
#[derive(Clone, Copy, Default)]
pub(crate) struct Fill {
    /// `ring_kidx`.
    pub(crate) written: u64,
    pub(crate) unconsumed: u32,
    pub(crate) free: u32,
}

impl Fill {
    /// Whether the event for which [`Ring::push`] returned `slot` is unconsumed.
    #[inline]
    pub(crate) fn holds(self, slot: u64) -> bool {
        self.written.wrapping_sub(slot) < u64::from(self.unconsumed)
    }
}

/// A slot that is being written. Userspace may be writing it too, so it is never borrowed.
///
/// # Invariants
///
/// It points into a live ring.
pub(crate) struct Slot(*mut Record);

impl Slot {
    /// Writes the field at `offset`, which is meant to be a constant.
    #[inline(always)]
    pub(crate) fn put<T: Plain>(&self, offset: usize, value: T) {
        if offset % align_of::<T>() == 0
            && offset <= size_of::<Record>().saturating_sub(size_of::<T>())
        {
            const { assert!(size_of::<T>() <= size_of::<Record>() && align_of::<T>() <= 8) };
            // SAFETY: The place is aligned and inside the slot.
            unsafe { self.0.byte_add(offset).cast::<T>().write_volatile(value) };
        }
    }
}

/// # Invariants
///
/// `slots` is a power of two, and `header` is the start of `memory`, which has that many.
pub(crate) struct Ring {
    header: NonNull<kevent_ring>,
    slots: u32,
    /// The slots that eager events may fill.
    unreserved: u64,
    written: u64,
    memory: Arc<Memory>,
}

// SAFETY: `header` is `memory`'s, which is `Send`.
unsafe impl Send for Ring {}

impl Ring {
    pub(crate) fn new(slots: u32) -> Result<Self> {
        if !slots.is_power_of_two() {
            return Err(EINVAL);
        }
        if slots > MAX_SLOTS {
            return Err(EFBIG);
        }
        let size = size_of::<kevent_ring>() + slots as usize * size_of::<Record>();
        let memory = Memory::new(size)?;
        let header = memory.start;
        // SAFETY: The area holds a header, and is not shared yet.
        unsafe { (*header.as_ptr()).ring_num = slots };
        Ok(Self {
            header,
            slots,
            unreserved: slots.into(),
            written: 0,
            memory: Arc::new(memory, GFP_KERNEL_ACCOUNT)?,
        })
    }

    pub(crate) fn slots(&self) -> u32 {
        self.slots
    }

    /// The bytes to map.
    pub(crate) fn size(&self) -> usize {
        self.memory.size
    }

    pub(crate) fn memory(&self) -> Arc<Memory> {
        self.memory.clone()
    }

    /// `ring_uidx`, which may be anything.
    #[inline]
    pub(crate) fn claimed(&self) -> u64 {
        // SAFETY: The word is aligned and lives as long as `self`.
        let claimed = unsafe { AtomicU64::from_ptr(&raw mut (*self.header.as_ptr()).ring_uidx) };
        // Acquire: a consumer has copied a slot before we see it claimed and write there again.
        claimed.load(Ordering::Acquire)
    }

    /// A count that cannot be true reads as a full ring.
    #[inline]
    pub(crate) fn fill(&self) -> Fill {
        let unconsumed = self.written.wrapping_sub(self.claimed());
        let unconsumed = unconsumed.min(self.slots.into()) as u32;
        Fill {
            written: self.written,
            unconsumed,
            free: self.slots.wrapping_sub(unconsumed),
        }
    }

    /// A [`Self::fill`] on whose word an event or a signal may be left out.
    ///
    /// The barrier pairs with the consumer's claim: if we see a slot unconsumed, whoever claims it
    /// will see what was written before this call.
    #[inline]
    pub(crate) fn fill_after_barrier(&self) -> Fill {
        fence(Ordering::SeqCst);
        self.fill()
    }

    /// Promises slots to the delivery under way. Eager events must leave them free.
    #[inline]
    pub(crate) fn reserve(&mut self, slots: u32) {
        self.unreserved = self.slots.saturating_sub(slots).into();
    }

    /// Whether `slot` has been consumed, and an unreserved one is free.
    #[inline(always)]
    pub(crate) fn is_clear(&self, slot: u64) -> bool {
        let claimed = self.claimed();
        slot <= claimed && self.written.wrapping_sub(claimed) < self.unreserved
    }

    /// Publishes an event, for which the caller has seen room, and returns a name for its slot.
    #[inline(always)]
    pub(crate) fn push(&mut self, event: &Record) -> u64 {
        self.push_with(|slot| {
            let words = bytes_of(slice::from_ref(event)).chunks_exact(8);
            for (at, word) in words.enumerate() {
                slot.put(
                    at * 8,
                    u64::from_ne_bytes(word.try_into().unwrap_or_default()),
                );
            }
        })
    }

    /// The same for an event that `write` puts together in the slot.
    #[inline(always)]
    pub(crate) fn push_with(&mut self, write: impl FnOnce(&Slot)) -> u64 {
        let header = self.header.as_ptr();
        let index = self.written as usize & (self.slots as usize).wrapping_sub(1);
        let written = self.written.wrapping_add(1);
        self.written = written;
        // SAFETY: The index is less than `slots`, and the count is an aligned word of the header.
        unsafe {
            write(&Slot(
                (&raw mut (*header).event).cast::<Record>().add(index),
            ));
            // Release: the slot is whole before a consumer can see the count.
            AtomicU64::from_ptr(&raw mut (*header).ring_kidx).store(written, Ordering::Release);
        }
        written
    }

    /// Sets or clears `KEVENT_RING_MORE`.
    #[inline]
    pub(crate) fn set_more(&self, more: bool) {
        // SAFETY: The word is aligned and lives as long as `self`.
        let flags = unsafe { AtomicU32::from_ptr(&raw mut (*self.header.as_ptr()).ring_flags) };
        // Release: whoever sees the flag cleared sees the events that were moved into the ring.
        flags.store(if more { KEVENT_RING_MORE } else { 0 }, Ordering::Release);
    }
}
