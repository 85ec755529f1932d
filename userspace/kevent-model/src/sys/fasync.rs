// SPDX-License-Identifier: MIT OR Apache-2.0
//! `O_ASYNC`, with a signal that stays pending until it is taken.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(crate) struct Fasync {
    pub(crate) on: AtomicBool,
    pub(crate) signalled: AtomicBool,
}

impl Fasync {
    pub(crate) fn new() -> Self {
        Self {
            on: false.into(),
            signalled: false.into(),
        }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.on.load(SeqCst)
    }

    pub(crate) fn signal(&self) {
        self.signalled.store(true, SeqCst);
    }
}
