// SPDX-License-Identifier: MIT OR Apache-2.0
//! kevent, through the kqueue library's C functions.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::ptr;

use anyhow::{Context, Result, ensure};
use kevent::sys::kevent_kqueue_record as Kevent;

use super::{EVENTS, Trigger, Watcher};
use crate::os::{self, check};

pub struct Kqueue {
    fd: OwnedFd,
    events: Box<[Kevent; EVENTS]>,
}

impl Kqueue {
    pub const EV_ADD: u16 = 0x1;
    pub const EV_DELETE: u16 = 0x2;
    pub const EV_ONESHOT: u16 = 0x10;
    const EV_CLEAR: u16 = 0x20;
    const EVFILT_READ: i16 = -1;
    pub const EVFILT_TIMER: i16 = -7;

    /// Applies changes, and returns the errors or events. It waits for one if `timeout` is `None`.
    #[inline]
    pub fn call(
        &mut self,
        changes: &[Kevent],
        room: usize,
        timeout: Option<&libc::timespec>,
    ) -> Result<&[Kevent]> {
        let (fd, events) = (self.fd.as_raw_fd(), &mut self.events[..room]);
        let timeout = timeout.map_or(ptr::null(), ptr::from_ref);
        let count = os::retry(|| {
            let (list, len) = (changes.as_ptr(), changes.len() as _);
            // SAFETY: `events` is writable for `room` records, and no thread is cancelled.
            check(unsafe {
                kevent_kqueue::kevent(fd, list, len, events.as_mut_ptr(), room as _, timeout)
            })
        })?;
        Ok(&events[..count])
    }

    fn for_sockets(&mut self, flags: u16, fds: &[RawFd]) -> Result<()> {
        let change = |&fd: &RawFd| Kevent {
            ident: fd as u64,
            filter: Self::EVFILT_READ,
            flags,
            ..Default::default()
        };
        let changes: Vec<_> = fds.iter().map(change).collect();
        self.call(&changes, 0, None).map(drop)
    }
}

impl Watcher for Kqueue {
    fn new(trigger: Trigger) -> Result<Self> {
        ensure!(trigger == Trigger::Edge, "only edges are measured");
        // SAFETY: the call returns a new descriptor.
        let fd = unsafe { os::owned(kevent_kqueue::kqueue()) }.context("cannot open a kqueue")?;
        let events = Box::new([Kevent::default(); EVENTS]);
        Ok(Self { fd, events })
    }

    fn add(&mut self, fds: &[RawFd]) -> Result<()> {
        self.for_sockets(Self::EV_ADD | Self::EV_CLEAR, fds)
    }

    fn remove(&mut self, fds: &[RawFd]) -> Result<()> {
        self.for_sockets(Self::EV_DELETE, fds)
    }

    #[inline]
    fn wait(
        &mut self,
        _expected: usize,
        mut handle: impl FnMut(RawFd) -> Result<()>,
    ) -> Result<usize> {
        let events = self.call(&[], EVENTS, None)?;
        for event in events {
            ensure!(event.data == 1, "a wrong byte count");
            handle(event.ident as RawFd)?;
        }
        Ok(events.len())
    }
}
