// SPDX-License-Identifier: GPL-2.0

//! Telling those outside the queue: `poll`, epoll, outer queues and the `O_ASYNC` owner.

use super::{Queue, State};
use crate::sys::{
    cell::{SetUnder, Unguarded},
    defer::Work,
    fasync::Fasync,
    fops::Pollable,
    lock::class,
    wait::{poll, Head, Pollers, Waitable},
};
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::prelude::*;

/// How a source's wake-up may be passed on to those who poll the queue.
#[derive(Clone, Copy)]
pub(crate) struct Relay(u32);

impl Relay {
    /// The queues that it has come through.
    const DEPTH: u32 = 0xff;
    const DEFERRED: u32 = 1 << 8;
    const IF_NEWS: u32 = 1 << 9;
    const IRQS_OFF: u32 = 1 << 10;

    /// At once. No poller of the queue can be the cause, or need a lock that the source holds.
    pub(crate) const NOW: Self = Self(0);
    /// The same, from a wake-up that is known to have turned interrupts off, as a socket's does.
    pub(crate) const NOW_IRQS_OFF: Self = Self(Self::IRQS_OFF);
    /// As deferred work, where no lock is held.
    pub(crate) const LATER: Self = Self(Self::DEFERRED);
    /// Later, and only if the watch had no news yet, so that an echo dies away.
    pub(crate) const ONCE: Self = Self(Self::DEFERRED | Self::IF_NEWS);

    /// At once, from inside the wake-up that `inner` is relaying.
    pub(crate) fn through(inner: &Queue) -> Self {
        Self(u32::from(inner.notifier.depth.get()) + 1)
    }

    pub(super) fn has_irqs_off(self) -> bool {
        self.0 & Self::IRQS_OFF != 0
    }

    /// For a wake-up with this key. What io_uring caused may be an echo of our own.
    pub(crate) fn keyed(self, key: u32) -> Self {
        match key & poll::URING_WAKE {
            0 => self,
            uring => Self(self.0 | uring | Self::IF_NEWS),
        }
    }
}

/// What there is to tell, as found under `state`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) struct News(u8);

impl News {
    pub(crate) const NONE: Self = Self(0);
    /// Somebody polls the queue.
    const POLLERS: u8 = 1;
    /// The watch had no news before.
    const FIRST: u8 = 2;
    const SIGNAL: u8 = 4;

    /// Has the pollers look again.
    pub(super) const AGAIN: Self = Self(Self::POLLERS);
}

/// Among the deferred jobs, beside the key of a wake-up.
const SIGNAL: u32 = 1 << 30;

/// One wake-up of a file can raise any number of watches, with interrupts off. After this many,
/// the pollers are woken once for the rest.
const MAX_DIRECT_WAKES: u32 = 32;

#[pin_data]
pub(super) struct Notifier {
    #[pin]
    pollers: Pollers,
    fasync: Fasync,
    /// The top priority when pollers were last told.
    top: SetUnder<State, u8>,
    /// That of the wake-up under way, under the lock of `pollers`.
    depth: Unguarded<u8>,
    /// Wake-ups relayed at once since the deferred work last ran.
    direct_wakes: AtomicU32,
}

impl Notifier {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            pollers <- Pollers::new(class!(c"kevent.pollers")),
            fasync: Fasync::new(),
            top: SetUnder::new(0),
            depth: Unguarded::new(0),
            direct_wakes: AtomicU32::new(0),
        })
    }

    /// What to tell of an event, when the top priority is `top`.
    pub(super) fn news(
        &self,
        state: &State,
        top: u8,
        first: bool,
        urgent: impl FnOnce() -> bool,
    ) -> News {
        self.top.set(state, top);
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let signal = bit(self.fasync.is_on() && urgent(), News::SIGNAL);
        News(signal | bit(self.pollers.any(), News::POLLERS | bit(first, News::FIRST)))
    }

    pub(super) fn has_audience(&self) -> bool {
        self.pollers.any() || self.fasync.is_on()
    }

    /// Lets outer queues know that this one has closed.
    pub(super) fn hang_up(&self) {
        // Nobody can join them any more.
        if self.pollers.any() {
            self.wake(poll::HUP, 0);
        }
    }

    fn wake(&self, key: u32, depth: u8) {
        self.pollers
            .wake(key, depth.into(), || self.depth.set(depth));
    }
}

impl Work for Notifier {
    fn run(&self, jobs: u32) {
        self.direct_wakes.store(0, Ordering::Relaxed);
        if jobs & !SIGNAL != 0 {
            self.wake(jobs & !SIGNAL, 0);
        }
        if jobs & SIGNAL != 0 {
            self.fasync.signal();
        }
    }
}

impl Queue {
    /// Called without `state`, unless the relay is deferred.
    #[inline]
    pub(super) fn tell(&self, news: News, relay: Relay) {
        if news != News::NONE {
            self.relay(news, relay);
        }
    }

    #[inline(never)]
    fn relay(&self, News(news): News, Relay(relay): Relay) {
        let (notifier, key) = (&self.notifier, poll::READ | relay & poll::URING_WAKE);
        let mut later = if news & News::SIGNAL != 0 { SIGNAL } else { 0 };
        let is_echo = relay & Relay::ONCE.0 == Relay::ONCE.0 && news & News::FIRST == 0;
        if news & News::POLLERS != 0 && !is_echo {
            let direct = || notifier.direct_wakes.fetch_add(1, Ordering::Relaxed);
            if relay & Relay::DEFERRED == 0 && direct() < MAX_DIRECT_WAKES {
                notifier.wake(key, (relay & Relay::DEPTH) as u8);
            } else {
                later |= key;
            }
        }
        if later != 0 {
            notifier.queue(later);
        }
    }

    /// Makes every later raise look for pollers and for `O_ASYNC`.
    pub(super) fn observe(&self) {
        self.lock(|locked| locked.observed = true);
    }

    /// The list that `O_ASYNC` is about to change.
    pub(crate) fn fasync(&self) -> &Fasync {
        self.observe();
        &self.notifier.fasync
    }

    /// The top priority as of the latest wake-up of its wait queue.
    pub(crate) fn announced_priority(&self) -> u8 {
        self.notifier.top.get()
    }
}

/// Woken with `IN` for news and `HUP` at the last close.
impl Waitable for Queue {
    fn wait_queue(&self) -> Head<'_> {
        self.notifier.pollers.wait_queue()
    }
}

impl Pollable for Queue {
    fn pollers(&self) -> &Pollers {
        &self.notifier.pollers
    }

    fn poll(&self) -> u32 {
        match self.readable(0) {
            super::Readable::Yes(_) => poll::READ,
            super::Readable::ForOthers | super::Readable::No => 0,
        }
    }

    fn release(&self) {
        self.close();
    }
}
