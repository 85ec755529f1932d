// SPDX-License-Identifier: GPL-2.0

//! Hearing of a process's forks, execs and signals.

use super::{
    c,
    pid::Pid,
    wait::{Head, Waitable},
};
use core::ptr::NonNull;
use kernel::{error::from_err_ptr, prelude::*};

/// The keys with which [`Tap::forks_and_execs`] is woken.
pub(crate) const FORK: u32 = c::KEVENT_TAP_FORK;
pub(crate) const EXEC: u32 = c::KEVENT_TAP_EXEC;

/// The users of one tap, which bounds a wake-up's time with interrupts off.
const MAX_USERS: u32 = 1024;

/// One user's share in a tap. Making and dropping it may sleep.
///
/// # Invariants
///
/// It is counted among the tap's users.
pub(crate) struct Tap(NonNull<c::kevent_tap>);

// SAFETY: Any thread may give up the share.
unsafe impl Send for Tap {}
// SAFETY: A shared reference only gives the address of a wait queue.
unsafe impl Sync for Tap {}

impl Tap {
    pub(crate) const AVAILABLE: bool = cfg!(CONFIG_TRACEPOINTS);

    pub(crate) fn forks_and_execs(process: &Pid) -> Result<Self> {
        Self::get(process, 0)
    }

    /// Woken under the process's `siglock`, whatever becomes of the signal.
    pub(crate) fn signal(process: &Pid, number: u32) -> Result<Self> {
        match number {
            1..=64 => Self::get(process, number as c_int),
            _ => Err(EINVAL),
        }
    }

    fn get(process: &Pid, signal: c_int) -> Result<Self> {
        // SAFETY: `process` owns a reference. The result is a new share or an error.
        let tap = from_err_ptr(unsafe { c::kevent_tap_get(process.as_ptr(), signal, MAX_USERS) })?;
        NonNull::new(tap).map(Self).ok_or(ENOMEM)
    }
}

impl Waitable for Tap {
    fn wait_queue(&self) -> Head<'_> {
        // SAFETY: The wait queue is part of the tap, which lasts while it has a user.
        unsafe { Head::new(c::kevent_tap_wait(self.0.as_ptr())) }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { c::kevent_tap_put(self.0.as_ptr()) }
    }
}
