// SPDX-License-Identifier: GPL-2.0

//! One hrtimer for all of a queue's timers on a clock.
//!
//! Most timers are timeouts that never fire. Adding or cancelling one here touches the hrtimer only
//! if it is the new earliest; after a cancellation the alarm may go off for nothing, once.

use super::Timer;
use crate::{
    queue::Node,
    sys::{
        lock::{class, IrqLock},
        timer::{Clock, Expire, HrTimer},
        tree::Deadlines,
    },
};
use core::ptr::NonNull;
use kernel::prelude::*;

/// Timers that are fired in one go, before the CPU gets on with something else.
const BURST: usize = 1024;

/// A queue's alarms, each made when it is first needed.
#[derive(Default)]
pub(in crate::source) struct Alarms([Option<Pin<KBox<Alarm>>>; 3]);

impl Alarms {
    /// The result is valid as long as `self`.
    #[inline(always)]
    pub(super) fn on(&mut self, clock: Clock) -> Result<NonNull<Alarm>> {
        let slot = match clock {
            Clock::Monotonic => &mut self.0[0],
            Clock::Boottime => &mut self.0[1],
            Clock::Realtime => &mut self.0[2],
        };
        match slot {
            Some(alarm) => Ok(NonNull::from(&**alarm)),
            None => Ok(NonNull::from(&**slot.insert(Alarm::new(clock)?))),
        }
    }
}

struct Agenda {
    /// The timers whose `running` is set.
    timers: Deadlines<Node<Timer>>,
    /// When the hrtimer goes off, which is no later than the first of them; or `i64::MAX`.
    set_for: i64,
}

/// # Invariants
///
/// `hrtimer` is bound to `self`.
#[pin_data(PinnedDrop)]
pub(super) struct Alarm {
    /// Timers fire under this lock, so cancelling one need not wait for anything else.
    #[pin]
    agenda: IrqLock<Agenda>,
    pub(super) clock: Clock,
    hrtimer: HrTimer,
}

impl Alarm {
    #[cold]
    fn new(clock: Clock) -> Result<Pin<KBox<Self>>> {
        let agenda = Agenda {
            timers: Deadlines::new(),
            set_for: i64::MAX,
        };
        let alarm = pin_init!(Self {
            agenda <- IrqLock::new(agenda, class!(c"kevent.alarm")),
            clock,
            hrtimer: HrTimer::new(),
        });
        let alarm = KBox::pin_init(alarm, GFP_KERNEL_ACCOUNT)?;
        // SAFETY: The alarm is new and pinned, and cancels the timer when it is dropped.
        unsafe { alarm.hrtimer.bind(clock, &*alarm) };
        Ok(alarm)
    }

    /// # Safety
    ///
    /// `timer` is not running, and stays put until it has been given to [`Self::cancel`].
    #[inline(always)]
    pub(super) unsafe fn start(&self, timer: &Node<Timer>) {
        self.agenda.with(
            #[inline(always)]
            |agenda| {
                // SAFETY: The caller's promise.
                unsafe { agenda.timers.insert(timer) };
                timer.running.set(true);
                if timer.deadline.get() < agenda.set_for {
                    self.set(agenda, timer.deadline.get());
                }
            },
        );
    }

    /// When this returns, the timer is not firing and will not.
    ///
    /// # Safety
    ///
    /// If `timer` is running, it is on this alarm.
    #[inline(always)]
    pub(super) unsafe fn cancel(&self, timer: &Node<Timer>) {
        self.agenda.with(
            #[inline(always)]
            |agenda| {
                if timer.running.get() {
                    timer.running.set(false);
                    // SAFETY: The caller's promise.
                    unsafe { agenda.timers.remove(timer) };
                }
            },
        );
    }

    #[cold]
    fn set(&self, agenda: &mut Agenda, deadline: i64) {
        agenda.set_for = deadline;
        if deadline != i64::MAX {
            // SAFETY: The invariant.
            unsafe { self.hrtimer.start(deadline) };
        }
    }

    /// Fires the first timer if it is due, and otherwise sets the hrtimer for it.
    fn fire_next(&self, agenda: &mut Agenda, now: i64) -> bool {
        let first = agenda.timers.first();
        let deadline = first.map_or(i64::MAX, |first| first.deadline.get());
        let Some(timer) = first.filter(|_| deadline <= now).map(NonNull::from) else {
            self.set(agenda, deadline);
            return false;
        };
        // SAFETY: It is in the tree, and cannot be cancelled and freed while the lock is held.
        unsafe {
            let timer = timer.as_ref();
            agenda.timers.remove(timer);
            timer.running.set(timer.expire());
            if timer.running.get() {
                agenda.timers.insert(timer);
            }
        }
        true
    }
}

impl Expire for Alarm {
    fn expire(&self) {
        // The time that it went off for has come, even if the clock has since been set back.
        // Starting it again for that time would have it called again and again.
        let due = |agenda: &mut Agenda| match agenda.set_for {
            time if time != i64::MAX && !self.hrtimer.is_queued() => time,
            _ => 0,
        };
        let now = self.agenda.with(due).max(self.clock.now());
        if (0..BURST).all(|_| self.agenda.with(|agenda| self.fire_next(agenda, now))) {
            let soon = now.max(self.clock.now()).saturating_add(1);
            self.agenda.with(|agenda| self.set(agenda, soon));
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Alarm {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The invariant.
        unsafe { self.hrtimer.cancel() };
    }
}
