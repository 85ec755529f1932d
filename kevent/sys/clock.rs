// SPDX-License-Identifier: GPL-2.0

//! Clocks. Times are nanoseconds.

use super::c;
use kernel::{bindings, prelude::*};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clock {
    Monotonic,
    Boottime,
    Realtime,
}

impl Clock {
    pub(super) fn id(self) -> c_int {
        (match self {
            Self::Monotonic => bindings::CLOCK_MONOTONIC,
            Self::Boottime => bindings::CLOCK_BOOTTIME,
            Self::Realtime => bindings::CLOCK_REALTIME,
        }) as c_int
    }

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
        unsafe { c::kevent_clock_offset(self.id()) }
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
