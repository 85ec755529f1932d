// SPDX-License-Identifier: MIT OR Apache-2.0
//! The real queue that the model is compared with.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kevent::raw::{self, Call, Ring};
use kevent::sys::*;

use crate::os;

/// Why a record broke, or 0.
pub type Errno = i32;

pub const MOST_EVENTS: usize = 32;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Through {
    /// KEVENT_IOC_GET_EVENTS
    GetEvents,
    /// read(2)
    Read,
    /// KEVENT_IOC_WAIT and an ordered ring
    Ring,
}

pub struct Queue {
    fd: OwnedFd,
    through: Through,
    ring: Option<Ring>,
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Queue {
    pub fn open(through: Through) -> Result<Self> {
        let fd = raw::open(libc::O_NONBLOCK)?;
        let ring = (through == Through::Ring)
            .then(|| Ring::new(fd.as_fd(), MOST_EVENTS as u32, 0))
            .transpose()?;
        Ok(Self { fd, through, ring })
    }

    pub fn apply(&self, op: u32, record: &mut ukevent) -> Result<Errno> {
        // SAFETY: the only buffers that records name are those of `Transfer`s,
        // which are never freed and are read only between calls.
        let broken = unsafe { raw::ctl(self.as_fd(), op, std::slice::from_mut(record)) }?;
        let errno = raw::error(record).and_then(|error| error.raw_os_error());
        ensure!(
            broken == usize::from(errno.is_some()),
            "{broken} broke: {record:?}"
        );
        Ok(errno.unwrap_or(0))
    }

    /// A change that has to succeed.
    pub fn must(&self, op: u32, mut record: ukevent) -> Result<()> {
        ensure!(
            self.apply(op, &mut record)? == 0,
            "operation {op} broke: {record:?}"
        );
        Ok(())
    }

    /// Takes up to `most` events in one call, without waiting.
    pub fn take(&self, most: usize) -> Result<Vec<ukevent>> {
        let mut events = vec![ukevent::default(); most];
        let count = if let Some(ring) = &self.ring {
            // SAFETY: there are no changes.
            let count = unsafe { raw::wait(self.as_fd(), most as u32, &mut Call::default()) }?;
            ensure!(
                ring.pop_into(&mut events) == count && ring.is_empty(),
                "WAIT gave {count}"
            );
            count
        } else if self.through == Through::Read {
            let (buffer, len) = (events.as_mut_ptr().cast(), size_of_val(&events[..]));
            // SAFETY: the events are writable for `len` bytes, and any bits will do.
            match os::check(unsafe { libc::read(self.fd.as_raw_fd(), buffer, len) }) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                bytes => bytes? / size_of::<ukevent>(),
            }
        } else {
            // SAFETY: there are no changes.
            unsafe { raw::get_events(self.as_fd(), 0, &mut events, &mut Call::default()) }?
        };
        events.truncate(count);
        Ok(events)
    }

    /// Waits until fdinfo shows the watch with this `user` as pending.
    pub fn await_pending(&self, user: u64) -> Result<()> {
        let path = format!("/proc/self/fdinfo/{}", self.fd.as_raw_fd());
        let user = format!(" user:{user:x} ");
        let began = Instant::now();
        loop {
            let text = fs::read_to_string(&path)?;
            if text
                .lines()
                .any(|line| line.contains(&user) && line.contains("state:pending"))
            {
                return Ok(());
            }
            ensure!(
                began.elapsed() < PATIENCE,
                "the watch never became pending:\n{text}"
            );
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}
