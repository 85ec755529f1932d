// SPDX-License-Identifier: GPL-2.0

//! Telling those outside the queue: `poll`, epoll, outer queues and the `O_ASYNC` owner.

use super::Queue;
use crate::sys::{
    cell::Once,
    defer::{Deferred, Work},
    fasync::Fasync,
    lock::class,
    wait::{poll, Head, Pollers},
};
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    Now,
    Later,
    Once,
}

/// How a source's wake-up may be passed on to those who poll the queue.
#[derive(Clone, Copy)]
pub(crate) struct Relay {
    pace: Pace,
    /// The queues that it has come through.
    depth: u8,
    from_uring: bool,
}

impl Relay {
    /// At once. No poller of the queue can be the cause, or need a lock that the source holds.
    pub(crate) const NOW: Self = Self::new(Pace::Now);
    /// As [`Deferred`] work, where no lock is held.
    pub(crate) const LATER: Self = Self::new(Pace::Later);
    /// Later, and only if the watch had no news yet, so that an echo dies away.
    pub(crate) const ONCE: Self = Self::new(Pace::Once);

    const fn new(pace: Pace) -> Self {
        Self {
            pace,
            depth: 0,
            from_uring: false,
        }
    }

    /// At once, from inside the wake-up that `inner` is relaying.
    pub(crate) fn through(inner: &Queue) -> Self {
        Self {
            depth: inner.announcer.depth.get() + 1,
            ..Self::NOW
        }
    }

    /// For a wake-up with this key. What io_uring caused may be an echo of our own.
    pub(crate) fn keyed(mut self, key: u32) -> Self {
        self.from_uring = key & poll::URING_WAKE != 0;
        if self.from_uring && self.pace == Pace::Later {
            self.pace = Pace::Once;
        }
        self
    }
}

/// What there is to tell, as found under `state`.
#[derive(Clone, Copy, Default)]
pub(super) struct News {
    /// Somebody polls the queue.
    pub(super) pollers: bool,
    /// The watch had no news before.
    pub(super) first: bool,
    pub(super) signal: bool,
}

/// Among the deferred jobs, beside the key of a wake-up.
const SIGNAL: u32 = 1 << 30;

/// One wake-up of a file can raise any number of watches, with interrupts off. After this many,
/// the pollers are woken once for the rest.
const MAX_STREAK: u32 = 32;

/// # Invariants
///
/// `work` is bound to `self` from [`Self::start`] to [`Self::finish`], and so while the queue has
/// watches.
#[pin_data]
pub(super) struct Announcer {
    #[pin]
    pub(super) pollers: Pollers,
    pub(super) fasync: Fasync,
    /// The top priority when pollers were last told.
    pub(super) top: Once<u8>,
    /// That of the wake-up under way, under the lock of `pollers`.
    depth: Once<u8>,
    /// Wake-ups relayed at once since `work` last ran.
    streak: AtomicU32,
    work: Deferred,
}

impl Announcer {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            pollers <- Pollers::new(class!(c"kevent.pollers")),
            fasync: Fasync::new(),
            top: Once::new(0),
            depth: Once::new(0),
            streak: AtomicU32::new(0),
            work: Deferred::new(),
        })
    }

    /// # Safety
    ///
    /// Called before the queue has a watch. `self` stays put until [`Self::finish`], which is
    /// called when it has none again.
    pub(super) unsafe fn start(&self) {
        // SAFETY: Only watches queue the work, and `finish` waits for it.
        unsafe { self.work.bind(self) }
    }

    /// Lets outer queues know that this one has closed.
    pub(super) fn finish(&self) {
        self.work.finish();
        self.wake(poll::HUP, 0);
    }

    /// Whether there is anybody to tell.
    #[inline]
    pub(super) fn has_audience(&self) -> bool {
        self.pollers.any() || self.fasync.is_on()
    }

    /// Called on behalf of a watch, without `state`.
    pub(super) fn tell(&self, news: News, relay: Relay) {
        let key = poll::READ
            | if relay.from_uring {
                poll::URING_WAKE
            } else {
                0
            };
        let mut later = if news.signal { SIGNAL } else { 0 };
        match relay.pace {
            _ if !news.pollers => {}
            Pace::Now if self.streak.fetch_add(1, Ordering::Relaxed) < MAX_STREAK => {
                self.wake(key, relay.depth)
            }
            Pace::Once if !news.first => {}
            _ => later |= key,
        }
        if later != 0 {
            // SAFETY: The queue has a watch, so the work is bound.
            unsafe { self.work.queue(later) };
        }
    }

    /// Has the pollers look again. Called on behalf of a watch, with or without `state`.
    #[cold]
    pub(super) fn repeat(&self) {
        let news = News {
            pollers: true,
            ..News::default()
        };
        self.tell(news, Relay::LATER);
    }

    fn wake(&self, key: u32, depth: u8) {
        self.pollers
            .wake(key, depth.into(), || self.depth.set(depth));
    }
}

impl Work for Announcer {
    fn run(&self, jobs: u32) {
        self.streak.store(0, Ordering::Relaxed);
        if jobs & !SIGNAL != 0 {
            self.wake(jobs & !SIGNAL, 0);
        }
        if jobs & SIGNAL != 0 {
            self.fasync.signal();
        }
    }
}

impl Queue {
    /// Woken with `IN` for news and `HUP` at the last close. Valid as long as `self`.
    pub(crate) fn wait_queue(&self) -> Head {
        self.announcer.pollers.head()
    }

    pub(crate) fn fasync(&self) -> &Fasync {
        &self.announcer.fasync
    }

    /// The top priority as of the latest wake-up of [`Self::wait_queue`].
    pub(crate) fn announced_priority(&self) -> u8 {
        self.announcer.top.get()
    }
}
