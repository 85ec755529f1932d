// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a reactor and its connections share, and their calls on the kernel.
//!
//! The kernel touches the pool and the payloads only during a call on `queue`, which
//! nothing outside this module can reach. So they are safe for as long as `State` has them.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::rc::Rc;
use std::time::Duration;
use std::{io, slice};

use super::Payload;
use super::pool::Pool;
use super::send::{Backlog, Report};
use crate::process::Process;
use crate::raw;
use crate::sys::*;

/// The most changes that one call carries.
const MAX_RECORDS: usize = 65_536;

/// A timeout as the kernel takes it, where 0 is none.
pub(super) fn nanos(timeout: Option<Duration>) -> u64 {
    timeout.map_or(0, |timeout| timeout.as_nanos().clamp(1, 1 << 62) as u64)
}

/// One connection, from its addition until it is dropped and its last send is over.
#[derive(Default)]
pub(super) struct Slot {
    pub token: u64,
    pub idle_timeout: u64,
    /// Changes when the connection is dropped.
    pub generation: u32,
    pub fd: RawFd,
    /// The send that is gathered, or that the kernel has.
    pub sending: Option<Payload>,
    pub backlog: Option<Box<Backlog>>,
    pub paused: bool,
    pub refuses_sends: bool,
}

pub(super) struct State {
    /// Gone with the reactor.
    queue: Option<OwnedFd>,
    pub process: Process,
    pub pool: Rc<Pool>,
    pub slots: Vec<Slot>,
    pub free: Vec<u32>,
    pub changes: Vec<ukevent>,
    /// Whether a gathered send has another behind it.
    pub more_to_send: bool,
    /// How many sends the kernel has.
    pub waiting: usize,
    /// Those to take back, unless the same call has fetched their end, and whether they go on.
    pub recalls: Vec<(u32, io::Result<()>)>,
    pub reports: VecDeque<Report>,
    pub send_timeout: u64,
}

impl State {
    pub fn new(queue: OwnedFd, pool: Rc<Pool>, send_timeout: u64) -> io::Result<Self> {
        let state = Self {
            queue: Some(queue),
            process: Process::current(),
            pool,
            slots: Vec::new(),
            free: Vec::new(),
            changes: Vec::new(),
            more_to_send: false,
            waiting: 0,
            recalls: Vec::new(),
            reports: VecDeque::new(),
            send_timeout,
        };
        state.apply(KEVENT_CTL_ADD, state.pool.record())?;
        Ok(state)
    }

    /// The queue, unless the reactor is gone or another process's.
    #[inline]
    pub fn queue(&self) -> io::Result<BorrowedFd<'_>> {
        usable(&self.queue, self.process)
    }

    /// Makes a change at once, and gives its `ret_data`. It must lend no memory but the pool.
    pub fn apply(&self, op: u32, mut record: ukevent) -> io::Result<[u32; 2]> {
        // SAFETY: no call on the queue outlasts `self`, which keeps the pool.
        unsafe { raw::ctl(self.queue()?, op, slice::from_mut(&mut record)) }?;
        raw::error(&record).map_or(Ok(record.ret_data), Err)
    }

    /// Sends changes, and fetches events. It sleeps only if there is no change: what
    /// becomes of a send has to be acted on, and may free the buffer that an event needs.
    pub fn call(&mut self, events: &mut [ukevent], timeout: u64) -> io::Result<usize> {
        let queue = usable(&self.queue, self.process)?;
        let count = self.changes.len().min(MAX_RECORDS);
        let least = u32::from(count == 0 && !events.is_empty());
        let mut call = raw::Call {
            changes: &mut self.changes[..count],
            timeout,
            ..Default::default()
        };
        // SAFETY: `self` keeps the pool, and a slot keeps its payload until the kernel has
        // said that the send is over, or has removed it.
        let result = unsafe { raw::get_events(queue, least, events, &mut call) };
        if call.changes.is_empty() {
            self.settle(count);
        }
        if self.waiting > 0 {
            self.note_sends(&events[..*result.as_ref().unwrap_or(&0)]);
        }
        match result {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
            result => result,
        }
    }

    /// Makes calls until every send is over or waits for room.
    pub fn flush(&mut self) -> io::Result<()> {
        self.queue()?;
        while !self.changes.is_empty() {
            self.call(&mut [], 0)?;
        }
        self.more_to_send = false;
        Ok(())
    }

    /// The slot of the connection that a receive's `user` names, unless that was dropped.
    #[inline]
    pub fn live(&self, key: u64) -> Option<&Slot> {
        let slot = self.slots.get(key as u32 as usize)?;
        (slot.generation == (key >> 32) as u32).then_some(slot)
    }

    /// The record of a connection's receive.
    pub fn receive(&self, index: u32) -> ukevent {
        let slot = &self.slots[index as usize];
        ukevent {
            id: kevent_id::new(slot.fd as u32),
            type_: KEVENT_RECV_POOLED,
            req_flags: if slot.paused { KEVENT_REQ_DISABLED } else { 0 },
            user: (u64::from(slot.generation) << 32) | u64::from(index),
            ext: [slot.idle_timeout, 0],
            ..Default::default()
        }
    }

    /// Starts receiving on a socket, and returns the number of its slot.
    pub fn add(&mut self, socket: &OwnedFd, token: u64, idle_timeout: u64) -> io::Result<u32> {
        let index = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            self.slots.len() as u32 - 1
        });
        let slot = &mut self.slots[index as usize];
        *slot = Slot {
            token,
            idle_timeout,
            generation: slot.generation,
            fd: socket.as_raw_fd(),
            ..Default::default()
        };
        self.apply(KEVENT_CTL_ADD, self.receive(index))
            .inspect_err(|_| self.free.push(index))?;
        Ok(index)
    }

    /// Changes the options of a receive, unless the kernel refuses.
    pub fn modify(&mut self, index: u32, change: impl FnOnce(&mut Slot)) -> io::Result<()> {
        let slot = &mut self.slots[index as usize];
        let before = (slot.paused, slot.idle_timeout);
        change(slot);
        let result = self.apply(KEVENT_CTL_MODIFY, self.receive(index));
        if result.is_err() {
            let slot = &mut self.slots[index as usize];
            (slot.paused, slot.idle_timeout) = before;
        }
        result.map(drop)
    }

    /// Ends a connection. Its socket closes now, or after its last send.
    pub fn remove(&mut self, index: u32, socket: OwnedFd) {
        if self.queue().is_err() {
            return;
        }
        self.changes.push(ukevent {
            op: KEVENT_CTL_REMOVE as u8,
            ..self.receive(index)
        });
        let slot = &mut self.slots[index as usize];
        slot.generation = slot.generation.wrapping_add(1);
        match slot.sending {
            Some(_) => slot.backlog.get_or_insert_default().socket = Some(socket),
            None => self.free.push(index),
        }
    }

    /// Closes the queue, after which the kernel has no use for any payload.
    pub fn close(&mut self) {
        self.queue = None;
        self.changes = Vec::new();
        for slot in &mut self.slots {
            (slot.sending, slot.backlog, slot.refuses_sends) = (None, None, true);
        }
    }
}

#[inline]
fn usable(queue: &Option<OwnedFd>, process: Process) -> io::Result<BorrowedFd<'_>> {
    match queue {
        Some(queue) if process == Process::current() => Ok(queue.as_fd()),
        _ => Err(unusable(queue.is_some())),
    }
}

#[cold]
fn unusable(forked: bool) -> io::Error {
    if forked {
        let why = "the reactor belongs to the parent process; open another after `fork`";
        io::Error::new(io::ErrorKind::Unsupported, why)
    } else {
        io::Error::new(io::ErrorKind::BrokenPipe, "the reactor is closed")
    }
}
