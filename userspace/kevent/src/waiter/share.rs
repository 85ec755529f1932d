// SPDX-License-Identifier: MIT OR Apache-2.0
//! Sharing a queue's events with other waiters.

use std::sync::atomic::Ordering::Relaxed;
use std::{io, mem};

use super::Waiter;
use crate::Queue;
use crate::process::Process;
use crate::queue::{Notice, Owed};
use crate::sys::*;

/// A waiter's place among the others.
pub(super) struct Seat {
    role: Role,
    /// The most that it fetches at a time.
    batch: usize,
    /// With more workers than this, it fetches one event at a time.
    tolerates: u32,
    process: Process,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It has done nothing yet, and counts as a worker.
    New,
    /// It has only gathered changes.
    Helper,
    Worker,
}

impl Seat {
    pub fn new(queue: &Queue, fixed_batch: Option<usize>) -> Self {
        queue.shared.table.common().workers.fetch_add(1, Relaxed);
        Self {
            role: Role::New,
            batch: fixed_batch.unwrap_or(super::DEFAULT_BATCH),
            tolerates: fixed_batch.map_or(1, |_| u32::MAX),
            process: Process::current(),
        }
    }
}

impl Waiter {
    /// Whether the others should have what this waiter cannot start on now.
    #[inline(always)]
    pub(super) fn must_share(&self) -> bool {
        self.queue.shared.table.common().workers.load(Relaxed) > self.seat.tolerates
    }

    /// How many events to fetch.
    #[inline]
    pub(super) fn appetite(&self) -> usize {
        if self.must_share() {
            1
        } else {
            self.seat.batch
        }
    }

    /// Has it fetch up to `events`, however many other waiters there are.
    pub(crate) fn fix_batch(&mut self, events: usize) {
        self.seat.batch = events.min(self.batch.len());
        self.seat.tolerates = u32::MAX;
    }

    #[inline]
    pub(super) fn note_gathering(&mut self) {
        if self.seat.role == Role::New {
            self.become_a(Role::Helper);
        }
    }

    #[inline]
    pub(super) fn note_working(&mut self) {
        if self.seat.role != Role::Worker {
            self.become_a(Role::Worker);
        }
    }

    #[cold]
    fn become_a(&mut self, role: Role) {
        let was = mem::replace(&mut self.seat.role, role);
        let workers = &self.queue.shared.table.common().workers;
        match (was, role) {
            // A forked child's copy does not count, and must not undo the parent's count.
            _ if self.seat.process != Process::current() => {}
            (Role::Helper, Role::Worker) => _ = workers.fetch_add(1, Relaxed),
            (Role::New | Role::Worker, Role::Helper) => _ = workers.fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    /// Hands over the rest of the batch, but for what may be meant for this thread.
    #[cold]
    pub(super) fn share_batch(&mut self) {
        while let Some(owed) = self.pop_batch() {
            let ukevent {
                type_, req_flags, ..
            } = owed.record;
            if type_ == KEVENT_SIGNAL || req_flags & KEVENT_REQ_MESSAGE_THREAD != 0 {
                self.owed.push_back(owed);
            } else {
                self.hand_over(owed);
            }
        }
        // Should this fail, the changes stay for the next wait, which reports it.
        let _ = self.send_changes();
    }

    /// Sends the gathered changes now. Any waiter can then take the completions of
    /// the sends that this one has started.
    pub fn flush(&mut self) -> io::Result<()> {
        for owed in mem::take(&mut self.sent) {
            self.hand_over(owed);
        }
        self.send_changes()
    }

    fn hand_over(&mut self, owed: Owed) {
        let shared = &*self.queue.shared;
        if Notice::is(&owed.record) {
            let again = Notice::decode(&owed.record).map(Notice::changes);
            self.changes.extend(again.into_iter().flatten());
        } else {
            let notice = shared.handover.give(&shared.table, owed);
            self.changes.extend(notice.changes());
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        // A forked child's copy would repeat what the parent's does.
        if self.seat.process != Process::current() {
            return;
        }
        self.become_a(Role::Helper);
        let _ = self.send_changes();
        while let Some(owed) = self.owed.pop_front().or_else(|| self.pop_batch()) {
            if Notice::is(&owed.record) || self.queue.shared.table.token(owed.record.user).is_some()
            {
                self.hand_over(owed);
            } else {
                self.remove_again(&owed.record);
            }
        }
        let _ = self.flush();
    }
}
