// SPDX-License-Identifier: GPL-2.0

//! What one call that collects events carries along.

use super::ready::Class;
use crate::{abi::Record, ring::Fill, sys::user::UserAddr};
use kernel::prelude::*;

/// Where a call's events go.
pub(crate) enum Sink<'a> {
    Array(UserAddr),
    /// An array, and the ordered ring as well.
    ArrayAndRing(UserAddr),
    /// Takes events and returns how many it took.
    Stream(&'a mut dyn FnMut(&[Record]) -> usize),
    Ring,
}

/// One call that collects events.
pub(crate) struct Call<'a> {
    pub(super) sink: Sink<'a>,
    pub(super) max: usize,
    pub(super) delivered: usize,
    /// The ring counts of the events that it has put there.
    pub(crate) first_slot: u64,
    pub(crate) slots: u32,
    /// Its class, and the first ticket given out after it chose that.
    pub(super) class: Class,
    pub(super) horizon: u64,
    /// Wake-one watches that it requeued, which are no reason to wake another thread.
    pub(super) quiet: u32,
    /// It is counted among the threads on their way to take an event.
    pub(super) woken: bool,
    /// `State::parkings` when it last looked at the parked watches.
    pub(super) parkings: Option<u64>,
    /// It left a watch parked for the sake of an unconsumed slot.
    pub(super) blocked: bool,
}

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(sink: Sink<'a>, max: usize) -> Self {
        Self {
            sink,
            max,
            delivered: 0,
            first_slot: 0,
            slots: 0,
            class: Class::default(),
            horizon: 0,
            quiet: 0,
            woken: false,
            parkings: None,
            blocked: false,
        }
    }

    #[inline]
    pub(super) fn is_for_ring(&self) -> bool {
        matches!(self.sink, Sink::Ring)
    }

    #[inline]
    pub(super) fn uses_ring(&self) -> bool {
        matches!(self.sink, Sink::Ring | Sink::ArrayAndRing(_))
    }

    /// The events that it could still take.
    #[inline(always)]
    pub(super) fn room(&self, fill: Fill) -> usize {
        let room = self.max.saturating_sub(self.delivered);
        if self.is_for_ring() {
            return room.min(fill.free as usize);
        }
        room
    }

    #[inline(always)]
    pub(super) fn copy_out(&mut self, events: &[Record]) -> usize {
        match &mut self.sink {
            _ if events.is_empty() => 0,
            Sink::Array(array) | Sink::ArrayAndRing(array) => {
                let offset = self.delivered.wrapping_mul(size_of::<Record>());
                array.plus(offset).write_slice(events)
            }
            Sink::Stream(put) => put(events),
            Sink::Ring => events.len(),
        }
    }
}
