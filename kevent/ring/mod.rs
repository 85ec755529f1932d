// SPDX-License-Identifier: GPL-2.0

//! The ring that a queue shares with userspace.
//!
//! The kernel reads one word of the mapping, `ring_uidx`, and never uses it as an index.

mod memory;

pub(crate) use self::memory::Memory;

use crate::abi::*;
use core::sync::atomic::{fence, Ordering};
use kernel::prelude::*;

pub(crate) const MAX_SLOTS: u32 = 1 << 20;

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
    pub(crate) fn holds(self, slot: u64) -> bool {
        self.written.wrapping_sub(slot) < u64::from(self.unconsumed)
    }
}

pub(crate) struct Ring {
    memory: Memory,
    slots: u32,
    /// The slots that eager events may fill.
    unreserved: u64,
    written: u64,
    more: bool,
}

impl Ring {
    pub(crate) fn new(slots: u32) -> Result<Self> {
        if !slots.is_power_of_two() {
            return Err(EINVAL);
        }
        if slots > MAX_SLOTS {
            return Err(EFBIG);
        }
        Ok(Self {
            memory: Memory::new(slots)?,
            slots,
            unreserved: slots.into(),
            written: 0,
            more: false,
        })
    }

    pub(crate) fn slots(&self) -> u32 {
        self.slots
    }

    pub(crate) fn memory(&self) -> &Memory {
        &self.memory
    }

    /// `ring_uidx`, which may be anything.
    pub(crate) fn claimed(&self) -> u64 {
        // Acquire: a consumer has copied a slot before we see it claimed and write there again.
        self.memory.claimed().load(Ordering::Acquire)
    }

    /// A count that cannot be true reads as a full ring.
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
    pub(crate) fn fill_after_barrier(&self) -> Fill {
        fence(Ordering::SeqCst);
        self.fill()
    }

    /// Promises slots to the delivery under way. Eager events must leave them free.
    pub(crate) fn reserve(&mut self, slots: u32) {
        self.unreserved = self.slots.saturating_sub(slots).into();
    }

    /// Whether `slot` has been consumed, and an unreserved one is free.
    pub(crate) fn is_clear(&self, slot: u64) -> bool {
        let claimed = self.claimed();
        slot <= claimed && self.written.wrapping_sub(claimed) < self.unreserved
    }

    /// Publishes an event, for which the caller has seen room, and returns a name for its slot.
    #[inline(always)]
    pub(crate) fn push(&mut self, event: &Record) -> u64 {
        let (number, written) = (self.written, self.written.wrapping_add(1));
        self.written = written;
        self.memory.write(number, event);
        // Release: the slot is whole before a consumer can see the count.
        self.memory.written().store(written, Ordering::Release);
        written
    }

    /// Sets or clears `KEVENT_RING_MORE`.
    pub(crate) fn set_more(&mut self, more: bool) {
        if more != self.more {
            self.more = more;
            let flags = if more { KEVENT_RING_MORE } else { 0 };
            // Release: whoever sees the flag cleared sees the events that were moved into the ring.
            self.memory.flags().store(flags, Ordering::Release);
        }
    }
}
