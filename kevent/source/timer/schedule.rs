// SPDX-License-Identifier: GPL-2.0

//! What a timer's settings mean.

use crate::{abi::*, sys::clock::Clock};
use kernel::prelude::*;

const SECOND: u64 = 1_000_000_000;

pub(super) const FLAGS: u32 = KEVENT_REQ_TIMER_ABS
    | KEVENT_REQ_TIMER_BOOTTIME
    | KEVENT_REQ_TIMER_REALTIME
    | KEVENT_REQ_TIMER_CLOCK_SET;

/// The clock that a timer reports, and the one that it runs on.
#[inline]
pub(super) fn clocks(has: impl Fn(u32) -> bool) -> (Clock, Clock) {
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

/// The time of the first expiration and the period, from `ext` or else from the `id`.
pub(super) fn times(id: u64, ext: [u64; 2], absolute: bool) -> Result<[u64; 2]> {
    match (ext, raw_id(id).map(u64::from)) {
        ([0, _], [_, SECOND..=u64::MAX]) => Err(EINVAL),
        ([0, _], [seconds, nanoseconds]) => {
            let time = seconds * SECOND + nanoseconds;
            Ok([time, if absolute { 0 } else { time }])
        }
        _ => Ok(ext),
    }
}

/// When a timer first fires.
#[derive(Clone, Copy)]
pub(super) struct Schedule {
    pub(super) deadline: i64,
    /// How far the caller's clock is ahead of the host's.
    pub(super) offset: i64,
    /// The deadline is known to have passed.
    pub(super) due: bool,
}

impl Schedule {
    #[inline]
    pub(super) fn of(record: &Record) -> Result<Self> {
        let delay = record.ext[0];
        if record.has(FLAGS) || delay == 0 {
            return Self::of_unusual(record);
        }
        Ok(Self {
            deadline: Clock::Monotonic.after(delay),
            offset: Clock::Monotonic.offset(),
            due: false,
        })
    }

    #[inline(never)]
    fn of_unusual(record: &Record) -> Result<Self> {
        let forbidden = match record.has(KEVENT_REQ_TIMER_REALTIME) {
            true => KEVENT_REQ_TIMER_BOOTTIME,
            false => KEVENT_REQ_TIMER_CLOCK_SET,
        };
        if record.has(forbidden) {
            return Err(EINVAL);
        }
        let absolute = record.has(KEVENT_REQ_TIMER_ABS);
        let [time, _] = times(record.id, record.ext, absolute)?;
        let (shown, base) = clocks(|flag| record.has(flag));
        let deadline = if absolute {
            base.at(time)
        } else {
            base.after(time)
        };
        Ok(Self {
            deadline,
            offset: shown.offset(),
            due: time == 0 || (absolute && deadline <= base.now()),
        })
    }
}
