// SPDX-License-Identifier: MIT OR Apache-2.0
//! The environment variables that `kevent run` sets.

use std::ffi::CStr;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Serve `poll` and `select` too.
pub static POLL: Switch = Switch::new(c"KEVENT_PRELOAD_POLL");
/// Use the kernel's own calls if the device cannot be opened.
pub static FALLBACK: Switch = Switch::new(c"KEVENT_PRELOAD_FALLBACK");

const UNREAD: u8 = 2;

/// A variable that is read once, and is on unless it is missing, empty or `0`.
pub struct Switch {
    name: &'static CStr,
    state: AtomicU8,
}

impl Switch {
    const fn new(name: &'static CStr) -> Self {
        let state = AtomicU8::new(UNREAD);
        Self { name, state }
    }

    pub fn is_set(&self) -> bool {
        if self.state.load(Relaxed) == UNREAD {
            // SAFETY: `getenv` takes a C string, and returns one or null.
            let on = unsafe {
                let value = libc::getenv(self.name.as_ptr());
                !value.is_null() && !matches!(CStr::from_ptr(value).to_bytes(), b"" | b"0")
            };
            self.state.store(on.into(), Relaxed);
        }
        self.state.load(Relaxed) != 0
    }
}
