// SPDX-License-Identifier: MIT OR Apache-2.0
//! Telling a process from its forked copies without a system call.

use std::cell::Cell;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// How many forks lie between the first process to open a queue and this one.
static DEPTH: AtomicU64 = AtomicU64::new(0);

/// A value that differs from the current one in every process that inherits it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u64);

impl Process {
    /// Must have succeeded before [`current`](Self::current) means anything.
    pub fn track_forks() -> io::Result<()> {
        extern "C" fn in_child() {
            DEPTH.fetch_add(1, Ordering::Relaxed);
        }
        static RESULT: OnceLock<libc::c_int> = OnceLock::new();
        // SAFETY: the handler only touches an atomic, which is allowed after `fork`.
        match *RESULT.get_or_init(|| unsafe { libc::pthread_atfork(None, None, Some(in_child)) }) {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }

    #[inline]
    pub fn current() -> Self {
        Self(DEPTH.load(Ordering::Relaxed))
    }
}

/// [`thread_id`](crate::thread_id), with a system call only the first time.
#[inline]
pub(crate) fn cached_thread_id() -> u32 {
    thread_local! {
        static KNOWN: Cell<Option<(Process, u32)>> = const { Cell::new(None) };
    }
    match KNOWN.get() {
        Some((process, id)) if process == Process::current() => id,
        _ => {
            let id = crate::thread_id();
            KNOWN.set(Some((Process::current(), id)));
            id
        }
    }
}
