// SPDX-License-Identifier: MIT OR Apache-2.0
//! Signals as events, and the mask that this takes.

mod catch;

use std::ffi::c_int;
use std::{io, mem};

pub(crate) use catch::Catch;

/// A signal that a [`Watch::signal`](crate::Watch::signal) has consumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signal {
    /// Which signal.
    pub number: c_int,
    /// The sender, or 0 if there is none.
    pub pid: u32,
    /// The sender's real user id.
    pub uid: u32,
    /// `si_code`: how it was sent.
    pub code: c_int,
    /// `si_value`, or `si_status` for a child's `SIGCHLD`.
    pub value: u64,
}

/// Has signals wait for a [`Watch::signal`](crate::Watch::signal), and not take their
/// usual course, also before there is a watch and after it has gone.
///
/// A blocked signal would stay blocked in every program that this one starts. So
/// where it can, this installs a handler, which covers all threads and which `exec`
/// undoes. A signal that arrives with no watch is then blocked and left pending.
///
/// It does block, in the calling thread and those that it starts, a signal that the
/// program has a handler for, a fault such as `SIGSEGV`, and `SIGTTIN` and `SIGTTOU`.
pub fn block_signals(signals: &[c_int]) -> io::Result<()> {
    set_of(signals)?;
    for &signal in signals {
        if !catch::hold(signal)? {
            change_mask(libc::SIG_BLOCK, &[signal])?;
        }
    }
    Ok(())
}

fn set_of(signals: &[c_int]) -> io::Result<libc::sigset_t> {
    // SAFETY: a `sigset_t` is integers, and all zeros is the empty set.
    let mut set: libc::sigset_t = unsafe { mem::zeroed() };
    for &signal in signals {
        // SAFETY: `set` is initialised; a bad number is an error.
        if unsafe { libc::sigaddset(&mut set, signal) } != 0 {
            return Err(no_such_signal(signal));
        }
    }
    Ok(set)
}

/// Blocks or unblocks signals, and returns the mask as it was.
pub(crate) fn change_mask(how: c_int, signals: &[c_int]) -> io::Result<libc::sigset_t> {
    let (set, mut old) = (set_of(signals)?, set_of(&[])?);
    // SAFETY: both sets are valid for the call.
    match unsafe { libc::pthread_sigmask(how, &set, &mut old) } {
        0 => Ok(old),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}

/// The kernel's form of a set of signals.
pub(crate) fn kernel_mask(signals: &[c_int]) -> io::Result<u64> {
    signals.iter().try_fold(0, |mask, &signal| match signal {
        1..=64 => Ok(mask | (1 << (signal - 1))),
        _ => Err(no_such_signal(signal)),
    })
}

fn no_such_signal(signal: c_int) -> io::Error {
    crate::invalid(format!("{signal} is not a signal that can be blocked"))
}
