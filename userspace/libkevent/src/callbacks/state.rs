// SPDX-License-Identifier: MIT OR Apache-2.0
//! A loop's traffic with the kernel: gathered changes go in, and events come out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Weak;
use std::{io, iter, mem};

use kevent::sys::*;

use super::watch::{self, Callback, Watch};
use super::watches::is_token;
use crate::events::is_broken;
use crate::pool::Pool;
use crate::{address, changes, queue};

/// Events fetched by one call.
const BATCH: usize = 64;

/// With this many changes gathered, they go in without waiting for a yield.
const MAX_GATHERED: usize = 4096;

/// Stands for the handler of events that belong to no watch of the loop.
const UNHANDLED: u64 = 0;

pub struct State {
    pub queue: OwnedFd,
    pub watches: BTreeMap<u64, Watch>,
    pub by_descriptor: BTreeSet<(u32, u64)>,
    pub of_messages: BTreeSet<u64>,
    pub pools: BTreeMap<u64, Weak<Pool>>,
    pub unhandled: Option<Callback>,
    strays: VecDeque<ukevent>,
    /// The watches with a gathered change, oldest first, and some that have ended since.
    gathered: Vec<u64>,
    removals: Vec<ukevent>,
    /// The watch of each event that this round of handlers has yet to get.
    round: VecDeque<u64>,
    /// The same for the next round. So handlers that make events cannot starve the kernel's.
    next_round: VecDeque<u64>,
    /// What the kernel reads and writes during a call.
    changes: Vec<ukevent>,
    events: Vec<ukevent>,
}

/// One call of a handler.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub callback: Callback,
    pub token: u64,
    pub event: ukevent,
}

impl State {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            queue: queue::open(libc::O_CLOEXEC)?,
            watches: BTreeMap::new(),
            by_descriptor: BTreeSet::new(),
            of_messages: BTreeSet::new(),
            pools: BTreeMap::new(),
            unhandled: None,
            strays: VecDeque::new(),
            gathered: Vec::new(),
            removals: Vec::new(),
            round: VecDeque::new(),
            next_round: VecDeque::new(),
            changes: Vec::new(),
            events: vec![ukevent::default(); BATCH],
        })
    }

    pub fn gather(&mut self, token: u64) {
        if let Some(watch) = self.watches.get_mut(&token) {
            if !mem::replace(&mut watch.gathered, true) {
                self.gathered.push(token);
            }
        }
    }

    pub fn gather_removal(&mut self, record: ukevent) {
        let op = KEVENT_CTL_REMOVE as u8;
        self.removals.push(ukevent { op, ..record });
    }

    /// Keeps the gathered changes few enough for one call.
    pub fn make_room(&mut self) -> io::Result<()> {
        match self.gathered.len() + self.removals.len() {
            ..MAX_GATHERED => Ok(()),
            _ => self.flush(),
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.list_changes();
        if !self.changes.is_empty() {
            let (records, num) = (self.changes.as_mut_ptr(), self.changes.len() as u32);
            // SAFETY: there are `num` records, whose buffers last as long as their watches.
            unsafe { changes::list(self.queue.as_raw_fd(), records, num) }?;
        }
        self.note_changes();
        Ok(())
    }

    fn list_changes(&mut self) {
        let watches = self.gathered.iter().filter_map(|t| self.watches.get(t));
        self.changes.clone_from(&self.removals);
        self.changes
            .extend(watches.filter(|watch| watch.gathered).map(Watch::change));
    }

    /// Reads the results of the changes, and makes events of those that a handler must know.
    fn note_changes(&mut self) {
        self.gathered.clear();
        self.removals.clear();
        for index in 0..self.changes.len() {
            let change = self.changes[index];
            let Some(watch) = self.watches.get_mut(&change.user) else {
                continue;
            };
            watch.gathered = false;
            let event = if is_broken(&change) {
                watch.report(0, KEVENT_RET_BROKEN, change.ret_data)
            } else if change.type_ == KEVENT_SEND_ALL && change.ret_flags & KEVENT_RET_DONE != 0 {
                watch.report(KEVENT_SEND_DONE, 0, [change.ret_data[1], 0])
            } else {
                watch.added = true;
                continue;
            };
            self.accept(event);
        }
    }

    /// The arguments of the next wait, which point into `self`.
    #[inline(never)]
    pub fn begin_wait(&mut self, deadline: u64) -> kevent_get_args {
        self.list_changes();
        // A send that finishes at once makes no event, so nothing would end the sleep.
        let sends = self.changes.iter().any(|c| c.type_ == KEVENT_SEND_ALL);
        kevent_get_args {
            min_nr: (self.next_round.is_empty() && !sends).into(),
            max_nr: BATCH as u32,
            timeout: deadline,
            events: address(self.events.as_mut_ptr()),
            flags: KEVENT_WAIT_ABSTIME | KEVENT_WAIT_BLOCK,
            nr_changes: self.changes.len() as u32,
            changes: address(self.changes.as_mut_ptr()),
            ..Default::default()
        }
    }

    /// Takes in what the wait did, and starts a round.
    #[inline(never)]
    pub fn end_wait(&mut self, args: &kevent_get_args, count: usize) {
        if args.nr_changes == 0 {
            self.note_changes();
        }
        for index in 0..count {
            let event = self.events[index];
            if let Some(watch) = self.watches.get_mut(&event.user) {
                watch.added &= !watch::ends_watch(&event);
                self.accept(event);
            } else if !is_token(event.user) {
                self.strays.push_back(event);
                self.next_round.push_back(UNHANDLED);
            } else if matches!(event.type_, KEVENT_RECV | KEVENT_SEND) {
                // It could not be removed until its completion had been delivered.
                self.gather_removal(event);
            }
        }
        mem::swap(&mut self.round, &mut self.next_round);
    }

    /// Keeps an event for the next round.
    pub fn accept(&mut self, event: ukevent) {
        let Some(watch) = self.watches.get_mut(&event.user) else {
            return;
        };
        if watch.dropping || watch.has_failed() {
            return watch.discard(&event);
        }
        if watch.inbox.capacity() == 0 {
            watch.inbox.reserve_exact(1);
        }
        let was_due = watch.is_due();
        watch.inbox.push_back(event);
        match was_due {
            true => self.next_round.push_back(event.user),
            false => self.release(event.user),
        }
    }

    /// Gives each event of a watch that has become due a place in the next round.
    pub fn release(&mut self, token: u64) {
        if let Some(watch) = self.watches.get(&token).filter(|watch| watch.is_due()) {
            self.next_round
                .extend(iter::repeat_n(token, watch.inbox.len()));
        }
    }

    pub fn has_events(&self) -> bool {
        !(self.round.is_empty() && self.next_round.is_empty())
    }

    /// The next call of this round. If it is its watch's last, the watch ends first.
    #[inline(never)]
    pub fn next_delivery(&mut self) -> Option<Delivery> {
        loop {
            let token = self.round.pop_front()?;
            let (event, callback, last) = match self.watches.get_mut(&token) {
                Some(watch) if watch.is_due() => {
                    let event = watch.inbox.pop_front();
                    let failed = event.as_ref().is_some_and(is_broken);
                    let last = watch.inbox.is_empty() && (failed || !watch.added);
                    (event, Some(watch.callback), last)
                }
                None if token == UNHANDLED => (self.strays.pop_front(), self.unhandled, false),
                _ => continue,
            };
            if last {
                let _ = self.ignore(token);
            }
            if let (Some(event), Some(callback)) = (event, callback) {
                return Some(Delivery {
                    callback,
                    token,
                    event,
                });
            }
        }
    }
}
