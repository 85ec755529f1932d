// SPDX-License-Identifier: GPL-2.0

//! Sleeping until there are events, and choosing whom to wake.

use super::{call::Call, ready::Place, watch::Watch, Queue, RingMode, State};
use crate::sys::{
    list::{Link, Linked, List},
    task::{self, Task},
    timer::Clock,
};
use core::{
    ptr::NonNull,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::prelude::*;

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
    fn deadline(&mut self) -> Option<i64> {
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

/// A sleeping thread, on its own stack.
struct Waiter {
    link: Link<Waiter>,
    task: Task,
    /// The value of `State::arrivals` that it waits for.
    wake_at: u64,
    /// An event in the ring is enough for it.
    for_ring: bool,
    /// Taken off the list by a waker, who has finished with it.
    woken: AtomicBool,
}

// SAFETY: Others use `task` only while the waiter is listed, and so cannot leave the module.
unsafe impl Sync for Waiter {}

// SAFETY: Always the same field.
unsafe impl Linked for Waiter {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

/// The sleepers that a wake-up looks at, as one wake-up of a file can raise many watches.
const MAX_SEARCH: usize = 32;

pub(super) struct Waiters {
    /// The latest first, as its cache is the warmest.
    asleep: List<Waiter>,
    /// Threads that have been woken and have yet to look. They need no help.
    on_the_way: u32,
    /// No sleeper has a lower `wake_at`.
    earliest: u64,
    pub(super) wakeups: u64,
}

impl Waiters {
    pub(super) fn new() -> Self {
        Self {
            asleep: List::new(),
            on_the_way: 0,
            earliest: 0,
            wakeups: 0,
        }
    }

    /// Notes that a woken thread has come to look.
    #[inline]
    pub(super) fn check_in(&mut self, call: &mut Call<'_>) {
        if call.woken {
            call.woken = false;
            self.on_the_way = self.on_the_way.wrapping_sub(1);
        }
    }

    /// Wakes the first that `fits`. After `limit` that do not, it wakes the next regardless, to
    /// carry on the search with interrupts on.
    #[inline(always)]
    fn wake_first(&mut self, queue: &Queue, limit: usize, fits: impl Fn(&Waiter) -> bool) {
        let mut sleepers = self.asleep.iter().zip(0..=limit);
        let found = sleepers.find(|(waiter, index)| fits(waiter) || *index == limit);
        let Some(waiter) = found.map(|(waiter, _)| NonNull::from(waiter)) else {
            return;
        };
        drop(sleepers);
        // SAFETY: It is on the list, and its thread does not return before it has either seen
        // `woken` or taken `state`.
        let waiter = unsafe {
            self.asleep.remove(waiter.as_ref());
            waiter.as_ref()
        };
        queue.listeners.set(queue.listeners.get().wrapping_sub(1));
        self.on_the_way = self.on_the_way.wrapping_add(1);
        self.wakeups = self.wakeups.wrapping_add(1);
        waiter.task.wake();
        waiter.woken.store(true, Ordering::Release);
    }

    /// Wakes all that fit, in one turn of the list, which leaves the others in their order.
    #[cold]
    fn wake_each(&mut self, queue: &Queue, fits: impl Fn(&Waiter) -> bool) {
        for _ in 0..queue.sleepers() {
            match self
                .asleep
                .first()
                .filter(|first| !fits(first))
                .map(NonNull::from)
            {
                // SAFETY: It is on the list, which its thread only leaves under `state`.
                Some(unfit) => unsafe { self.asleep.move_to_back(unfit.as_ref()) },
                None => self.wake_first(queue, 0, |_| true),
            }
        }
    }
}

impl State {
    /// Wakes a thread for a watch that has been raised, unless enough are on their way.
    #[inline(always)]
    pub(super) fn wake_for(&mut self, queue: &Queue, watch: &Watch) {
        let parked = watch.place() == Place::Parked;
        if parked && queue.sleepers() as usize > MAX_SEARCH {
            // A thread woken at the end of a short search would not come across the watch.
            return self.wake_all(queue);
        }
        let wanted = parked || self.ready.len() > self.waiters.on_the_way;
        if wanted && self.arrivals >= self.waiters.earliest {
            let fits =
                |waiter: &Waiter| self.arrivals >= waiter.wake_at && watch.suits(waiter.task);
            self.waiters.wake_first(queue, MAX_SEARCH, fits);
        }
    }

    /// Wakes a thread that can take a watch which the caller could not.
    pub(super) fn wake_for_parked(&mut self, queue: &Queue, watch: &Watch, blocked: bool) {
        self.waiters.wake_first(queue, usize::MAX, |waiter| {
            self.arrivals >= waiter.wake_at
                && !(blocked && waiter.for_ring)
                && watch.suits(waiter.task)
        });
    }

    /// For when there is no telling which thread can take an event.
    #[cold]
    pub(super) fn wake_all(&mut self, queue: &Queue) {
        self.waiters.wake_each(queue, |_| true);
    }

    /// Wakes a thread if the lines hold more than `except` watches that nobody is coming for.
    #[inline(never)]
    pub(super) fn wake_next(&mut self, queue: &Queue, except: u32) {
        if self.ready.len() > self.waiters.on_the_way.saturating_add(except) {
            self.waiters
                .wake_first(queue, usize::MAX, |waiter| self.arrivals >= waiter.wake_at);
        }
    }

    /// The same for the unconsumed events in the ring.
    #[inline(never)]
    pub(super) fn wake_for_ring(&mut self, queue: &Queue, except: u32) {
        if self.fill().unconsumed > self.waiters.on_the_way.saturating_add(except) {
            self.waiters
                .wake_first(queue, usize::MAX, |waiter| waiter.for_ring);
        }
    }

    /// Finds another thread for whatever a call was woken for and has not taken.
    #[cold]
    fn pass_on(&mut self, queue: &Queue, call: &mut Call<'_>) {
        self.waiters.check_in(call);
        self.wake_next(queue, 0);
        if self.ready.parked_len() != 0 {
            // It may be for any of them.
            self.waiters
                .wake_each(queue, |waiter| self.arrivals >= waiter.wake_at);
        }
        let thresholds = self.waiters.asleep.iter().map(|waiter| waiter.wake_at);
        self.waiters.earliest = thresholds.min().unwrap_or(u64::MAX);
    }

    /// Whether there is nothing that the call has not seen.
    #[inline]
    fn may_sleep(&self, call: &Call<'_>, wake_at: Option<u64>) -> bool {
        if call.is_for_ring() && (call.blocked || self.fill().unconsumed != 0) {
            return false;
        }
        wake_at.map_or_else(
            || {
                self.ready.len() == 0
                    && (self.ready.parked_len() == 0 || call.parkings == Some(self.parkings))
            },
            |wake_at| self.arrivals < wake_at,
        )
    }
}

impl Queue {
    /// Waits for `min` events and delivers some. Returns how many, or for a call that fills the
    /// ring, the number that it holds.
    #[inline]
    pub(crate) fn collect(&self, call: &mut Call<'_>, min: u32, timeout: Timeout) -> Result<usize> {
        let result = self.wait_and_deliver(call, min, timeout);
        if call.woken || result.is_err() {
            self.state.with(|state| state.pass_on(self, call));
        }
        if call.slots > 0 && self.has_sleeper() && task::signal_pending() {
            // The signal may be its cancellation, after which it claims no slot.
            self.state.with(|state| state.wake_for_ring(self, 0));
        }
        match result {
            Err(_) if call.delivered > 0 && !call.is_for_ring() => Ok(call.delivered),
            result => result,
        }
    }

    #[inline]
    fn wait_and_deliver(
        &self,
        call: &mut Call<'_>,
        min: u32,
        mut timeout: Timeout,
    ) -> Result<usize> {
        // What to return if there is no event, once waiting is over.
        let mut ending = (timeout == Timeout::Now).then_some(Ok(0));
        loop {
            let counts = ending.is_none() && (min > 1 || call.max == 0);
            let wake_at = if counts { self.shortfall(min)? } else { None };
            call.blocked = false;
            if wake_at.is_none() && (call.woken || self.work.get() != 0) {
                self.deliver(call)?;
            }
            let events = if call.is_for_ring() {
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
            if !call.is_for_ring() && self.ring_is(RingMode::Eager) {
                return Err(EINVAL);
            } else if task::signal_pending() {
                ending = Some(Err(EINTR));
            } else if self.sleep(call, wake_at, timeout.deadline()) {
                ending = Some(Ok(0));
            }
        }
    }

    /// If fewer than `min` events are ready, the count of arrivals at which there may be enough.
    #[inline(never)]
    fn shortfall(&self, min: u32) -> Result<Option<u64>> {
        let arrivals = self.state.with(|state| state.arrivals);
        let missing = min.saturating_sub(self.verify(min, 0)?.count);
        Ok((missing > 0).then(|| arrivals + u64::from(missing)))
    }

    /// Counts the ring's events, and finds a helper for those that the caller will not take next.
    /// A signal may be its cancellation, after which it takes none.
    fn hand_over_ring(&self, call: &mut Call<'_>) -> usize {
        call.delivered = 0;
        self.state.with(|state| {
            if self.has_sleeper() {
                state.wake_for_ring(self, (!task::signal_pending()).into());
            }
            state.fill().unconsumed as usize
        })
    }

    /// Sleeps unless there is something new, and returns whether the deadline has passed.
    #[inline]
    fn sleep(&self, call: &mut Call<'_>, wake_at: Option<u64>, deadline: Option<i64>) -> bool {
        let waiter = Waiter {
            link: Link::default(),
            task: Task::current(),
            wake_at: wake_at.unwrap_or(0),
            for_ring: call.is_for_ring(),
            woken: AtomicBool::new(false),
        };
        let listed = self.state.with(|state| {
            if call.woken {
                // Too few events for this thread may be enough for another.
                state.pass_on(self, call);
            }
            let may_sleep = state.may_sleep(call, wake_at);
            if may_sleep {
                let waiters = &mut state.waiters;
                let others = if waiters.asleep.is_empty() {
                    u64::MAX
                } else {
                    waiters.earliest
                };
                waiters.earliest = others.min(waiter.wake_at);
                // SAFETY: It is off the list again before this function returns.
                unsafe { state.waiters.asleep.push_front(&waiter) };
                self.listeners.set(self.listeners.get().wrapping_add(1));
                task::prepare_sleep();
            }
            may_sleep
        });
        if !listed {
            task::yield_now();
            return deadline.is_some_and(|deadline| Clock::Monotonic.now() >= deadline);
        }

        let expired = task::sleep(deadline.as_ref());
        call.woken = waiter.woken.load(Ordering::Acquire)
            || self.state.with(|state| {
                let woken = waiter.woken.load(Ordering::Relaxed);
                if !woken {
                    // SAFETY: Only a waker takes it off the list, and sets `woken` under `state`.
                    unsafe { state.waiters.asleep.remove(&waiter) };
                    self.listeners.set(self.listeners.get() - 1);
                }
                woken
            });
        expired
    }
}
