// SPDX-License-Identifier: GPL-2.0

//! What one call that collects events carries along.

use super::Class;
use crate::{abi::Record, ring::Fill};
use kernel::prelude::*;

/// Whether a call puts its events in the ring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RingUse {
    No,
    /// Those that fit, besides giving them all to its sink.
    Also,
    Only,
}

/// Where a call's events go.
pub(crate) trait Sink {
    const RING: RingUse = RingUse::No;

    /// May sleep for as long as the user likes.
    fn put(&mut self, event: &Record) -> Result;
}

/// One call that collects events.
#[derive(Default)]
pub(crate) struct Call {
    pub(super) max: usize,
    pub(super) delivered: usize,
    /// The ring counts of the events that it has put there.
    pub(crate) first_slot: u64,
    pub(crate) slots: u32,
    /// Its class, and the first ticket given out after it chose that.
    pub(super) class: Class,
    pub(super) end_ticket: u64,
    /// Wake-one watches that it requeued, which are no reason to wake another thread.
    pub(super) quiet: u32,
    /// `State::parked_news` when it last looked at the parked watches.
    pub(super) parked_news: Option<u64>,
    /// It is among the threads on their way to take an event.
    pub(super) woken: bool,
    /// It left a watch parked for the sake of an unconsumed slot.
    pub(super) blocked: bool,
    /// It is among the queue's calls already. If not, it waits for a lock that it takes anyway.
    pub(crate) counted: bool,
}

impl Call {
    pub(crate) fn new(max: usize) -> Self {
        Self {
            max,
            ..Self::default()
        }
    }

    /// The events that it could still take.
    pub(super) fn room<S: Sink>(&self, fill: Fill) -> usize {
        let room = self.max.wrapping_sub(self.delivered);
        match S::RING {
            RingUse::Only => room.min(fill.free as usize),
            RingUse::No | RingUse::Also => room,
        }
    }
}
