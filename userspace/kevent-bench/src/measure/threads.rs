// SPDX-License-Identifier: MIT OR Apache-2.0
//! Throughput with several producers and consumers on one queue. A source is
//! posted again only once its event was taken, so nothing coalesces.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use kevent::sys::*;

use crate::api::{Epoll, PerApi, Queue, Trigger, Watcher, record};
use crate::os;
use crate::results::Quartiles;

const SOURCES: usize = 512;
const TRIALS: usize = 5;
const TRIAL: Duration = Duration::from_millis(300);
/// How long a consumer sleeps before it looks whether the trial is over.
const PATIENCE: Duration = Duration::from_millis(5);

trait Channel: Sync {
    fn post(&self, source: usize) -> Result<()>;

    fn collect(&self, handle: impl FnMut(u64) -> Result<()>) -> Result<usize>;
}

impl Channel for Queue {
    fn post(&self, source: usize) -> Result<()> {
        self.control(KEVENT_CTL_POST, &mut [record(KEVENT_USER, source as u64)])
    }

    fn collect(&self, mut handle: impl FnMut(u64) -> Result<()>) -> Result<usize> {
        let mut events = [ukevent::default(); 64];
        let timeout = PATIENCE.as_nanos() as u64;
        // SAFETY: user events lend no buffer.
        let count = unsafe { Queue::exchange(self.fd(), &mut [], 1, &mut events, timeout) }?;
        for event in &events[..count] {
            handle(event.id.raw_u64())?;
        }
        Ok(count)
    }
}

struct Eventfds(Epoll, Vec<File>);

impl Channel for Eventfds {
    fn post(&self, source: usize) -> Result<()> {
        Ok((&self.1[source]).write_all(&1u64.to_ne_bytes())?)
    }

    fn collect(&self, handle: impl FnMut(u64) -> Result<()>) -> Result<usize> {
        self.0.collect(PATIENCE.as_millis() as _, handle)
    }
}

/// Events a second through `channel`.
fn trial(channel: &impl Channel, pairs: usize) -> Result<f64> {
    let posted = [const { AtomicBool::new(false) }; SOURCES];
    let producing = AtomicUsize::new(pairs);
    let start = Instant::now();
    let produce = |first: usize| {
        while start.elapsed() < TRIAL {
            let mut stalled = true;
            for source in (first..SOURCES).step_by(pairs) {
                if !posted[source].swap(true, Ordering::AcqRel) {
                    channel.post(source)?;
                    stalled = false;
                }
            }
            if stalled {
                thread::yield_now();
            }
        }
        Ok(0)
    };
    let take = |source: u64| {
        let was_posted = posted[source as usize].swap(false, Ordering::AcqRel);
        ensure!(was_posted, "an event came twice");
        Ok(())
    };
    let consume = || {
        let mut events = 0;
        loop {
            let last = producing.load(Ordering::Acquire) == 0;
            match channel.collect(take)? {
                0 if last => return Ok(events),
                count => events += count,
            }
        }
    };
    let events = thread::scope(|scope| {
        let mut threads = Vec::new();
        for first in 0..pairs {
            let producing = &producing;
            threads.push(scope.spawn(consume));
            threads.push(scope.spawn(move || {
                let result = produce(first);
                producing.fetch_sub(1, Ordering::Release);
                result
            }));
        }
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .map(|events| events.map_err(|_| anyhow!("a thread died"))?)
            .sum::<Result<usize>>()
    })?;
    ensure!(
        !posted.into_iter().any(AtomicBool::into_inner),
        "an event was lost"
    );
    Ok(events as f64 / start.elapsed().as_secs_f64())
}

/// The median events a second with `pairs` producers and as many consumers.
pub fn throughput(pairs: usize) -> Result<PerApi<f64>> {
    let queue = Queue::open()?;
    let mut eventfds = Eventfds(Epoll::new(Trigger::Edge)?, Vec::new());
    for source in 0..SOURCES as u64 {
        queue.control(KEVENT_CTL_ADD, &mut [record(KEVENT_USER, source)])?;
        let eventfd = os::eventfd()?;
        eventfds
            .0
            .control(libc::EPOLL_CTL_ADD, eventfd.as_raw_fd(), source)?;
        eventfds.1.push(eventfd);
    }
    let both = |_| Ok((trial(&queue, pairs)?, trial(&eventfds, pairs)?));
    let (kevent, epoll) = (0..TRIALS)
        .map(both)
        .collect::<Result<(Vec<_>, Vec<_>)>>()?;
    let median = |rates| Quartiles::of(rates).map(|rates| rates.median);
    Ok(PerApi::new(median(kevent), median(epoll), None))
}
