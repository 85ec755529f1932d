// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the table remembers of a watch besides its token: its options, and the
//! order of its changes.
//!
//! A change that a waiter has gathered can be overtaken by one that the queue
//! makes at once, or that another waiter sends first. So each is numbered when it
//! is asked for, and gives way if one with a later number has been sent.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::process;
use crate::sys::*;

/// The low bits of a timer's time, in nanoseconds, count its restarts.
const RESTARTS: u64 = 0xff;

const SEVERAL: u32 = u32::MAX;

#[repr(C)]
pub(crate) struct Settings {
    /// `event` and `req_flags`.
    bits: AtomicU64,
    /// A user watch has none, and keeps here the word and the number of the
    /// newest post that was sent.
    ext: [AtomicU64; 2],
    /// `type`, `priority`, `group` and `ret_flags`, a byte each.
    class: AtomicU32,
    /// The numbers of the newest change that was asked for, and that was sent.
    asked: AtomicU32,
    sent: AtomicU32,
    /// The thread that has restarted a timer, or 0, or [`SEVERAL`].
    restarter: AtomicU32,
    /// The threads that are in [`Table::edit`](super::table::Table::edit).
    pub(super) editors: AtomicU32,
    /// The number of the queue that the watch was first added to.
    pub(super) origin: AtomicU32,
}

impl Settings {
    /// Starts on a new watch. The numbers run on from the entry's last watch, so that
    /// a thread that is late with a change to that one can overtake none of this one's.
    #[inline]
    pub(super) fn reset(&self, record: &ukevent) {
        let asked = self.asked.load(Relaxed);
        self.sent.store(asked, Relaxed);
        self.restarter.store(0, Relaxed);
        self.store_ext([0, asked.into()]);
        self.store(record);
    }

    #[inline]
    pub(super) fn store(&self, record: &ukevent) {
        let bits = u64::from(record.event) | (u64::from(record.req_flags) << 32);
        let (type_, flags) = (record.type_ as u8, record.ret_flags as u8);
        let class = u32::from_ne_bytes([type_, record.priority, record.group, flags]);
        self.bits.store(bits, Relaxed);
        self.class.store(class, Relaxed);
        if record.type_ != KEVENT_USER {
            self.store_ext(record.ext);
        }
    }

    /// What was stored, without `id` and `user`.
    #[inline]
    pub fn load(&self) -> ukevent {
        let bits = self.bits.load(Relaxed);
        let [type_, priority, group, flags] = self.class.load(Relaxed).to_ne_bytes();
        ukevent {
            type_: type_.into(),
            event: bits as u32,
            req_flags: (bits >> 32) as u32,
            ret_flags: flags.into(),
            priority,
            group,
            ext: match type_.into() {
                KEVENT_USER => [0; 2],
                _ => self.ext.each_ref().map(|word| word.load(Relaxed)),
            },
            ..Default::default()
        }
    }

    /// Whether storing `record` would change nothing.
    #[inline]
    pub(super) fn equal(&self, record: &ukevent) -> bool {
        let options = |of: &ukevent| (of.event, of.req_flags, of.priority, of.group, of.ext);
        options(&self.load()) == options(record)
    }

    #[inline]
    pub fn origin(&self) -> u32 {
        self.origin.load(Relaxed)
    }

    /// Gives a change the next number, in a field that the kernel does not read.
    #[inline]
    pub(super) fn number(&self, change: &mut ukevent) {
        // With no atomic increment, a slow thread can set `asked` back. That must not
        // make this change give way to one that was sent before it was asked for.
        let sent = match is_post(change) {
            true => self.ext[1].load(Relaxed) as u32,
            false => self.sent.load(Relaxed),
        };
        let asked = self.asked.load(Relaxed);
        let number = if is_later(sent, asked) { sent } else { asked }.wrapping_add(1);
        self.asked.store(number, Relaxed);
        change.ret_data = [number, 1];
    }

    /// Notes that a numbered change is being sent. Returns false if it must not be.
    #[inline]
    pub(super) fn admit(&self, change: &mut ukevent) -> bool {
        let number = change.ret_data[0];
        let overtaken_by = |newest: u32| is_later(newest, number);
        if is_post(change) {
            // Its bits count all the same.
            if overtaken_by(self.ext[1].load(Relaxed) as u32) {
                change.ext[0] = self.ext[0].load(Relaxed);
            } else {
                self.store_ext([change.ext[0], number.into()]);
            }
        } else if overtaken_by(self.sent.load(Relaxed)) {
            return false;
        } else {
            self.sent.store(number, Relaxed);
        }
        true
    }

    /// Marks a timer's change, so that its expiries differ from those before it.
    #[inline]
    pub(super) fn restart(&self, change: &mut ukevent) {
        let me = process::cached_thread_id();
        if self.restarter.load(Relaxed) != me
            && self
                .restarter
                .compare_exchange(0, me, Relaxed, Relaxed)
                .is_err()
        {
            self.restarter.store(SEVERAL, Relaxed);
        }
        let restarts = self.ext[0].load(Relaxed).wrapping_add(1) & RESTARTS;
        change.ext[0] = (change.ext[0] & !RESTARTS) | restarts;
    }

    /// Whether a timer was started over after this expiry, for certain. The restarts of
    /// several threads can reach the kernel in one order and these settings in another.
    #[inline]
    pub fn was_restarted_since(&self, expiry: &ukevent) -> bool {
        self.ext[0].load(Relaxed) != expiry.ext[0] && self.restarter.load(Relaxed) != SEVERAL
    }

    #[inline]
    fn store_ext(&self, ext: [u64; 2]) {
        self.ext[0].store(ext[0], Relaxed);
        self.ext[1].store(ext[1], Relaxed);
    }
}

#[inline]
fn is_later(number: u32, than: u32) -> bool {
    number.wrapping_sub(than) as i32 > 0
}

/// Whether [`Settings::number`] has seen the change.
#[inline]
pub(super) fn is_numbered(change: &ukevent) -> bool {
    change.ret_data[1] != 0
}

#[inline]
pub(super) fn is_post(change: &ukevent) -> bool {
    change.type_ == KEVENT_USER && u32::from(change.op) == KEVENT_CTL_POST
}

/// Rounds a timer's time up, so that no count of restarts makes it early.
#[inline]
pub(crate) fn with_room_for_restarts(nanos: u64) -> u64 {
    (nanos.min(i64::MAX as u64 - RESTARTS) + RESTARTS) & !RESTARTS
}
