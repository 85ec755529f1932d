// SPDX-License-Identifier: GPL-2.0

//! The caller's signals.

use super::{
    c,
    errno::EOPNOTSUPP,
    task::Task,
    wait::{Head, Waitable},
};
use kernel::{bindings, prelude::*, types::NotThreadSafe};

/// A signal that a program may consume.
///
/// # Invariants
///
/// From 1 to 64, and neither `SIGKILL` nor `SIGSTOP`.
#[derive(Clone, Copy)]
pub(crate) struct Signal(c_int);

impl Signal {
    pub(crate) fn new(number: u32) -> Result<Self> {
        match number {
            bindings::SIGKILL | bindings::SIGSTOP => Err(EINVAL),
            1..=64 => Ok(Self(number as c_int)),
            _ => Err(EINVAL),
        }
    }

    pub(crate) fn number(self) -> u32 {
        self.0 as u32
    }

    /// Whether `task` could dequeue it. Only a hint without its [`Siglock`].
    pub(crate) fn is_pending_for(self, task: &Task) -> bool {
        // SAFETY: The task is alive, and the number is in range.
        unsafe { c::kevent_signal_is_for(task.as_ptr(), self.0) }
    }
}

/// Proof that the caller's `siglock` is held.
pub(crate) struct Siglock(NotThreadSafe);

impl Siglock {
    pub(crate) fn with<R>(locked: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: A task that makes calls has a `sighand`, which only its own `exec` replaces.
        let flags = unsafe { c::kevent_siglock() };
        let result = locked(&Self(NotThreadSafe));
        // SAFETY: It was taken above, with these flags.
        unsafe { c::kevent_sigunlock(flags) };
        result
    }

    /// Whether the kernel is using the signal to kill the process, and it must not be consumed.
    pub(crate) fn is_forced(&self, signal: Signal) -> bool {
        // SAFETY: The lock is held, and the number is in range.
        unsafe { c::kevent_signal_is_forced(signal.0) }
    }

    /// Whether it has been sent to some thread of this process in particular.
    pub(crate) fn is_pending_for_a_thread(&self, signal: Signal) -> bool {
        // SAFETY: The lock is held, and the number is in range.
        unsafe { c::kevent_signal_is_for_a_thread(signal.0) }
    }

    pub(crate) fn dequeue(&self, signal: Signal) -> Option<c::kevent_siginfo> {
        let mut info = core::mem::MaybeUninit::uninit();
        // SAFETY: The lock is held and the number is in range. Success fills in `info`.
        unsafe { c::kevent_signal_dequeue(signal.0, info.as_mut_ptr()).then(|| info.assume_init()) }
    }
}

/// Woken, under `siglock`, just before any signal becomes pending in the process that hooks it.
///
/// # Invariants
///
/// The kernel has signalfd, without which nothing would wake or end that wait queue.
pub(crate) struct Arrivals(());

impl Arrivals {
    pub(crate) const AVAILABLE: bool = cfg!(CONFIG_SIGNALFD);

    pub(crate) fn new() -> Result<Self> {
        Self::AVAILABLE.then_some(Self(())).ok_or(EOPNOTSUPP)
    }
}

impl Waitable for Arrivals {
    fn wait_queue(&self) -> Head<'_> {
        // SAFETY: A task that makes calls has a `sighand`, which it keeps until it returns. That
        // wait queue ends with `wake_up_pollfree`.
        unsafe { Head::new(c::kevent_signal_wait()) }
    }
}

/// Runs `wait` under another signal mask, if one is given. After `EINTR` the old mask comes back
/// on the way out to userspace, when the signal has been delivered.
#[inline(always)]
pub(crate) fn with_mask<R>(mask: Option<u64>, wait: impl FnOnce() -> Result<R>) -> Result<R> {
    if let Some(mask) = mask {
        // SAFETY: No precondition.
        unsafe { c::kevent_sigmask_set(mask) };
    }
    let result = wait();
    if mask.is_some() {
        // SAFETY: The old mask was saved above.
        unsafe { c::kevent_sigmask_restore(matches!(result, Err(error) if error == EINTR)) };
    }
    result
}
