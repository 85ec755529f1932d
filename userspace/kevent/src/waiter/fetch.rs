// SPDX-License-Identifier: MIT OR Apache-2.0
//! Filling a waiter's batch, from the ring or by a system call.

use std::time::Duration;
use std::{io, mem};

use super::{MAX_RECORDS, Waiter};
use crate::queue::Outcome;
use crate::sys::*;
use crate::{Event, raw, timer};

impl Waiter {
    /// The rest of [`wait`](Self::wait), which is not worth inlining.
    pub(super) fn wait_forever(&mut self) -> io::Result<Event> {
        match self.take_completion() {
            Some(event) => Ok(event),
            None => self.wait_for_any(),
        }
    }

    #[inline(never)]
    fn wait_for_any(&mut self) -> io::Result<Event> {
        loop {
            if let Some(event) = self.wait_for(|| None)? {
                return Ok(event);
            }
        }
    }

    /// `time_left` is asked before each call, and gives `None` for no limit.
    #[inline]
    pub(super) fn wait_for(
        &mut self,
        mut time_left: impl FnMut() -> Option<Duration>,
    ) -> io::Result<Option<Event>> {
        self.note_working();
        let mut expired = false;
        loop {
            if let Some(event) = self.take() {
                return Ok(Some(event));
            }
            if self.queue.is_shut_down() {
                return Err(self.stop());
            }
            // An eager ring that never runs dry must not hold up everything else.
            if self.streak >= self.batch.len() && self.needs_wait() {
                self.call(self.batch.len(), Some(Duration::ZERO))?;
            } else if self.claim() {
            } else if expired && !self.has_unsent() {
                return Ok(None);
            } else {
                let timeout = time_left();
                let most = match self.queue.ring() {
                    Some(_) => self.batch.len(),
                    None => self.appetite(),
                };
                let fetched = self.call(most, timeout)?;
                expired = fetched == 0 && timeout.is_some() && time_left() == Some(Duration::ZERO);
            }
        }
    }

    pub(super) fn take_or_claim(&mut self) -> Option<Event> {
        self.note_working();
        loop {
            let event = self.take();
            if event.is_some() || self.queue.is_shut_down() || !self.claim() {
                return event;
            }
        }
    }

    /// Fills the batch, which must be used up, with one claim on the ring. Returns
    /// whether there was anything to claim.
    #[inline]
    fn claim(&mut self) -> bool {
        let Some(ring) = self.queue.ring() else {
            return false;
        };
        let mut most = self.appetite();
        // A completion is not taken along with other events: in the ring, its data
        // outlasts a waiter that is forgotten or never asked again.
        if most > 1 && self.queue.shared.transfers.are_used() {
            match ring.run_length(most, |type_| matches!(type_, KEVENT_RECV | KEVENT_SEND)) {
                0 => {}
                others => most = others,
            }
        }
        let claimed = ring.pop_into(&mut self.batch[..most]);
        self.refilled(claimed);
        self.streak = self.streak.saturating_add(self.end);
        self.end > 0
    }

    /// Passes the word on to the next waiter, and returns the error of a queue that is shut down.
    #[cold]
    fn stop(&mut self) -> io::Error {
        let passed_on = self.queue.wake_one_to_stop().and(self.send_changes());
        passed_on.err().unwrap_or_else(|| {
            io::Error::new(io::ErrorKind::BrokenPipe, "the queue has been shut down")
        })
    }

    pub(super) fn send_changes(&mut self) -> io::Result<()> {
        while !self.changes.is_empty() {
            self.call(0, Some(Duration::ZERO))?;
        }
        Ok(())
    }

    /// Sends changes and fetches up to `most` events, which must be none unless the
    /// batch is used up. Returns how many there now are to take.
    fn call(&mut self, most: usize, timeout: Option<Duration>) -> io::Result<usize> {
        // A signal's twin follows only once the kernel has answered, which cannot wait for a sleep.
        if most > 0 && self.changes.iter().any(|it| it.type_ == KEVENT_SIGNAL) {
            self.send_changes()?;
        }
        let shared = &*self.queue.shared;
        self.changes.retain_mut(|change| shared.admit(change));
        if most > 0 {
            if self.owed.is_empty() {
                mem::swap(&mut self.owed, &mut self.sent);
            } else {
                self.owed.append(&mut self.sent);
            }
            self.streak = 0;
        }
        let sending = self.changes.len().min(MAX_RECORDS);
        let timeout = match timeout {
            _ if sending < self.changes.len() || !self.owed.is_empty() => 0,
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
            unsafe { raw::get_events(fd, least, &mut self.batch[..most], &mut call) }
        };
        if call.changes.is_empty() && sending > 0 {
            self.settle(sending);
        }
        if most > 0 && self.queue.ring().is_none() {
            self.refilled(*result.as_ref().unwrap_or(&0));
        }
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

    /// Takes the first `answered` changes off the list, but for those to be tried again.
    fn settle(&mut self, answered: usize) {
        let mut kept = 0;
        for index in 0..answered {
            match self.queue.shared.settle(&self.changes[index]) {
                Outcome::Done => {}
                Outcome::Refused => self.refuse(self.changes[index]),
                Outcome::Retry(other) => {
                    // Of several changes to one watch, the last says it all.
                    let earlier = self.changes[..kept]
                        .iter()
                        .position(|it| it.user == other.user);
                    self.changes[earlier.unwrap_or(kept)] = other;
                    kept += usize::from(earlier.is_none());
                }
            }
        }
        self.changes.drain(kept..answered);
    }
}
