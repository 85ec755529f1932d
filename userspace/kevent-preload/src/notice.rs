// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the library says on standard error.

use std::io::IoSlice;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use syscalls::{Errno, Sysno, syscall};

/// A message that a process prints once at most.
pub struct Notice(AtomicBool);

impl Notice {
    pub const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    pub fn print(&self, trouble: &str, errno: Errno, outcome: &str) {
        if !self.0.swap(true, Relaxed) {
            let reason = errno.description().unwrap_or("unknown error");
            let parts = ["kevent: ", trouble, ": ", reason, "; ", outcome, "\n"];
            let parts = parts.map(|part| IoSlice::new(part.as_bytes()));
            // SAFETY: an `IoSlice` is an `iovec`, and these point to live strings.
            let _ = unsafe { syscall!(Sysno::writev, 2, parts.as_ptr(), parts.len()) };
        }
    }
}
