// SPDX-License-Identifier: MIT OR Apache-2.0
//! io_uring, with a single issuer, deferred task work and a registered ring.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use anyhow::{Context, Result, ensure};
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, Fixed};
use io_uring::{EnterFlags, IoUring, cqueue, opcode};

use super::{EVENTS, Trigger, Watcher};
use crate::os::{self, check};

const REGISTER_RING_FDS: u32 = 20;
const UNREGISTER_RING_FDS: u32 = 21;
const READABLE: u32 = libc::POLLIN as u32;

/// `struct io_uring_rsrc_update`.
#[repr(C)]
struct Registration {
    offset: u32,
    reserved: u32,
    fd: u64,
}

/// It must stay on the thread that made it.
pub struct Uring {
    pub ring: IoUring,
    /// The ring's number among those registered with this thread. The crate
    /// keeps that only inside a borrow of the ring.
    index: u32,
    trigger: Trigger,
}

impl Uring {
    pub fn open() -> Result<Self> {
        Self::new(Trigger::Edge)
    }

    fn register(ring: &IoUring, op: u32, offset: u32, fd: RawFd) -> io::Result<u32> {
        let mut entry = Registration {
            offset,
            reserved: 0,
            fd: fd as u64,
        };
        let ring = ring.as_raw_fd();
        // SAFETY: both operations take an array of this structure, here of one.
        check(unsafe { libc::syscall(libc::SYS_io_uring_register, ring, op, &raw mut entry, 1) })?;
        Ok(entry.offset)
    }

    /// Queues requests for the next [`enter`](Self::enter).
    ///
    /// # Safety
    ///
    /// The memory that they point to must stay valid until they complete.
    #[inline]
    pub unsafe fn push(&mut self, requests: impl IntoIterator<Item = Entry>) -> Result<()> {
        let mut queue = self.ring.submission();
        for request in requests {
            // SAFETY: the caller's promise.
            unsafe { queue.push(&request) }?;
        }
        Ok(())
    }

    /// Submits what was queued, and waits until there are `want` completions.
    #[inline]
    pub fn enter(&mut self, want: usize) -> Result<()> {
        let mut flags = EnterFlags::REGISTERED_RING;
        flags.set(EnterFlags::GETEVENTS, want > 0);
        os::retry(|| {
            let queued = self.ring.submission().len();
            let (index, flags) = (self.index, flags.bits());
            // SAFETY: no pointer is passed, and `push` vouched for those in the requests.
            check(unsafe {
                libc::syscall(
                    libc::SYS_io_uring_enter,
                    index,
                    queued,
                    want,
                    flags,
                    0usize,
                    0usize,
                )
            })
        })?;
        Ok(())
    }

    /// Submits what was queued, which must cancel exactly `count` requests.
    #[inline]
    pub fn expect_cancelled(&mut self, count: usize) -> Result<()> {
        self.enter(count)?;
        let mut completions = self.ring.completion();
        ensure!(
            completions.len() == count && completions.all(|done| done.result() == -libc::ECANCELED),
            "a request was not cancelled"
        );
        Ok(())
    }

    /// Makes each of `fds` a registered file under its own number.
    pub fn register_files(&self, fds: &[RawFd]) -> Result<()> {
        let mut table = vec![-1; fds.iter().max().map_or(0, |&last| last as usize + 1)];
        for &fd in fds {
            table[fd as usize] = fd;
        }
        Ok(self.ring.submitter().register_files(&table)?)
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        // Failure would only keep the ring until the thread exits.
        let _ = Self::register(&self.ring, UNREGISTER_RING_FDS, self.index, 0);
    }
}

#[inline]
fn poll_once(fd: RawFd) -> Entry {
    let request = opcode::PollAdd::new(Fixed(fd as u32), READABLE);
    request.build().user_data(fd as u64)
}

#[inline]
fn poll_always(fd: RawFd) -> Entry {
    let request = opcode::PollAdd::new(Fd(fd), READABLE).multi(true);
    request.build().user_data(fd as u64)
}

#[inline]
fn cancel(fd: RawFd) -> Entry {
    let request = opcode::PollRemove::new(fd as u64);
    request.build().flags(Flags::SKIP_SUCCESS)
}

impl Watcher for Uring {
    fn new(trigger: Trigger) -> Result<Self> {
        ensure!(trigger != Trigger::Level, "io_uring has no level trigger");
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_no_sqarray()
            // From this size on, the hash table for cancelling is at its largest.
            .setup_cqsize(8192)
            .build(EVENTS as u32)
            .context("cannot set up an io_uring")?;
        let index = Self::register(&ring, REGISTER_RING_FDS, u32::MAX, ring.as_raw_fd())?;
        Ok(Self {
            ring,
            index,
            trigger,
        })
    }

    fn add(&mut self, fds: &[RawFd]) -> Result<()> {
        // Registering pays only where a file is looked up again for each event.
        let once = self.trigger == Trigger::Rearm;
        if once {
            self.register_files(fds)?;
        }
        for fds in fds.chunks(EVENTS) {
            let request = |&fd| if once { poll_once(fd) } else { poll_always(fd) };
            // SAFETY: a poll points to no memory.
            unsafe { self.push(fds.iter().map(request)) }?;
            self.enter(0)?;
        }
        ensure!(self.ring.completion().is_empty(), "a poll ended at once");
        Ok(())
    }

    fn remove(&mut self, fds: &[RawFd]) -> Result<()> {
        for fds in fds.chunks(EVENTS) {
            // SAFETY: a cancellation points to no memory.
            unsafe { self.push(fds.iter().map(|&fd| cancel(fd))) }?;
            self.expect_cancelled(fds.len())?;
        }
        Ok(())
    }

    #[inline]
    fn wait(
        &mut self,
        expected: usize,
        mut handle: impl FnMut(RawFd) -> Result<()>,
    ) -> Result<usize> {
        self.enter(expected)?;
        let (_, mut requests, completions) = self.ring.split();
        let count = completions.len();
        for done in completions {
            let fd = done.user_data() as RawFd;
            handle(fd)?;
            if !cqueue::more(done.flags()) {
                ensure!(self.trigger == Trigger::Rearm, "a multishot poll ended");
                // SAFETY: a poll points to no memory.
                unsafe { requests.push(&poll_once(fd)) }?;
            }
        }
        Ok(count)
    }
}
