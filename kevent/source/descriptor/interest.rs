// SPDX-License-Identifier: GPL-2.0

//! What a watch wants to know of its file, and the event that tells it.

use crate::{
    abi::*,
    queue::{After, Relay, RingMode, Table, Taken, Watch},
    source::{bytes, socket},
    sys::{cell::SetUnder, file::File, wait::poll},
};
use core::sync::atomic::{fence, Ordering};
use kernel::prelude::*;

/// A watch's settings in the terms of `poll`, worked out once.
pub(super) struct Interest {
    /// The bits that matter.
    mask: SetUnder<Table, u32>,
    /// Those of them that an eager ring may not be told without a check.
    checked: SetUnder<Table, u16>,
    /// Its events need more than the result of `poll`.
    pub(super) detailed: SetUnder<Table, bool>,
    every_time: SetUnder<Table, bool>,
}

impl Interest {
    #[inline(always)]
    pub(super) fn new(record: &Record) -> Self {
        let accept = if record.event & KEVENT_SOCKET_ACCEPT != 0 {
            poll::IN
        } else {
            0
        };
        let detailed = socket::needs_detail(record) || record.kind == KEVENT_BYTES;
        let edge = record.has(KEVENT_REQ_ET | KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH);
        Self {
            mask: SetUnder::new(record.event & poll::READINESS | accept | poll::ERR | poll::HUP),
            checked: SetUnder::new(if edge && !detailed {
                !(poll::READ | poll::WRITE) as u16
            } else {
                u16::MAX
            }),
            detailed: SetUnder::new(detailed),
            every_time: SetUnder::new(record.has(KEVENT_REQ_ET | KEVENT_REQ_WAKEUP_ONE)),
        }
    }

    #[inline(always)]
    pub(super) fn mask(&self) -> u32 {
        self.mask.get()
    }

    /// The key to poll with. A pipe announces every write only once it has seen `ET`.
    pub(super) fn key(&self) -> u32 {
        self.mask() | if self.every_time.get() { poll::ET } else { 0 }
    }

    /// The first half of a MODIFY, after which the caller polls.
    #[inline(always)]
    pub(super) fn reconfigure(&self, table: &Table, watch: &Watch, record: &Record) -> Result {
        if !watch.has_settings_of(record) {
            self.set(table, watch.kind(), record);
        }
        watch.configure(table, record)
    }

    #[inline(never)]
    fn set(&self, table: &Table, kind: u32, record: &Record) {
        let new = Self::new(&Record { kind, ..*record });
        self.mask.set(table, new.mask.get());
        self.checked.set(table, new.checked.get());
        self.detailed.set(table, new.detailed.get());
        self.every_time.set(table, new.every_time.get());
        // Either a wake-up sees the new interest, or the poll sees what it was about.
        fence(Ordering::SeqCst);
    }

    /// The bits that the watch reports, given the result of a poll.
    #[inline(always)]
    pub(super) fn reported(&self, watch: &Watch, file: &File, polled: u32) -> u32 {
        let bits = polled & self.mask();
        match self.detailed.get() {
            false => bits,
            true if watch.kind() == KEVENT_BYTES => bytes::ready_bits(watch, file, polled),
            true => socket::refine(watch, file, bits),
        }
    }

    pub(super) fn ready_bits(&self, watch: &Watch, file: &File) -> u32 {
        self.reported(watch, file, file.poll(self.key()))
    }

    /// Passes a wake-up on to the watch, if it may concern it.
    #[inline(always)]
    pub(super) fn notify(&self, watch: &Watch, key: u32, relay: Relay) {
        let hit = key & self.mask();
        if hit == 0 {
            if key & poll::READINESS == 0 {
                watch.raise(relay);
            }
        } else if watch.queue().ring_is(RingMode::Eager) && hit as u16 & self.checked.get() == 0 {
            watch.hint(hit, relay);
        } else {
            watch.raise_inline(relay);
        }
    }
}

#[inline(always)]
pub(super) fn fill_in(bits: u32, event: &mut Record) -> Taken {
    if bits == 0 {
        return Taken::Stale;
    }
    event.event = bits;
    Taken::Event(After::Recheck)
}

pub(super) fn fill_in_from(file: &File, bits: u32, event: &mut Record) -> Taken {
    if bits != 0 && event.has(KEVENT_REQ_SOCKET_COUNT) {
        event.ret_data[0] = socket::count(file);
    }
    fill_in(bits, event)
}
