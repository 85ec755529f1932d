// SPDX-License-Identifier: MIT OR Apache-2.0
//! The ways in which a thread waits for events.

use super::{spawn_in, waiting, Buffer, Feed, Queue, OURS};
use crate::{
    abi::Record,
    queue::Timeout,
    sys::{
        file::Callback,
        task::{self, Task},
        user::Plain,
        wait::poll,
    },
};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};
use machine::cpu::{self, Thread};

#[derive(Clone, Copy)]
pub(crate) enum Way {
    /// GET_EVENTS, and then all that the ring holds.
    Get {
        min: u32,
        max: usize,
        buffer: Buffer,
        timeout: Timeout,
    },
    /// WAIT, and then so many events from the ring.
    Ring(usize),
    /// `poll`, and then all events.
    Poll,
    /// The signal of `O_ASYNC`, and then all events.
    Signal,
}

impl Way {
    pub(crate) const ONE: Self = Self::get(1, 1);
    pub(crate) const ANY: Self = Self::get(1, 4);
    pub(crate) const RING: Self = Self::Ring(usize::MAX);

    pub(crate) const fn get(min: u32, max: usize) -> Self {
        Self::Get {
            min,
            max,
            buffer: Buffer::Good,
            timeout: Timeout::Never,
        }
    }

    pub(crate) const fn into_buffer(buffer: Buffer) -> Self {
        Self::Get {
            min: 1,
            max: 4,
            buffer,
            timeout: Timeout::Never,
        }
    }

    /// Makes one call, and serves what it gives.
    pub(crate) fn take(self, queue: &'static Queue) {
        match self {
            Self::Get {
                min,
                max,
                buffer,
                timeout,
            } => {
                let events = waiting(queue, min, || queue.get((min, max), buffer, timeout));
                events.iter().flatten().for_each(|it| queue.serve_event(it));
                claim(queue, usize::MAX);
            }
            Self::Ring(most) => {
                let _ = waiting(queue, 1, || queue.fill_ring(Timeout::Never));
                claim(queue, most);
            }
            Self::Poll => poll_and_serve(queue),
            Self::Signal => {
                let fasync = queue.real.fasync();
                if fasync.on.swap(true, SeqCst) {
                    waiting(queue, 1, || sleep_until(&fasync.signalled));
                }
                fasync.signalled.store(false, SeqCst);
                queue.drain();
            }
        }
    }

    /// Starts a thread that makes one call.
    pub(crate) fn once(self, queue: &'static Queue) -> Thread {
        spawn_in(OURS, move || self.take(queue))
    }

    /// Starts a thread of `process` that makes calls until it gets a signal.
    pub(crate) fn repeat_in(self, process: i32, queue: &'static Queue) -> Thread {
        spawn_in(process, move || until_signal(|| self.take(queue)))
    }

    pub(crate) fn repeat(self, queue: &'static Queue) -> Thread {
        self.repeat_in(OURS, queue)
    }

    /// Starts a thread that polls any file, and serves it, until it gets a signal.
    pub(crate) fn poller(feed: &'static dyn Feed) -> Thread {
        spawn_in(OURS, move || until_signal(|| poll_and_serve(feed)))
    }
}

/// A thread that is cancelled claims nothing.
fn claim(queue: &Queue, mut most: usize) {
    while most > 0 && !Task::current().is_signalled() && queue.claim() {
        most -= 1;
    }
}

fn until_signal(call: impl Fn()) {
    while !Task::current().is_signalled() {
        call();
    }
}

fn sleep_until(flag: &AtomicBool) {
    let task = Task::current();
    cpu::wait_until(|| flag.peek() || task.is_signalled());
}

fn poll_and_serve(feed: &'static dyn Feed) {
    let file = feed.file().unwrap();
    let woken = Arc::new(AtomicBool::new(false), GFP_KERNEL_ACCOUNT).unwrap();
    let flag = woken.clone();
    let callback = Callback::new(file, move |_key| flag.store(true, SeqCst));
    while file.poll(poll::IN) == 0 {
        waiting(feed, 1, || sleep_until(&woken));
        if task::signal_pending() {
            return;
        }
        woken.store(false, SeqCst);
    }
    drop(callback);
    feed.serve(&Record::zeroed());
}
