// SPDX-License-Identifier: MIT OR Apache-2.0
//! Clearing away the watches of closed files, of which the kernel says nothing.

use std::io;
use std::os::fd::AsFd;

use super::{Shared, broke_with};
use crate::sys::*;
use crate::{WatchId, raw};

/// Added to a descriptor in the table, by the first sweep to find its file closed.
const FOUND_CLOSED: u32 = 1 << 31;

impl Shared {
    /// Ends a watch if its file has closed. Returns whether it is still live.
    pub fn is_alive(&self, id: WatchId) -> io::Result<bool> {
        let watch = id.descriptor().map(|fd| (id.key, fd));
        self.end_closed(watch.into_iter(), |_, _| true)?;
        Ok(self.table.token(id.key).is_some())
    }

    /// Ends the watches that were left behind when their files closed.
    ///
    /// A waiter may still hold an event of one, such as the end of a last send. So
    /// while the table can grow, a watch is only marked, and the next sweep ends it.
    #[cold]
    pub(super) fn sweep(&self) -> io::Result<()> {
        let mut spared = 0;
        let released = self.end_closed(self.table.descriptors(), |key, fd| {
            let is_due = fd & FOUND_CLOSED != 0 || self.table.is_used_up();
            if !is_due {
                self.table.set_descriptor(key, fd | FOUND_CLOSED);
                spared += 1;
            }
            is_due
        })?;
        self.table.note_sweep(released, spared);
        Ok(())
    }

    /// Of these keys and descriptors, ends those whose files have closed and that
    /// `is_due` picks. Returns how many.
    ///
    /// A POST without a type is a harmless question: `EINVAL` if the watch lives,
    /// since it cannot be posted to, and `ENOENT` if it is gone or its file has closed.
    fn end_closed(
        &self,
        mut watches: impl Iterator<Item = (u64, u32)>,
        mut is_due: impl FnMut(u64, u32) -> bool,
    ) -> io::Result<usize> {
        let mut batch = [ukevent::default(); 64];
        let mut descriptors = [0; 64];
        let mut released = 0;
        loop {
            let mut asked = 0;
            for (user, fd) in watches.by_ref().take(batch.len()) {
                let id = kevent_id::new(fd & !FOUND_CLOSED);
                batch[asked] = ukevent {
                    id,
                    user,
                    ..Default::default()
                };
                descriptors[asked] = fd;
                asked += 1;
            }
            if asked == 0 {
                return Ok(released);
            }
            // SAFETY: a POST lends nothing.
            unsafe { raw::ctl(self.fd.as_fd(), KEVENT_CTL_POST, &mut batch[..asked]) }?;
            let mut closed = 0;
            for index in 0..asked {
                let answer = batch[index];
                if broke_with(&answer, libc::ENOENT) && is_due(answer.user, descriptors[index]) {
                    self.transfers.forget(answer.id, answer.user, None);
                    self.table.discard(answer.user);
                    batch[closed] = answer;
                    closed += 1;
                }
            }
            if closed > 0 {
                // The kernel would keep their memory until the user reached its limit.
                // SAFETY: a REMOVE lends nothing.
                unsafe { raw::ctl(self.fd.as_fd(), KEVENT_CTL_REMOVE, &mut batch[..closed]) }?;
            }
            released += closed;
        }
    }
}
