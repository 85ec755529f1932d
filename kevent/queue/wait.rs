// SPDX-License-Identifier: GPL-2.0

//! Sleeping until there are events, and choosing whom to wake.

use super::{watch::Place, Call, Kevent, Locked, Queue, RingMode, RingUse, Sink, Watch};
use crate::{
    abi::MAX_RECORDS,
    sys::{clock::Clock, registry, task},
};
use core::mem;
use kernel::prelude::*;

type Sleeper = registry::Sleeper<Kevent>;

/// The sleepers that a wake-up looks at, as one wake-up of a file can raise many watches.
const MAX_SEARCH: u32 = 32;

/// How long a call may wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Timeout {
    Now,
    /// Nanoseconds from when it first has to.
    After(u64),
    /// A time on the host's monotonic clock.
    At(i64),
    Never,
}

impl Timeout {
    #[inline]
    pub(crate) fn deadline(&mut self) -> Option<i64> {
        let deadline = match *self {
            Self::Never => return None,
            Self::Now => 0,
            Self::After(delay) => Clock::Monotonic.after(delay),
            Self::At(deadline) => deadline,
        };
        *self = Self::At(deadline);
        Some(deadline)
    }
}

/// What a sleeping thread is waiting for.
pub(crate) struct Wish {
    /// This value of `State::arrivals`.
    wake_at: u64,
    /// An event in the ring is enough.
    for_ring: bool,
}

#[derive(Default)]
pub(super) struct Waiters {
    /// Threads that have been woken and have yet to look. They need no help.
    on_the_way: u32,
    /// No sleeper has a lower `wake_at`.
    earliest: u64,
    pub(super) wakeups: u64,
}

impl Waiters {
    fn count_woken(&mut self, threads: u32) {
        self.on_the_way = self.on_the_way.wrapping_add(threads);
        self.wakeups = self.wakeups.wrapping_add(threads.into());
    }
}

impl Locked<'_> {
    /// Notes that a call has come to look.
    #[inline]
    pub(super) fn check_in(&mut self, call: &mut Call) {
        let woken = u32::from(mem::take(&mut call.woken));
        self.waiters.on_the_way = self.waiters.on_the_way.wrapping_sub(woken);
        let uncounted = u64::from(!mem::replace(&mut call.counted, true));
        self.calls = self.calls.wrapping_add(uncounted);
    }

    #[inline]
    fn wake_one(&mut self, fits: impl FnMut(&Sleeper) -> bool) {
        if self.wake_first(fits) {
            self.waiters.count_woken(1);
        }
    }

    /// Whether the lines hold more than `except` watches that nobody is coming for.
    fn is_short_of_threads(&self, except: u32) -> bool {
        self.ready() > self.waiters.on_the_way.saturating_add(except)
    }

    /// Wakes a thread for a watch that has been raised, unless enough are on their way.
    #[inline]
    pub(super) fn wake_for(&mut self, watch: &Watch) {
        let (parked, arrivals) = (watch.place.get() == Place::Parked, self.arrivals);
        if parked && self.registry().sleeping() > MAX_SEARCH {
            // A thread woken at the end of a short search would not come across the watch.
            return self.wake_all();
        }
        if (parked || self.is_short_of_threads(0)) && arrivals >= self.waiters.earliest {
            // The one after the last is woken regardless, to search on with interrupts on.
            let mut search = 0..MAX_SEARCH;
            self.wake_one(|sleeper| {
                arrivals >= sleeper.wake_at && watch.suits(sleeper.task())
                    || search.next().is_none()
            });
        }
    }

    /// Wakes a thread that can take a watch which the caller could not.
    pub(super) fn wake_for_parked(&mut self, watch: &Watch, has_slot: bool) {
        let arrivals = self.arrivals;
        self.wake_one(|sleeper| {
            arrivals >= sleeper.wake_at
                && !(has_slot && sleeper.for_ring)
                && watch.suits(sleeper.task())
        });
    }

    /// For when there is no telling which thread can take an event.
    #[cold]
    pub(super) fn wake_all(&mut self) {
        let woken = self.wake_each(|_| true);
        self.waiters.count_woken(woken);
    }

    /// Wakes a thread if the lines hold more than `except` watches that nobody is coming for.
    #[inline(never)]
    pub(super) fn wake_next(&mut self, except: u32) {
        let arrivals = self.arrivals;
        if self.is_short_of_threads(except) {
            self.wake_one(|sleeper| arrivals >= sleeper.wake_at);
        }
    }

    /// The same for the unconsumed events in the ring.
    #[inline(never)]
    pub(super) fn wake_for_ring(&mut self, except: u32) {
        if self.fill().unconsumed > self.waiters.on_the_way.saturating_add(except) {
            self.wake_one(|sleeper| sleeper.for_ring);
        }
    }

    /// Finds another thread for whatever a call was woken for and has not taken.
    #[cold]
    fn pass_on(&mut self, call: &mut Call) {
        self.check_in(call);
        self.wake_next(0);
        if self.registry().parked.get() != 0 {
            // It may be for any of them.
            let arrivals = self.arrivals;
            let woken = self.wake_each(|sleeper| arrivals >= sleeper.wake_at);
            self.waiters.count_woken(woken);
        }
        let thresholds = self.sleepers().map(|sleeper| sleeper.wake_at);
        self.waiters.earliest = thresholds.min().unwrap_or(u64::MAX);
    }

    /// Whether there is nothing that the call has not seen.
    #[inline]
    fn may_sleep(&self, call: &Call, for_ring: bool, wake_at: Option<u64>) -> bool {
        let queue = self.registry();
        if for_ring && (call.blocked || self.fill().unconsumed != 0) {
            return false;
        }
        let has_seen_parked =
            || queue.parked.get() == 0 || call.parked_news == Some(self.parked_news);
        match wake_at {
            Some(wake_at) => self.arrivals < wake_at,
            None => self.ready() == 0 && has_seen_parked(),
        }
    }
}

impl Queue {
    /// Waits for `min` events and delivers some. Returns how many, or for a call that fills the
    /// ring, the number that it holds.
    #[inline(always)]
    pub(crate) fn collect<S: Sink>(
        &self,
        call: &mut Call,
        sink: &mut S,
        min: u32,
        mut timeout: Timeout,
    ) -> Result<usize> {
        self.collect_by(call, sink, min, &mut timeout)
    }

    /// The same, and leaves the deadline in `timeout` if it has had to wait.
    #[inline(always)]
    pub(crate) fn collect_by<S: Sink>(
        &self,
        call: &mut Call,
        sink: &mut S,
        min: u32,
        timeout: &mut Timeout,
    ) -> Result<usize> {
        let result = self.wait_and_deliver(call, sink, min, timeout);
        if call.woken || result.is_err() {
            self.lock(|locked| locked.pass_on(call));
        }
        if !call.counted {
            self.count_call();
        }
        if S::RING != RingUse::No && call.slots > 0 && self.has_sleeper() && task::signal_pending()
        {
            // The signal may be its cancellation, after which it claims no slot.
            self.lock(|locked| locked.wake_for_ring(0));
        }
        match result {
            Err(_) if call.delivered > 0 && S::RING != RingUse::Only => Ok(call.delivered),
            result => result,
        }
    }

    #[inline(always)]
    fn wait_and_deliver<S: Sink>(
        &self,
        call: &mut Call,
        sink: &mut S,
        min: u32,
        timeout: &mut Timeout,
    ) -> Result<usize> {
        let for_ring = S::RING == RingUse::Only;
        // What to return if there is no event, once waiting is over.
        let mut ending = (*timeout == Timeout::Now).then_some(Ok(0));
        loop {
            let counts = ending.is_none() && (min > 1 || call.max == 0);
            let wake_at = if counts { self.shortfall(min)? } else { None };
            call.blocked = false;
            if wake_at.is_none() && (call.woken || self.pending() | self.dead.get() != 0) {
                self.deliver(call, sink)?;
            }
            let events = if for_ring {
                self.hand_over_ring(call)
            } else {
                call.delivered
            };
            if events > 0 || (call.max == 0 && counts && wake_at.is_none()) {
                return Ok(events);
            }
            if let Some(ending) = ending {
                return ending;
            }
            if !for_ring && self.ring_is(RingMode::Eager) {
                return Err(EINVAL);
            } else if task::signal_pending() {
                ending = Some(Err(EINTR));
            } else if self.doze(call, for_ring, wake_at, timeout.deadline()) {
                ending = Some(Ok(0));
            }
        }
    }

    /// If fewer than `min` events are ready, the count of arrivals at which there may be enough.
    #[inline(never)]
    fn shortfall(&self, min: u32) -> Result<Option<u64>> {
        let arrivals = self.lock(|locked| locked.arrivals);
        let missing = min.saturating_sub(self.census(min, 0)?.count);
        // With this many arrivals, a source can have any sleeper count again.
        Ok((missing > 0).then(|| arrivals + u64::from(missing.min(MAX_RECORDS))))
    }

    /// Counts the ring's events, and finds a helper for those that the caller will not take next.
    /// A signal may be its cancellation, after which it takes none.
    fn hand_over_ring(&self, call: &mut Call) -> usize {
        call.delivered = 0;
        self.lock(|locked| {
            if self.has_sleeper() {
                locked.wake_for_ring((!task::signal_pending()).into());
            }
            locked.fill().unconsumed as usize
        })
    }

    /// Sleeps unless there is something new, and returns whether the deadline has passed.
    #[inline(always)]
    fn doze(
        &self,
        call: &mut Call,
        for_ring: bool,
        wake_at: Option<u64>,
        deadline: Option<i64>,
    ) -> bool {
        let threshold = wake_at.unwrap_or(0);
        let wish = Wish {
            wake_at: threshold,
            for_ring,
        };
        let slept = self.sleep(
            wish,
            deadline,
            #[inline(always)]
            |locked| {
                if call.woken {
                    // Too few events for this thread may be enough for another.
                    locked.pass_on(call);
                }
                locked.check_in(call);
                let others = Some(locked.waiters.earliest).filter(|_| self.has_sleeper());
                locked.waiters.earliest = others.map_or(threshold, |others| others.min(threshold));
                locked.may_sleep(call, for_ring, wake_at)
            },
        );
        let Some(slept) = slept else {
            task::yield_now();
            return deadline.is_some_and(|deadline| Clock::Monotonic.now() >= deadline);
        };
        call.woken = slept.woken;
        slept.expired
    }
}
