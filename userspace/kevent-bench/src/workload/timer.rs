// SPDX-License-Identifier: MIT OR Apache-2.0
//! Idle timeouts that never fire. Timers are numbered, and the oldest is always
//! the one to go, which is the best case for io_uring's list of them.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use io_uring::opcode::{Timeout, TimeoutRemove, TimeoutUpdate};
use io_uring::squeue::Flags;
use io_uring::types::Timespec;
use kevent::sys::*;

use super::{BATCH, Workload};
use crate::api::{Epoll, Kqueue, Queue, Trigger, Uring, Watcher, record};
use crate::os::{self, check};

const ARMED: u64 = 1_000;
const DELAY: Duration = Duration::from_secs(3600);

/// No range is longer than [`BATCH`].
pub trait Timers: Sized + 'static {
    fn new() -> Result<Self>;

    /// Arms the timers in `new`, and cancels those in `old`.
    fn replace(&mut self, new: Range<u64>, old: Range<u64>) -> Result<()>;

    /// Starts the oldest timers over. Their names are these modulo [`ARMED`].
    fn restart(&mut self, timers: Range<u64>) -> Result<()>;
}

fn rounds<T: Timers>(
    mut round: impl FnMut(&mut T, Range<u64>) -> Result<()> + 'static,
) -> Result<Box<dyn Workload>> {
    let mut timers = T::new()?;
    (0..ARMED).try_for_each(|timer| timers.replace(timer..timer + 1, 0..0))?;
    let mut oldest = 0..0;
    Ok(Box::new(move || {
        oldest = oldest.end..oldest.end + BATCH as u64;
        round(&mut timers, oldest.clone()).map(|()| BATCH)
    }))
}

pub fn replace<T: Timers>() -> Result<Box<dyn Workload>> {
    rounds(|timers: &mut T, old| timers.replace(old.start + ARMED..old.end + ARMED, old))
}

pub fn restart<T: Timers>() -> Result<Box<dyn Workload>> {
    rounds(T::restart)
}

/// kevent: one change list for each batch.
pub struct Watches {
    queue: Queue,
    changes: [ukevent; 2 * BATCH],
}

impl Watches {
    /// Fills in changes from `at` on, and returns where they end.
    fn list(&mut self, at: usize, op: u32, timers: impl Iterator<Item = u64>) -> usize {
        let changes = self.changes[at..].iter_mut().zip(timers);
        changes.fold(at, |end, (change, timer)| {
            change.op = op as u8;
            change.id = kevent_id::from_u64(timer);
            end + 1
        })
    }

    fn apply(&mut self, count: usize) -> Result<()> {
        let (changes, events) = (&mut self.changes[..count], &mut [ukevent::default()]);
        // SAFETY: timers lend no buffer.
        let fired = unsafe { Queue::exchange(self.queue.fd(), changes, 0, events, 0) }?;
        ensure!(fired == 0, "a timer fired");
        Ok(())
    }
}

impl Timers for Watches {
    fn new() -> Result<Self> {
        let timer = ukevent {
            ext: [DELAY.as_nanos() as u64, 0],
            ..record(KEVENT_TIMER, 0)
        };
        Ok(Self {
            queue: Queue::open()?,
            changes: [timer; 2 * BATCH],
        })
    }

    fn replace(&mut self, new: Range<u64>, old: Range<u64>) -> Result<()> {
        let end = self.list(0, KEVENT_CTL_ADD, new);
        let end = self.list(end, KEVENT_CTL_REMOVE, old);
        self.apply(end)
    }

    fn restart(&mut self, timers: Range<u64>) -> Result<()> {
        let end = self.list(0, KEVENT_CTL_MODIFY, timers.map(|timer| timer % ARMED));
        self.apply(end)
    }
}

/// The kqueue library: one change list for each batch, and a look for events, as above.
pub struct Kevents {
    queue: Kqueue,
    changes: [kevent_kqueue_record; 2 * BATCH],
}

impl Kevents {
    const ARM: u16 = Kqueue::EV_ADD | Kqueue::EV_ONESHOT;

    fn list(&mut self, at: usize, flags: u16, timers: impl Iterator<Item = u64>) -> usize {
        let changes = self.changes[at..].iter_mut().zip(timers);
        changes.fold(at, |end, (change, timer)| {
            (change.flags, change.ident) = (flags, timer);
            end + 1
        })
    }

    fn apply(&mut self, count: usize) -> Result<()> {
        let (tv_sec, tv_nsec) = (0, 0);
        let now = libc::timespec { tv_sec, tv_nsec };
        let events = self.queue.call(&self.changes[..count], 1, Some(&now))?;
        ensure!(events.is_empty(), "a timer fired or a change failed");
        Ok(())
    }
}

impl Timers for Kevents {
    fn new() -> Result<Self> {
        let timer = kevent_kqueue_record {
            filter: Kqueue::EVFILT_TIMER,
            data: DELAY.as_millis() as i64,
            ..Default::default()
        };
        Ok(Self {
            queue: Kqueue::new(Trigger::Edge)?,
            changes: [timer; 2 * BATCH],
        })
    }

    fn replace(&mut self, new: Range<u64>, old: Range<u64>) -> Result<()> {
        let end = self.list(0, Self::ARM, new);
        let end = self.list(end, Kqueue::EV_DELETE, old);
        self.apply(end)
    }

    fn restart(&mut self, timers: Range<u64>) -> Result<()> {
        let end = self.list(0, Self::ARM, timers.map(|timer| timer % ARMED));
        self.apply(end)
    }
}

/// epoll: a timerfd for each timer. Closing it takes it out of the epoll.
pub struct Descriptors {
    epoll: Epoll,
    armed: VecDeque<OwnedFd>,
}

fn start(timer: &OwnedFd) -> Result<()> {
    let seconds = |tv_sec| libc::timespec { tv_sec, tv_nsec: 0 };
    let time = libc::itimerspec {
        it_interval: seconds(0),
        it_value: seconds(DELAY.as_secs() as _),
    };
    // SAFETY: `time` is readable, and the old value is not asked for.
    check(unsafe { libc::timerfd_settime(timer.as_raw_fd(), 0, &time, ptr::null_mut()) })?;
    Ok(())
}

impl Timers for Descriptors {
    fn new() -> Result<Self> {
        Ok(Self {
            epoll: Epoll::new(Trigger::Edge)?,
            armed: VecDeque::new(),
        })
    }

    fn replace(&mut self, new: Range<u64>, old: Range<u64>) -> Result<()> {
        for _ in new {
            // SAFETY: the call takes no pointer and returns a new descriptor.
            let timer = unsafe { os::owned(libc::timerfd_create(libc::CLOCK_MONOTONIC, 0)) }?;
            start(&timer)?;
            self.epoll.add(&[timer.as_raw_fd()])?;
            self.armed.push_back(timer);
        }
        for _ in old {
            self.armed.pop_front().context("no timer to cancel")?;
        }
        Ok(())
    }

    fn restart(&mut self, mut timers: Range<u64>) -> Result<()> {
        timers.try_for_each(|timer| start(&self.armed[(timer % ARMED) as usize]))
    }
}

/// io_uring: one submission for each batch.
pub struct Timeouts(Uring);

static TIMEOUT: Timespec = Timespec::new().sec(DELAY.as_secs());

impl Timers for Timeouts {
    fn new() -> Result<Self> {
        Uring::open().map(Self)
    }

    fn replace(&mut self, new: Range<u64>, old: Range<u64>) -> Result<()> {
        let cancelled = (old.end - old.start) as usize;
        let arm = |timer| Timeout::new(&TIMEOUT).build().user_data(timer);
        let cancel = |timer| TimeoutRemove::new(timer).build().flags(Flags::SKIP_SUCCESS);
        // SAFETY: the requests point to a static alone.
        unsafe {
            self.0.push(new.map(arm))?;
            self.0.push(old.map(cancel))?;
        }
        self.0.expect_cancelled(cancelled)
    }

    fn restart(&mut self, timers: Range<u64>) -> Result<()> {
        let update = |timer| {
            let request = TimeoutUpdate::new(timer % ARMED, &TIMEOUT);
            request.build().flags(Flags::SKIP_SUCCESS)
        };
        // SAFETY: the requests point to a static alone.
        unsafe { self.0.push(timers.map(update)) }?;
        self.0.expect_cancelled(0)
    }
}
