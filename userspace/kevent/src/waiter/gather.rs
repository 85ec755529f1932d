// SPDX-License-Identifier: MIT OR Apache-2.0
//! The changes that a waiter gathers.

use std::io;

use super::Waiter;
use crate::sys::*;
use crate::{Readiness, Watch, WatchId};

/// Changes that cost no system call of their own.
///
/// They are sent in order with the next wait that has to ask the kernel for
/// events, or by [`flush`](Self::flush). One that the kernel refuses comes back
/// as a [`Kind::Failed`](crate::Kind::Failed) event of its watch. The methods of
/// the same names on [`Queue`](crate::Queue) say what each does.
///
/// A watch ends up as the last change asked of it says, whichever is sent first: a
/// gathered change gives way to a later one by the queue or by another waiter.
///
/// A timer that [reports a set clock](crate::Timer::reporting_clock_set) is started at
/// once, or it would miss a setting before the next wait.
///
/// ```standalone_crate
/// use kevent::{Queue, Timer, Watch};
/// use std::time::Duration;
///
/// let mut waiter = Queue::new()?.waiter();
/// let slow = waiter.add(Watch::timer(Timer::after(Duration::from_secs(60))), 1)?;
/// waiter.modify(slow, Watch::timer(Timer::after(Duration::from_millis(1))))?;
/// // One system call adds the timer, changes it and waits for it.
/// assert_eq!(waiter.wait()?.watch, slow);
/// # Ok::<(), std::io::Error>(())
/// ```
impl Waiter {
    /// Adds a watch.
    ///
    /// Only timer and user watches are gathered; until one is sent, post to it with
    /// this waiter alone. Any other is added at once, behind what was gathered before:
    /// a descriptor's number might name another file by the next wait, and for the
    /// rest it matters when they are added. The refusal of a socket or poll watch
    /// is an event all the same.
    #[inline]
    pub fn add(&mut self, watch: Watch<'_>, token: u64) -> io::Result<WatchId> {
        self.note_gathering();
        let record = watch.record();
        let has_descriptor = matches!(record.type_, KEVENT_SOCKET | KEVENT_POLL);
        if !has_descriptor && !matches!(record.type_, KEVENT_TIMER | KEVENT_USER) {
            self.send_changes()?;
            return self.queue.add(watch, token);
        }
        let (id, change) = self.queue.shared.addition(record, token)?;
        self.changes.push(change);
        if has_descriptor || hears_clock(&change) {
            self.send_changes().inspect_err(|_| {
                self.changes.retain(|change| change.user != id.key);
                self.queue.shared.table.discard(id.key);
            })?;
        }
        Ok(id)
    }

    /// Changes a watch's options.
    #[inline]
    pub fn modify(&mut self, id: WatchId, watch: Watch<'_>) -> io::Result<()> {
        self.reconfigure(self.queue.shared.modification(id, watch)?)
    }

    /// Enables a watch with the options that it has.
    #[inline]
    pub fn rearm(&mut self, id: WatchId) -> io::Result<()> {
        self.reconfigure(self.queue.shared.switch(id, true)?)
    }

    /// Disables a watch, and keeps its options.
    pub fn pause(&mut self, id: WatchId) -> io::Result<()> {
        self.gather([self.queue.shared.switch(id, false)?]);
        Ok(())
    }

    /// Enables a watch that is paused.
    pub fn resume(&mut self, id: WatchId) -> io::Result<()> {
        let change = self.queue.shared.resumption(id)?;
        change.map_or(Ok(()), |change| self.reconfigure(change))
    }

    /// Removes a watch. Its events stop at once, for every waiter.
    #[inline]
    pub fn remove(&mut self, id: WatchId) -> io::Result<()> {
        let notice = self.queue.shared.removal_notice(id);
        self.remove_unannounced(id)?;
        if let Some(notice) = notice {
            self.gather(notice.changes());
        }
        Ok(())
    }

    /// Removes a watch without telling a dispatcher.
    #[inline]
    pub(crate) fn remove_unannounced(&mut self, id: WatchId) -> io::Result<()> {
        self.gather(self.queue.shared.removal(id)?);
        Ok(())
    }

    /// Triggers a user event.
    #[inline]
    pub fn post(&mut self, id: WatchId, bits: u32, data: u64) -> io::Result<()> {
        self.gather([self.queue.shared.post(id, bits, data)?]);
        Ok(())
    }

    /// Replaces a handle's readiness.
    pub fn set_readiness(
        &mut self,
        id: WatchId,
        readiness: impl Into<Readiness>,
    ) -> io::Result<()> {
        self.gather([self.queue.shared.readiness(id, readiness.into())?]);
        Ok(())
    }

    #[inline]
    fn reconfigure(&mut self, change: ukevent) -> io::Result<()> {
        self.gather([change]);
        if hears_clock(&change) {
            self.send_changes()?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn gather(&mut self, changes: impl IntoIterator<Item = ukevent>) {
        self.note_gathering();
        self.changes.extend(changes);
    }
}

#[inline]
fn hears_clock(change: &ukevent) -> bool {
    change.req_flags & KEVENT_REQ_TIMER_CLOCK_SET != 0 && change.type_ == KEVENT_TIMER
}
