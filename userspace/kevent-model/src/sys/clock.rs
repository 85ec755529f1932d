// SPDX-License-Identifier: MIT OR Apache-2.0
//! A clock that moves only when a scenario says so.

use std::cell::Cell;

thread_local! {
    static NOW: Cell<i64> = const { Cell::new(0) };
}

#[derive(Clone, Copy)]
pub(crate) enum Clock {
    Monotonic,
}

impl Clock {
    pub(crate) fn now(self) -> i64 {
        NOW.get()
    }

    pub(crate) fn after(self, delay: u64) -> i64 {
        self.now().saturating_add_unsigned(delay)
    }

    pub(crate) fn set(self, time: i64) {
        NOW.set(time);
    }
}
