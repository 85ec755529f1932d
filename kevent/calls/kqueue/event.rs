// SPDX-License-Identifier: GPL-2.0

//! From a watch's event to a `struct kevent`.

use super::{
    bsd::{self, ev, filter, Kevent},
    extras,
};
use crate::{
    abi::*,
    queue::{Queue, Sink},
    sys::{file::with_descriptor, user::UserAddr},
};
use core::mem::offset_of;
use kernel::prelude::*;

/// An event list, from its next element on.
pub(super) struct EventList<'a> {
    pub(super) queue: &'a Queue,
    pub(super) next: UserAddr,
}

impl Sink for EventList<'_> {
    #[inline(always)]
    fn put(&mut self, event: &Record) -> Result {
        let mut out = Kevent {
            ident: event.id,
            filter: KEVENT_KQUEUE_USER.wrapping_sub(event.user) as i16,
            flags: bsd::flags_of(event.req_flags),
            fflags: 0,
            data: event.ret_data[0].into(),
            udata: event.ext[1],
            ext: [0; 4],
        };
        const RARE: u32 = KEVENT_BYTES_END | KEVENT_BYTES_UNCOUNTED;
        if event.kind != KEVENT_BYTES || event.event & RARE != 0 || !is_ours(event) {
            self.fill_in(event, &mut out);
        }
        if extras::are_in_use(self.queue) {
            out.ext = extras::load(self.queue, [event.id, event.user]);
        }
        self.next.write(&out)?;
        self.next = self.next.plus(size_of::<Kevent>());
        Ok(())
    }
}

#[inline]
fn is_ours(event: &Record) -> bool {
    event.user.wrapping_sub(KEVENT_KQUEUE_USER) < 1 << 15
}

impl EventList<'_> {
    #[inline(never)]
    fn fill_in(&self, event: &Record, out: &mut Kevent) {
        let (bits, [low, high]) = (event.event, event.ret_data);
        let word = (u64::from(high) << 32 | u64::from(low)) as i64;
        match event.kind {
            _ if !is_ours(event) => {
                (out.filter, out.fflags) = (event.kind as i16, bits);
                (out.data, out.udata) = (word, event.user);
                if event.ret_flags & KEVENT_RET_BROKEN != 0 {
                    (out.data, out.flags) = (low.into(), out.flags | ev::ERROR);
                }
            }
            KEVENT_BYTES => {
                if bits & KEVENT_BYTES_END != 0 {
                    (out.flags, out.fflags) = (out.flags | ev::EOF, high);
                }
                if bits & KEVENT_BYTES_UNCOUNTED != 0 {
                    let at_least = u32::from(bits & KEVENT_BYTES_END == 0);
                    out.data = self.ask_count(event).unwrap_or(at_least).into();
                }
            }
            KEVENT_FILE if out.filter == filter::VNODE => out.fflags = bits,
            KEVENT_LIFECYCLE => {
                out.fflags = bits.reverse_bits();
                if bits & KEVENT_LIFECYCLE_EXIT != 0 {
                    out.flags |= ev::EOF | ev::ONESHOT;
                }
            }
            KEVENT_INTERVAL => out.data = high.into(),
            KEVENT_LATCH => (out.fflags, out.data) = (bits, event.ext[0] as i64),
            _ => out.data = word,
        }
    }

    /// The bytes that a terminal has, which it will only write to the user's memory. The place of
    /// the event serves for that.
    fn ask_count(&self, event: &Record) -> Result<u32> {
        if event.event & KEVENT_BYTES_READ == 0 {
            return Err(EINVAL);
        }
        let scratch = self.next.plus(offset_of!(Kevent, data));
        with_descriptor(event.raw_id()[0], |file| file.ask_count(scratch))
    }
}
