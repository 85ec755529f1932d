// SPDX-License-Identifier: GPL-2.0

//! Clocks and high-resolution timers. Times are nanoseconds.

use super::c;
use core::ptr;
use kernel::{bindings, prelude::*, types::Opaque};

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Clock {
    Monotonic = bindings::CLOCK_MONOTONIC as u8,
    Boottime = bindings::CLOCK_BOOTTIME as u8,
    Realtime = bindings::CLOCK_REALTIME as u8,
}

impl Clock {
    /// The host's time, whatever the caller's namespace.
    #[inline]
    pub(crate) fn now(self) -> i64 {
        // SAFETY: No precondition.
        unsafe {
            match self {
                Self::Monotonic => bindings::ktime_get(),
                Self::Boottime => {
                    bindings::ktime_get_with_offset(bindings::tk_offsets_TK_OFFS_BOOT)
                }
                Self::Realtime => {
                    bindings::ktime_get_with_offset(bindings::tk_offsets_TK_OFFS_REAL)
                }
            }
        }
    }

    /// How far the caller's time namespace is ahead of the host.
    #[inline]
    pub(crate) fn offset(self) -> i64 {
        // SAFETY: No precondition.
        unsafe { c::kevent_clock_offset(self as c_int) }
    }

    /// The host's time `delay` from now.
    #[inline]
    pub(crate) fn after(self, delay: u64) -> i64 {
        self.now().saturating_add_unsigned(delay)
    }

    /// The host's time when the caller's clock reads `time`.
    pub(crate) fn at(self, time: u64) -> i64 {
        let host = self.offset().saturating_neg().saturating_add_unsigned(time);
        host.max(0)
    }
}

/// The target of an [`HrTimer`].
pub(crate) trait Expire: Sync {
    /// Runs in softirq context.
    fn expire(&self);
}

#[repr(C)]
struct RawTimer {
    timer: bindings::hrtimer,
    target: *const c_void,
}

/// # Invariants
///
/// Zeroed, or set up by [`Self::bind`].
pub(crate) struct HrTimer(Opaque<RawTimer>);

// SAFETY: The hrtimer functions lock the timer, and the caller of `bind` excludes others.
unsafe impl Sync for HrTimer {}
// SAFETY: As above.
unsafe impl Send for HrTimer {}

const MODE: bindings::hrtimer_mode = bindings::hrtimer_mode_HRTIMER_MODE_ABS_SOFT;

impl HrTimer {
    pub(crate) fn new() -> Self {
        Self(Opaque::zeroed())
    }

    fn raw(&self) -> *mut bindings::hrtimer {
        self.0.get().cast()
    }

    /// # Safety
    ///
    /// The timer is not running and no other thread is using it. It and `target` stay where they
    /// are until a call of [`Self::cancel`] that follows the last start.
    #[inline]
    pub(crate) unsafe fn bind<E: Expire>(&self, clock: Clock, target: &E) {
        /// # Safety
        ///
        /// `timer` was bound to an `E`.
        unsafe extern "C" fn run<E: Expire>(
            timer: *mut bindings::hrtimer,
        ) -> bindings::hrtimer_restart {
            // SAFETY: `timer` is the first field of a `RawTimer` whose target is a live `E`.
            unsafe { &*(*timer.cast::<RawTimer>()).target.cast::<E>() }.expire();
            bindings::hrtimer_restart::HRTIMER_NORESTART
        }
        // SAFETY: The caller excludes others.
        unsafe {
            (*self.0.get()).target = ptr::from_ref(target).cast();
            bindings::hrtimer_setup(self.raw(), Some(run::<E>), clock as c_int, MODE);
        }
    }

    /// Starts it, or starts it over, also from its own [`Expire::expire`].
    ///
    /// # Safety
    ///
    /// The timer is bound.
    pub(crate) unsafe fn start(&self, deadline: i64) {
        // SAFETY: The caller's promise.
        unsafe { bindings::hrtimer_start_range_ns(self.raw(), deadline, 0, MODE) }
    }

    /// Whether it is waiting to expire.
    pub(crate) fn is_queued(&self) -> bool {
        // SAFETY: The field is valid when zeroed too, and is changed with single stores.
        unsafe { (&raw const (*self.raw()).is_queued).read_volatile() }
    }

    /// When this returns, the target is not being called and will not be again.
    ///
    /// # Safety
    ///
    /// The timer is bound.
    #[inline]
    pub(crate) unsafe fn cancel(&self) {
        // SAFETY: The caller's promise.
        unsafe { bindings::hrtimer_cancel(self.raw()) };
    }
}
