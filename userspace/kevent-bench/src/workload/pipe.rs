// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a watch on a pipe costs its owner, and what it costs other pipes.

use std::os::fd::{AsRawFd, RawFd};

use anyhow::Result;
use kevent::sys::*;
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL};

use super::{Workload, one_by_one};
use crate::api::{Epoll, Queue, Trigger, Watcher, record};
use crate::os::{self, expect_byte, write_byte};

/// Makes and removes an edge watch on any descriptor, by a call each.
pub trait Poller: Watcher {
    fn watch(&self, fd: RawFd) -> Result<()>;

    fn unwatch(&self, fd: RawFd) -> Result<()>;
}

fn readable(fd: RawFd) -> [ukevent; 1] {
    [ukevent {
        event: libc::EPOLLIN as u32,
        req_flags: KEVENT_REQ_ET,
        ..record(KEVENT_POLL, fd as u64)
    }]
}

impl Poller for Queue {
    fn watch(&self, fd: RawFd) -> Result<()> {
        self.control(KEVENT_CTL_ADD, &mut readable(fd))
    }

    fn unwatch(&self, fd: RawFd) -> Result<()> {
        self.control(KEVENT_CTL_REMOVE, &mut readable(fd))
    }
}

impl Poller for Epoll {
    fn watch(&self, fd: RawFd) -> Result<()> {
        self.control(EPOLL_CTL_ADD, fd, fd as u64)
    }

    fn unwatch(&self, fd: RawFd) -> Result<()> {
        self.control(EPOLL_CTL_DEL, fd, 0)
    }
}

/// An empty pipe is watched, and then no longer. `standing` other pipes stay watched.
pub fn churn<P: Poller>(standing: usize) -> Result<Box<dyn Workload>> {
    let (poller, (reader, writer)) = (P::new(Trigger::Edge)?, os::pipe()?);
    let mut others = Vec::new();
    for _ in 0..standing {
        let pipe = os::pipe()?;
        poller.watch(pipe.0.as_raw_fd())?;
        others.push(pipe);
    }
    Ok(one_by_one(move || {
        let _open = (&writer, &others);
        poller.watch(reader.as_raw_fd())?;
        poller.unwatch(reader.as_raw_fd())
    }))
}

/// A byte passes through a pipe that nobody watches, while `kept` stays open.
fn traffic(kept: impl Sized + 'static) -> Result<Box<dyn Workload>> {
    let (reader, writer) = os::pipe()?;
    let mut stamp = 0u8;
    Ok(one_by_one(move || {
        let _open = &kept;
        stamp = stamp.wrapping_add(1);
        write_byte(writer.as_raw_fd(), stamp)?;
        expect_byte(reader.as_raw_fd(), stamp)
    }))
}

pub fn bare() -> Result<Box<dyn Workload>> {
    traffic(())
}

/// The same while another pipe is watched.
pub fn beside_watch<P: Poller>() -> Result<Box<dyn Workload>> {
    let (poller, pipe) = (P::new(Trigger::Edge)?, os::pipe()?);
    poller.watch(pipe.0.as_raw_fd())?;
    traffic((poller, pipe))
}
