// SPDX-License-Identifier: MIT OR Apache-2.0
//! When a timer fires.

use std::time::{Duration, Instant, SystemTime};

use crate::sys::*;

/// The schedule of a [`Watch::timer`](crate::Watch::timer). It never fires early.
///
/// ```standalone_crate
/// use kevent::{Kind, Queue, Timer, Watch};
/// use std::time::{Duration, Instant};
///
/// let queue = Queue::new()?;
/// let deadline = Instant::now() + Duration::from_millis(5);
/// queue.add(Watch::timer(Timer::at(deadline)), 0)?;
///
/// let event = queue.waiter().wait()?;
/// assert!(matches!(event.kind, Kind::Timer { expirations: 1, .. }));
/// assert!(Instant::now() >= deadline);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Timer {
    pub(crate) first: u64,
    pub(crate) period: u64,
    pub(crate) flags: u32,
}

impl Timer {
    /// Fires once, `delay` after it is added or modified.
    #[inline]
    pub fn after(delay: Duration) -> Self {
        Self {
            first: nonzero_nanos(delay),
            period: 0,
            flags: 0,
        }
    }

    /// Fires once in each `period`. With zero it is always due.
    #[inline]
    pub fn every(period: Duration) -> Self {
        Self::after(period).then_every(period)
    }

    /// Fires once, at `deadline`.
    pub fn at(deadline: Instant) -> Self {
        // An `Instant` hides its reading. Taking ours second errs on the late side.
        let delay = deadline.saturating_duration_since(Instant::now());
        Self {
            flags: KEVENT_REQ_TIMER_ABS,
            ..Self::after(monotonic_now().saturating_add(delay))
        }
    }

    /// Fires once, when the time of day reaches `time`, even if the clock is set meanwhile.
    pub fn at_time_of_day(time: SystemTime) -> Self {
        let time = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        Self {
            flags: KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_REALTIME,
            ..Self::after(time)
        }
    }

    /// After the first time, fires again in each `period`.
    #[inline]
    pub fn then_every(self, period: Duration) -> Self {
        Self {
            period: nonzero_nanos(period),
            ..self
        }
    }

    /// Counts the time for which the machine is suspended. A timer set to a
    /// deadline keeps that deadline's clock.
    pub fn through_suspend(mut self) -> Self {
        if self.flags & KEVENT_REQ_TIMER_ABS == 0 {
            self.flags |= KEVENT_REQ_TIMER_BOOTTIME;
        }
        self
    }

    /// Also has an event when the time of day is set, with `clock_set` in its
    /// [`Kind::Timer`](crate::Kind::Timer). A repeating timer runs on. Any other
    /// ends with its first event of either sort, so work out a new deadline. Only a setting
    /// after the timer was added or modified is reported, so look at the clock again then.
    ///
    /// This needs the real-time clock: adding such a timer that is [`at`](Self::at) an
    /// `Instant` or [`through_suspend`](Self::through_suspend) fails with `EINVAL`.
    pub fn reporting_clock_set(mut self) -> Self {
        if self.flags & KEVENT_REQ_TIMER_ABS == 0 {
            self.flags |= KEVENT_REQ_TIMER_REALTIME;
        }
        self.flags |= KEVENT_REQ_TIMER_CLOCK_SET;
        self
    }
}

/// Saturates at the kernel's furthest time, 292 years.
#[inline]
pub(crate) fn nanos(time: Duration) -> u64 {
    time.as_nanos().min(i64::MAX as u128) as u64
}

/// In a record, 0 would mean "none" and not "at once".
#[inline]
fn nonzero_nanos(time: Duration) -> u64 {
    nanos(time).max(1)
}

fn monotonic_now() -> Duration {
    // SAFETY: a `timespec` is integers, for which zero is valid.
    let mut now: libc::timespec = unsafe { std::mem::zeroed() };
    // SAFETY: `now` is writable. The clock always exists, so the call cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut now) };
    Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
}
