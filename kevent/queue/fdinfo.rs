// SPDX-License-Identifier: GPL-2.0

//! `/proc/PID/fdinfo`.

use super::{Queue, RingMode, Watch};
use crate::sys::task;
use core::sync::atomic::Ordering;
use kernel::{prelude::*, seq_file::SeqFile, seq_print};

impl Queue {
    /// `is_full` says that the buffer has overflowed, and the caller will come back with more.
    pub(crate) fn describe(&self, out: &SeqFile, is_full: &dyn Fn() -> bool) -> Result {
        let table = self.table(0)?;
        let (pending, calls, wakeups, delivered, ring) = self.lock(|state| {
            let ring = state.ring.as_ref();
            (
                self.pending(),
                state.calls + self.calls.load(Ordering::Relaxed),
                state.waiters.wakeups,
                state.unrecorded + state.fill().written,
                ring.map(|ring| (ring.slots(), ring.fill().written, ring.claimed())),
            )
        });
        let dead = self.dead.get() as usize;
        seq_print!(
            out,
            "kevent-watches:\t{}\n",
            table.len().saturating_sub(dead)
        );
        seq_print!(out, "kevent-pending:\t{}\n", pending);
        seq_print!(out, "kevent-waiters:\t{}\n", self.sleeping());
        seq_print!(out, "kevent-calls:\t{}\n", calls);
        seq_print!(out, "kevent-wakeups:\t{}\n", wakeups);
        seq_print!(out, "kevent-delivered:\t{}\n", delivered);
        if let Some((num, kidx, uidx)) = ring {
            let eager = u8::from(self.ring_is(RingMode::Eager));
            seq_print!(
                out,
                "kevent-ring:\tnum:{} kidx:{} uidx:{} eager:{}\n",
                num,
                kidx,
                uidx,
                eager
            );
        }
        for watch in table.iter().take_while(|_| !is_full()) {
            if !watch.is_dead() {
                watch.show(out);
            }
            task::yield_or_die()?;
        }
        Ok(())
    }
}

impl Watch {
    fn show(&self, out: &SeqFile) {
        let state = if self.is_finished() {
            "closed"
        } else if !self.is_enabled() {
            "disabled"
        } else if self.is_pending() {
            "pending"
        } else {
            "idle"
        };
        seq_print!(
            out,
            "watch: type:{} id:{:x} user:{:x} event:{:x} flags:{:x} priority:{} group:{} state:{}\n",
            self.kind(),
            self.id(),
            self.name()[1],
            self.event(),
            self.req_flags.get(),
            self.class().priority(),
            self.class().group(),
            state,
        );
    }
}
