// SPDX-License-Identifier: MIT OR Apache-2.0
//! The buffers that calls are given.

use super::{keep, Queue};
use crate::{
    abi::Record,
    queue::{self, RingUse},
};
use kernel::prelude::*;
use machine::{cpu, lock};
use std::cell::Cell;

/// A page that is not there until the scenario says what becomes of it.
#[derive(Default)]
pub(crate) struct Stall(Cell<Option<Result>>);

impl Stall {
    pub(crate) fn new() -> &'static Self {
        keep(Self::default())
    }

    pub(crate) fn end(&self, result: Result) {
        self.0.set(Some(result));
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Buffer {
    Good,
    /// It has room for this many events, and faults at the next.
    Short(usize),
    Stalled(&'static Stall),
}

/// Without a ring, or else as well as one.
pub(super) struct Array<'a, const HAS_RING: bool> {
    pub(super) queue: &'a Queue,
    pub(super) buffer: Buffer,
    pub(super) events: &'a mut Vec<Record>,
}

impl<const HAS_RING: bool> queue::Sink for Array<'_, HAS_RING> {
    const RING: RingUse = if HAS_RING { RingUse::Also } else { RingUse::No };

    fn put(&mut self, event: &Record) -> Result {
        lock::might_sleep();
        match self.buffer {
            Buffer::Short(room) if room == self.events.len() => return Err(EFAULT),
            Buffer::Good | Buffer::Short(_) => {}
            Buffer::Stalled(Stall(result)) => {
                cpu::wait_until(|| result.get().is_some());
                result.get().unwrap()?;
            }
        }
        self.queue.watch_of(event).assert_may_report();
        self.events.push(*event);
        Ok(())
    }
}

pub(super) struct RingOnly;

impl queue::Sink for RingOnly {
    const RING: RingUse = RingUse::Only;

    fn put(&mut self, _event: &Record) -> Result {
        Ok(())
    }
}
