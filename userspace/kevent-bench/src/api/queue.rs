// SPDX-License-Identifier: MIT OR Apache-2.0
//! kevent, through the crate's raw layer.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use kevent::raw::{self, Call, Ring};
use kevent::sys::*;

use super::{EVENTS, Trigger, Watcher};
use crate::os;

/// A record that names a watch, with all else zero.
#[inline]
pub fn record(type_: u32, id: u64) -> ukevent {
    ukevent {
        id: kevent_id::from_u64(id),
        type_,
        ..Default::default()
    }
}

/// A queue whose events come from GET_EVENTS.
pub struct Queue {
    fd: OwnedFd,
    trigger: Trigger,
    events: Box<[ukevent; EVENTS]>,
    /// Socket watches that differ in their `id` alone.
    changes: Box<[ukevent; EVENTS]>,
    /// How many of `changes` go in with the next wait.
    to_rearm: usize,
}

impl Queue {
    pub fn open() -> Result<Self> {
        Self::new(Trigger::Edge)
    }

    #[inline]
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    /// Applies `cmd` to records that lend no buffer. None may break.
    #[inline]
    pub fn control(&self, cmd: u32, records: &mut [ukevent]) -> Result<()> {
        control(self.fd(), cmd, records)
    }

    /// GET_EVENTS, with changes of which none may break.
    ///
    /// # Safety
    ///
    /// As for [`raw::get_events`].
    #[inline]
    pub unsafe fn exchange(
        queue: BorrowedFd<'_>,
        changes: &mut [ukevent],
        min_nr: u32,
        events: &mut [ukevent],
        timeout: u64,
    ) -> Result<usize> {
        let mut call = Call {
            changes: &mut *changes,
            timeout,
            ..Call::default()
        };
        // SAFETY: the caller's promise.
        let count = os::retry(|| unsafe { raw::get_events(queue, min_nr, events, &mut call) })?;
        if call.nr_broken != 0 {
            first_error(changes)?;
        }
        Ok(count)
    }

    fn for_sockets(&mut self, cmd: u32, fds: &[RawFd]) -> Result<()> {
        for fds in fds.chunks(EVENTS) {
            let changes = &mut self.changes[..fds.len()];
            for (change, &fd) in changes.iter_mut().zip(fds) {
                change.id = kevent_id::new(fd as u32);
            }
            control(self.fd.as_fd(), cmd, changes)?;
        }
        Ok(())
    }
}

#[inline]
fn control(queue: BorrowedFd<'_>, cmd: u32, records: &mut [ukevent]) -> Result<()> {
    // SAFETY: RECV and SEND records go through `exchange` only.
    match unsafe { raw::ctl(queue, cmd, records) }? {
        0 => Ok(()),
        _ => first_error(records),
    }
}

#[cold]
fn first_error(records: &[ukevent]) -> Result<()> {
    let error = records.iter().find_map(raw::error);
    Err(error.context("a record broke without saying so")?).context("a change broke")
}

impl Watcher for Queue {
    fn new(trigger: Trigger) -> Result<Self> {
        let watch = ukevent {
            op: KEVENT_CTL_MODIFY as u8,
            event: KEVENT_SOCKET_RECV,
            req_flags: match trigger {
                Trigger::Edge => KEVENT_REQ_ET,
                Trigger::Level => 0,
                Trigger::Rearm => KEVENT_REQ_DISPATCH,
            },
            ..record(KEVENT_SOCKET, 0)
        };
        Ok(Self {
            fd: raw::open(libc::O_CLOEXEC).context("cannot open /dev/kevent")?,
            trigger,
            events: Box::new([ukevent::default(); EVENTS]),
            changes: Box::new([watch; EVENTS]),
            to_rearm: 0,
        })
    }

    fn add(&mut self, fds: &[RawFd]) -> Result<()> {
        self.for_sockets(KEVENT_CTL_ADD, fds)
    }

    fn remove(&mut self, fds: &[RawFd]) -> Result<()> {
        self.for_sockets(KEVENT_CTL_REMOVE, fds)
    }

    #[inline]
    fn wait(
        &mut self,
        _expected: usize,
        mut handle: impl FnMut(RawFd) -> Result<()>,
    ) -> Result<usize> {
        let (changes, events) = (&mut self.changes[..self.to_rearm], &mut *self.events);
        // SAFETY: socket watches lend no buffer.
        let count =
            unsafe { Self::exchange(self.fd.as_fd(), changes, 1, events, KEVENT_TIMEOUT_FOREVER) }?;
        for event in &events[..count] {
            handle(event.id.raw[0] as RawFd)?;
        }
        if self.trigger == Trigger::Rearm {
            for (change, event) in self.changes.iter_mut().zip(&events[..count]) {
                change.id = event.id;
            }
            self.to_rearm = count;
        }
        Ok(count)
    }
}

/// A queue whose events come from an eager ring.
pub struct EagerQueue {
    pub queue: Queue,
    pub ring: Ring,
}

impl Watcher for EagerQueue {
    fn new(trigger: Trigger) -> Result<Self> {
        let queue = Queue::new(trigger)?;
        let ring = Ring::new(queue.fd(), EVENTS as u32, KEVENT_RING_EAGER)?;
        Ok(Self { queue, ring })
    }

    fn add(&mut self, fds: &[RawFd]) -> Result<()> {
        self.queue.add(fds)
    }

    fn remove(&mut self, fds: &[RawFd]) -> Result<()> {
        self.queue.remove(fds)
    }

    #[inline]
    fn wait(
        &mut self,
        _expected: usize,
        mut handle: impl FnMut(RawFd) -> Result<()>,
    ) -> Result<usize> {
        if self.ring.is_empty() {
            // SAFETY: the call has no changes, and no watch here lends a buffer.
            os::retry(|| unsafe {
                raw::wait(self.queue.fd(), EVENTS as u32, &mut Call::default())
            })?;
        }
        let count = self.ring.pop_into(&mut *self.queue.events);
        for event in &self.queue.events[..count] {
            handle(event.id.raw[0] as RawFd)?;
        }
        Ok(count)
    }
}
