// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_TIMER`.
//!
//! A timer that has fired stays off until its event is delivered, and the expirations in between
//! are worked out then. So no period costs more interrupts than the reader takes events.

mod alarm;

pub(super) use self::alarm::Alarms;

use self::alarm::Alarm;
use super::{After, Kind, Maker, Peeked, Source, Taken};
use crate::{
    abi::*,
    queue::{Added, Node, Queue, Relay, Request, Traits},
    sys::{
        cell::Once,
        timer::Clock,
        tree::{Branch, Timed},
    },
};
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};
use kernel::prelude::*;

pub(super) const KIND: Kind = Kind {
    events: KEVENT_TIMER_FIRED,
    flags: KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_BOOTTIME | KEVENT_REQ_TIMER_REALTIME,
    maker: Maker::Named(add),
};

const SECOND: u64 = 1_000_000_000;
const MILLISECOND: i64 = 1_000_000;
/// The shortest period at which a timer keeps itself going, as long as an eager ring takes it.
const MIN_EAGER_PERIOD: u64 = 50_000;

/// When a timer fires.
#[derive(Clone, Copy)]
struct Schedule {
    clock: Clock,
    deadline: i64,
    period: u64,
    /// How far the caller's clock is ahead of the host's.
    offset: i64,
    /// The deadline is known to have passed.
    due: bool,
}

/// The clock that a timer reports, and the one that it runs on.
#[inline(always)]
fn clocks(has: impl Fn(u32) -> bool) -> (Clock, Clock) {
    match (
        has(KEVENT_REQ_TIMER_REALTIME),
        has(KEVENT_REQ_TIMER_BOOTTIME),
    ) {
        (true, _) if has(KEVENT_REQ_TIMER_ABS) => (Clock::Realtime, Clock::Realtime),
        (true, _) => (Clock::Realtime, Clock::Monotonic),
        (_, true) => (Clock::Boottime, Clock::Boottime),
        _ => (Clock::Monotonic, Clock::Monotonic),
    }
}

impl Schedule {
    #[inline(always)]
    fn of(record: &Record) -> Result<Self> {
        let [delay, period] = record.ext;
        if record.has(KIND.flags) || delay == 0 {
            return Self::of_unusual(record);
        }
        Ok(Self {
            clock: Clock::Monotonic,
            deadline: Clock::Monotonic.after(delay),
            period,
            offset: Clock::Monotonic.offset(),
            due: false,
        })
    }

    #[inline(never)]
    fn of_unusual(record: &Record) -> Result<Self> {
        if record.has(KEVENT_REQ_TIMER_REALTIME) && record.has(KEVENT_REQ_TIMER_BOOTTIME) {
            return Err(EINVAL);
        }
        let absolute = record.has(KEVENT_REQ_TIMER_ABS);
        let (time, period) = match (record.ext, record.raw_id().map(u64::from)) {
            ([0, _], [_, SECOND..=u64::MAX]) => return Err(EINVAL),
            ([0, _], [seconds, nanoseconds]) => {
                let time = seconds * SECOND + nanoseconds;
                (time, if absolute { 0 } else { time })
            }
            ([time, period], _) => (time, period),
        };
        let (shown, base) = clocks(|flag| record.has(flag));
        let deadline = if absolute {
            base.at(time)
        } else {
            base.after(time)
        };
        Ok(Self {
            clock: base,
            deadline,
            period,
            offset: shown.offset(),
            due: time == 0 || (absolute && deadline <= base.now()),
        })
    }
}

/// The fields belong to the alarm while the timer runs, and otherwise to the holder of `table`.
struct Timer {
    /// One of the queue's alarms, and the only one that it may be running on.
    alarm: AtomicPtr<Alarm>,
    branch: Branch,
    /// The first expiration that has not been counted, or `i64::MAX`.
    deadline: Once<i64>,
    period: Once<u64>,
    offset: Once<i64>,
    fired_at: Once<u32>,
    /// Expirations counted but not delivered.
    owed: Once<u32>,
    fired: AtomicBool,
    running: Once<bool>,
}

// SAFETY: That is its offset.
unsafe impl Timed for Node<Timer> {
    const BRANCH: usize = Self::SOURCE + core::mem::offset_of!(Timer, branch);

    #[inline(always)]
    fn deadline(&self) -> i64 {
        self.deadline.get()
    }
}

fn add(request: &Request<'_>) -> Result<Added> {
    install(request, Schedule::of(request.record)?, [0; 2])
}

/// # Safety
///
/// The caller holds the queue's `table`.
#[inline(always)]
unsafe fn alarm_of(queue: &Queue, clock: Clock) -> Result<*mut Alarm> {
    // SAFETY: The caller's promise.
    Ok(unsafe { queue.commons() }.alarms.on(clock)?.as_ptr())
}

#[inline(always)]
fn install(request: &Request<'_>, schedule: Schedule, [fired_at, owed]: [u32; 2]) -> Result<Added> {
    let timer = Timer {
        // SAFETY: A request is only made with `table` held.
        alarm: AtomicPtr::new(unsafe { alarm_of(request.queue, schedule.clock) }?),
        branch: Branch::new(),
        deadline: Once::new(schedule.deadline),
        period: Once::new(schedule.period),
        offset: Once::new(schedule.offset),
        fired_at: Once::new(fired_at),
        owed: Once::new(owed),
        fired: AtomicBool::new(false),
        running: Once::new(false),
    };
    request.install(
        Traits::Plain,
        timer,
        #[inline(always)]
        |node| {
            Ok(if owed != 0 {
                KEVENT_TIMER_FIRED
            } else {
                node.begin(schedule.due)
            })
        },
    )
}

impl Node<Timer> {
    #[inline]
    fn clocks(&self) -> (Clock, Clock) {
        clocks(|flag| self.watch.has(flag))
    }

    #[inline(always)]
    fn alarm(&self) -> &Alarm {
        // SAFETY: The queue keeps its alarms until its last watch has gone.
        unsafe { &*self.alarm.load(Ordering::Relaxed) }
    }

    /// Starts the timer, which is new or cancelled, and returns the ready bits.
    #[inline(always)]
    fn begin(&self, due: bool) -> u32 {
        if self.watch.has(KEVENT_REQ_DISABLED) {
            return 0;
        }
        if due {
            self.fire();
            return KEVENT_TIMER_FIRED;
        }
        self.start();
        0
    }

    /// The timer is new, cancelled, or has fired.
    #[inline(always)]
    fn start(&self) {
        if self.deadline.get() != i64::MAX {
            // SAFETY: It is not running: one that fires stops under the lock that this takes. The
            // node stays put until `stop` has cancelled it.
            unsafe { self.alarm().start(self) };
        }
    }

    #[inline(always)]
    fn cancel(&self) {
        // SAFETY: It runs on no other alarm.
        unsafe { self.alarm().cancel(self) };
    }

    fn milliseconds(&self) -> u32 {
        (self.clocks().0.now().wrapping_add(self.offset.get()) / MILLISECOND) as u32
    }

    #[inline(never)]
    fn fire(&self) {
        self.fired_at.set(self.milliseconds());
        self.fired.store(true, Ordering::Release);
    }

    /// Moves the deadline past the present, and returns the expirations that it skipped.
    fn advance(&self) -> u32 {
        let (deadline, period) = (self.deadline.get(), self.period.get());
        let late = self.clocks().1.now().saturating_sub(deadline).max(0) as u64;
        let count = late.checked_div(period).map(|periods| periods + 1);
        let next =
            count.map(|count| deadline.saturating_add_unsigned(count.saturating_mul(period)));
        self.deadline.set(next.unwrap_or(i64::MAX));
        u32::try_from(count.unwrap_or(1)).unwrap_or(u32::MAX)
    }

    /// Called by the alarm. Returns whether the timer runs on, with a new deadline.
    fn expire(&self) -> bool {
        if (1..MIN_EAGER_PERIOD).contains(&self.period.get()) {
            self.fire();
            self.watch.raise(Relay::NOW);
            return false;
        }
        let payload = || (KEVENT_TIMER_FIRED, [self.milliseconds(), self.advance()]);
        let published = self.watch.publish(payload, || self.fire());
        published && self.watch.is_enabled() && self.deadline.get() != i64::MAX
    }
}

impl Source for Node<Timer> {
    fn modify(&self, record: &Record) -> Result<u32> {
        let schedule = Schedule::of(record)?;
        // SAFETY: `table` is held.
        let alarm = unsafe { alarm_of(self.watch.queue(), schedule.clock) }?;
        self.cancel();
        self.fired.store(false, Ordering::Relaxed);
        self.owed.set(0);
        self.watch.withdraw();
        self.watch.configure(record)?;
        self.alarm.store(alarm, Ordering::Relaxed);
        self.deadline.set(schedule.deadline);
        self.period.set(schedule.period);
        self.offset.set(schedule.offset);
        Ok(self.begin(schedule.due))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.fired.load(Ordering::Acquire) || self.owed.get() != 0)
    }

    fn take(&self, event: &mut Record) -> Taken {
        if self.fired.load(Ordering::Acquire) {
            self.owed
                .set(self.owed.get().saturating_add(self.advance()));
            self.fired.store(false, Ordering::Release);
        }
        if self.owed.get() == 0 {
            return Taken::Stale;
        }
        event.event = KEVENT_TIMER_FIRED;
        event.ret_data = [self.fired_at.get(), self.owed.get()];
        Taken::Event(After::Rest)
    }

    fn commit(&self) {
        self.owed.set(0);
        if !self.watch.has(SPENT) {
            self.start();
        }
    }

    fn stop(&self, _was_pending: bool) {
        self.cancel();
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        let deadline = self.deadline.get();
        let schedule = Schedule {
            clock: self.alarm().clock,
            deadline,
            period: self.period.get(),
            offset: self.offset.get(),
            due: deadline <= self.clocks().1.now(),
        };
        install(request, schedule, [self.fired_at.get(), self.owed.get()]).map(Some)
    }
}
