// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_TIMER`.
//!
//! A timer that has fired stays off until its event is delivered, and the expirations in between
//! are worked out then. So no period costs more interrupts than the reader takes events.

mod schedule;

use self::schedule::Schedule;
use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        alarm::{Expire, Timeout},
        cell::{SetUnder, Unguarded},
        clock::Clock,
    },
};
use core::sync::atomic::{AtomicU8, Ordering};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_TIMER_FIRED | KEVENT_TIMER_CLOCK_SET,
    flags: schedule::FLAGS,
    maker: Maker::Named(|request| install(request, Schedule::of(request.record)?, None)),
};

const MILLISECOND: i64 = 1_000_000;
/// The shortest period at which a timer keeps itself going, as long as an eager ring takes it.
const MIN_EAGER_PERIOD: u64 = 50_000;

/// What has happened to a timer.
mod note {
    /// It has expired and stopped, and the expirations have not been counted.
    pub(super) const FIRED: u8 = 1;
    pub(super) const CLOCK_SET: u8 = 2;
    /// The same, in an event that has yet to be delivered.
    pub(super) const CLOCK_SET_TAKEN: u8 = 4;
}

/// The deadline of its timeout is the first expiration that has not been counted, or `i64::MAX`.
type Timer = Node<Counts, Timeout>;

struct Counts {
    offset: SetUnder<Table, i64>,
    /// It belongs to the alarm while the timer runs.
    fired_at: Unguarded<u32>,
    /// Expirations counted but not delivered.
    owed: SetUnder<Table, u32>,
}

/// A copy starts with the undelivered events of its `original`.
#[inline(always)]
fn install(request: &Request<'_>, schedule: Schedule, original: Option<&Timer>) -> Result<Added> {
    Timer::prepare(
        request.table,
        request.record.has(KEVENT_REQ_TIMER_CLOCK_SET),
    )?;
    let counts = Counts {
        offset: SetUnder::new(schedule.offset),
        fired_at: Unguarded::new(original.map_or(0, |timer| timer.fired_at.get())),
        owed: SetUnder::new(original.map_or(0, |timer| timer.owed.get())),
    };
    let mut timeout = Timeout::new(schedule.deadline);
    let was_set =
        original.is_some_and(|timer| timer.notes().load(Ordering::Relaxed) & !note::FIRED != 0);
    *timeout.notes.get_mut() = if was_set { note::CLOCK_SET } else { 0 };
    request.install(
        Traits::Plain,
        (counts, timeout),
        #[inline(always)]
        |new| {
            Ok(new.node().begin(request.record, schedule.due)
                | u32::from(was_set) * KEVENT_TIMER_CLOCK_SET)
        },
    )
}

impl Timer {
    fn notes(&self) -> &AtomicU8 {
        &self.timeout().notes
    }

    fn deadline(&self) -> &Unguarded<i64> {
        self.timeout().deadline()
    }

    fn clocks(&self) -> (Clock, Clock) {
        schedule::clocks(|flag| self.watch().has(flag))
    }

    fn period(&self) -> u64 {
        let watch = self.watch();
        let times = schedule::times(watch.id(), watch.ext(), watch.has(KEVENT_REQ_TIMER_ABS));
        times.map_or(0, |[_, period]| period)
    }

    /// Starts the timer, which is new or cancelled, and returns the ready bits.
    #[inline(always)]
    fn begin(&self, record: &Record, due: bool) -> u32 {
        if record.has(KEVENT_REQ_DISABLED) {
            return 0;
        }
        if record.has(KEVENT_REQ_TIMER_CLOCK_SET) {
            self.listen();
        }
        if self.owed.get() != 0 {
            return KEVENT_TIMER_FIRED;
        } else if due {
            self.fire();
            return KEVENT_TIMER_FIRED;
        }
        self.start(schedule::clocks(|flag| record.has(flag)).1);
        0
    }

    fn milliseconds(&self) -> u32 {
        (self.clocks().0.now().wrapping_add(self.offset.get()) / MILLISECOND) as u32
    }

    #[inline(never)]
    fn fire(&self) {
        self.fired_at.set(self.milliseconds());
        self.notes().fetch_or(note::FIRED, Ordering::Release);
    }

    /// Moves the deadline past the present, and returns the expirations that it skipped.
    fn advance(&self) -> u32 {
        let (deadline, period) = (self.deadline().get(), self.period());
        let late = self.clocks().1.now().saturating_sub(deadline).max(0) as u64;
        let count = late.checked_div(period).map(|periods| periods + 1);
        let next =
            count.map(|count| deadline.saturating_add_unsigned(count.saturating_mul(period)));
        self.deadline().set(next.unwrap_or(i64::MAX));
        u32::try_from(count.unwrap_or(1)).unwrap_or(u32::MAX)
    }
}

impl Expire for Timer {
    fn expire(&self) -> bool {
        if (1..MIN_EAGER_PERIOD).contains(&self.period()) {
            self.fire();
            self.watch().raise(Relay::NOW);
            return false;
        }
        let payload = || (KEVENT_TIMER_FIRED, [self.milliseconds(), self.advance()]);
        let published = self.watch().publish(payload, || self.fire());
        published && self.watch().is_enabled() && self.deadline().get() != i64::MAX
    }

    fn clock_was_set(&self) {
        let payload = || (KEVENT_TIMER_CLOCK_SET, [self.milliseconds(), 0]);
        self.watch().publish(payload, || {
            self.notes().fetch_or(note::CLOCK_SET, Ordering::Release);
        });
    }
}

impl Source for Timer {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        let schedule = Schedule::of(record)?;
        Self::prepare(table, record.has(KEVENT_REQ_TIMER_CLOCK_SET))?;
        self.cancel();
        self.notes().store(0, Ordering::Relaxed);
        self.owed.set(table, 0);
        self.watch().withdraw(table);
        self.watch().configure(table, record)?;
        self.deadline().set(schedule.deadline);
        self.offset.set(table, schedule.offset);
        Ok(self.begin(record, schedule.due))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.notes().load(Ordering::Acquire) != 0 || self.owed.get() != 0)
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        let notes = self.notes().load(Ordering::Acquire);
        if notes & note::FIRED != 0 {
            self.owed
                .set(table, self.owed.get().saturating_add(self.advance()));
        }
        if notes & note::CLOCK_SET != 0 {
            self.notes()
                .fetch_or(note::CLOCK_SET_TAKEN, Ordering::Relaxed);
        }
        self.notes()
            .fetch_and(!notes | note::CLOCK_SET_TAKEN, Ordering::Release);
        let (owed, was_set) = (self.owed.get(), notes & !note::FIRED != 0);
        event.event = u32::from(was_set) * KEVENT_TIMER_CLOCK_SET;
        event.ret_data = match (owed, was_set) {
            (0, false) => return Taken::Stale,
            (0, true) => [self.milliseconds(), 0],
            _ => {
                event.event |= KEVENT_TIMER_FIRED;
                [self.fired_at.get(), owed]
            }
        };
        Taken::Event(After::Rest)
    }

    fn commit(&self, table: &Table) {
        if self.watch().has(KEVENT_REQ_TIMER_CLOCK_SET) {
            self.notes()
                .fetch_and(!note::CLOCK_SET_TAKEN, Ordering::Relaxed);
        }
        let had_stopped = self.owed.get() != 0;
        self.owed.set(table, 0);
        if had_stopped && !self.watch().has(SPENT) && self.deadline().get() != i64::MAX {
            self.start(self.clocks().1);
        }
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        let deadline = self.deadline().get();
        let schedule = Schedule {
            deadline,
            offset: self.offset.get(),
            due: deadline <= self.clocks().1.now(),
        };
        install(request, schedule, Some(self)).map(Some)
    }
}
