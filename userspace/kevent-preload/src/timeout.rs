// SPDX-License-Identifier: MIT OR Apache-2.0
//! The sleep in `poll` and `select`, and what is left of its time.
//!
//! They sleep in the kernel's `poll` or `ppoll`, on the queue alone. The queue's
//! own wait would end at a stop, and only the kernel can tell that from a signal
//! whose handler ran.

use std::ffi::c_int;
use std::ptr;

use libc::{sigset_t, timespec};
use syscalls::Sysno;

use crate::kernel::{self, Cancel, Result, SIGSET_SIZE};

pub enum Timeout {
    Never,
    /// That of `poll`: a time on `CLOCK_MONOTONIC`, which a stop does not put off.
    #[cfg(target_arch = "x86_64")]
    At(u64),
    /// That of the other calls: time to sleep, of which a stop uses none.
    Left(timespec),
}

impl Timeout {
    pub fn from_millis(millis: c_int) -> Self {
        match millis {
            ..0 => Self::Never,
            #[cfg(target_arch = "x86_64")]
            _ => Self::At(kernel::now().saturating_add(kernel::from_millis(millis))),
            // Here libc's `poll` is the kernel's `ppoll`.
            #[cfg(not(target_arch = "x86_64"))]
            _ => Self::Left(timespec {
                tv_sec: (millis / 1_000).into(),
                tv_nsec: (millis % 1_000 * 1_000_000).into(),
            }),
        }
    }

    /// `None` if the time is not valid.
    pub fn from_timespec(time: Option<timespec>) -> Option<Self> {
        kernel::from_timespec(time).map(|_| time.map_or(Self::Never, Self::Left))
    }

    /// Sleeps until `fd` is readable, or returns false once the time is up.
    ///
    /// # Safety
    ///
    /// No caller may hold a value with a destructor.
    pub unsafe fn sleep(&mut self, fd: c_int, mask: *const sigset_t) -> Result<bool> {
        let mut entry = libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        };
        let entry = &raw mut entry as usize;
        let (number, time) = match self {
            Self::Never => (Sysno::ppoll, 0),
            #[cfg(target_arch = "x86_64")]
            Self::At(end) => {
                let millis = end.saturating_sub(kernel::now()).div_ceil(1_000_000);
                (Sysno::poll, millis as usize)
            }
            // The kernel counts this down.
            Self::Left(time) => (Sysno::ppoll, ptr::from_mut(time) as usize),
        };
        let arguments = [entry, 1, time, mask as usize, SIGSET_SIZE, 0];
        // SAFETY: the entry and the time are writable, and the kernel checks
        // `mask`. The rest is the caller's promise.
        unsafe { Cancel::Allowed.call(number, arguments) }.map(|ready| ready > 0)
    }
}
