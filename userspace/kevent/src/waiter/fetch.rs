// SPDX-License-Identifier: MIT OR Apache-2.0
//! A waiter's system calls.

use std::io;
use std::time::Duration;

use super::{MAX_RECORDS, Unseen, Waiter};
use crate::sys::*;
use crate::{Event, raw, timer};

impl Waiter {
    /// Sends the gathered changes now.
    pub fn flush(&mut self) -> io::Result<()> {
        while !self.changes.is_empty() {
            self.call(0, Some(Duration::ZERO))?;
        }
        Ok(())
    }

    /// `time_left` is asked before each call, and gives `None` for no limit.
    #[inline]
    pub(super) fn wait_for(
        &mut self,
        mut time_left: impl FnMut() -> Option<Duration>,
    ) -> io::Result<Option<Event>> {
        // An eager ring that never runs dry must not hold up everything else.
        if self.streak >= self.batch_size {
            self.streak = 0;
            if self.needs_wait() {
                self.call(self.batch_size, Some(Duration::ZERO))?;
            }
        }
        let mut expired = false;
        loop {
            let event = self.try_next();
            if event.is_some() || (expired && self.changes.is_empty()) {
                return Ok(event);
            }
            let timeout = time_left();
            let fetched = self.call(self.batch_size, timeout)?;
            expired = fetched == 0 && timeout.is_some() && time_left() == Some(Duration::ZERO);
        }
    }

    /// Sends changes and fetches up to `most` events; without a ring, that must be
    /// none unless the batch is used up. Returns how many there now are to take.
    fn call(&mut self, most: usize, timeout: Option<Duration>) -> io::Result<usize> {
        let sending = self.changes.len().min(MAX_RECORDS);
        let timeout = match timeout {
            _ if sending < self.changes.len() => 0,
            Some(timeout) => timer::nanos(timeout),
            None => KEVENT_TIMEOUT_FOREVER,
        };
        let mut call = raw::Call {
            changes: &mut self.changes[..sending],
            timeout,
            flags: KEVENT_WAIT_BLOCK,
            sigmask: self.sigmask.filter(|_| most > 0),
            ..Default::default()
        };
        let fd = self.queue.fd();
        let result = if self.queue.ring().is_some() {
            // SAFETY: `Transfers` keeps each buffer until the kernel has given it up.
            unsafe { raw::wait(fd, most as u32, &mut call) }
        } else {
            let least = self.min_batch.min(most as u32);
            // SAFETY: as above.
            let result = unsafe { raw::get_events(fd, least, &mut self.batch[..most], &mut call) };
            if let Ok(fetched @ 1..) = result {
                (self.next, self.end) = (0, fetched);
            }
            result
        };
        if call.changes.is_empty() && sending > 0 {
            let shared = &*self.queue.shared;
            let refused = self
                .changes
                .drain(..sending)
                .filter(|change| shared.settle(change));
            // A refused removal has no live watch to report to.
            let refused = refused.filter(|change| u32::from(change.op) != KEVENT_CTL_REMOVE);
            self.unseen.extend(refused.map(Unseen::Refusal));
        }
        self.streak = 0;
        match result {
            Err(error)
                if error.kind() == io::ErrorKind::Interrupted
                    && (self.sigmask.is_none() || most == 0) =>
            {
                Ok(0)
            }
            result => result,
        }
    }
}
