// SPDX-License-Identifier: MIT OR Apache-2.0
//! epoll.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use anyhow::Result;
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, c_int, epoll_event};

use super::{EVENTS, Trigger, Watcher};
use crate::os::{self, check};

pub struct Epoll {
    fd: OwnedFd,
    trigger: Trigger,
}

impl Epoll {
    #[inline]
    pub fn control(&self, op: c_int, fd: RawFd, data: u64) -> Result<()> {
        let mode = match self.trigger {
            Trigger::Edge => libc::EPOLLET,
            Trigger::Level => 0,
            Trigger::Rearm => libc::EPOLLONESHOT,
        };
        let mut event = epoll_event {
            events: (libc::EPOLLIN | mode) as u32,
            u64: data,
        };
        // SAFETY: `event` is readable.
        check(unsafe { libc::epoll_ctl(self.fd.as_raw_fd(), op, fd, &mut event) })?;
        Ok(())
    }

    /// Waits for up to `millis`, and hands the data of each event to `handle`.
    #[inline]
    pub fn collect(
        &self,
        millis: c_int,
        mut handle: impl FnMut(u64) -> Result<()>,
    ) -> Result<usize> {
        let mut events = std::mem::MaybeUninit::<[epoll_event; EVENTS]>::uninit();
        let events = events.as_mut_ptr().cast::<epoll_event>();
        let count = os::retry(|| -> io::Result<_> {
            // SAFETY: `events` is writable for `EVENTS` entries.
            check(unsafe { libc::epoll_wait(self.fd.as_raw_fd(), events, EVENTS as _, millis) })
        })?;
        // SAFETY: the kernel has filled in `count` of them.
        for event in unsafe { std::slice::from_raw_parts(events, count) } {
            handle(event.u64)?;
        }
        Ok(count)
    }
}

impl Watcher for Epoll {
    fn new(trigger: Trigger) -> Result<Self> {
        // SAFETY: the call takes no pointer and returns a new descriptor.
        let fd = unsafe { os::owned(libc::epoll_create1(libc::EPOLL_CLOEXEC)) }?;
        Ok(Self { fd, trigger })
    }

    fn add(&mut self, fds: &[RawFd]) -> Result<()> {
        fds.iter()
            .try_for_each(|&fd| self.control(EPOLL_CTL_ADD, fd, fd as u64))
    }

    fn remove(&mut self, fds: &[RawFd]) -> Result<()> {
        fds.iter()
            .try_for_each(|&fd| self.control(EPOLL_CTL_DEL, fd, 0))
    }

    #[inline]
    fn wait(
        &mut self,
        _expected: usize,
        mut handle: impl FnMut(RawFd) -> Result<()>,
    ) -> Result<usize> {
        if self.trigger != Trigger::Rearm {
            return self.collect(-1, |fd| handle(fd as RawFd));
        }
        self.collect(-1, |fd| {
            handle(fd as RawFd)?;
            self.control(EPOLL_CTL_MOD, fd as RawFd, fd)
        })
    }
}
