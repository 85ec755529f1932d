// SPDX-License-Identifier: GPL-2.0

//! `O_ASYNC`.

use core::ptr;
use kernel::{bindings, prelude::*, types::Opaque};

/// The list that `fasync_helper` keeps.
pub(crate) struct Fasync(Opaque<*mut bindings::fasync_struct>);

// SAFETY: The fasync functions lock the list or read it under RCU.
unsafe impl Sync for Fasync {}
// SAFETY: As above.
unsafe impl Send for Fasync {}

impl Fasync {
    pub(crate) fn new() -> Self {
        Self(Opaque::new(ptr::null_mut()))
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        // SAFETY: The pointer is initialised, and the kernel updates it with single stores.
        !unsafe { self.0.get().read_volatile() }.is_null()
    }

    /// # Safety
    ///
    /// The arguments are those of the `fasync` operation of a file that owns `self`.
    pub(super) unsafe fn set(&self, fd: c_int, file: *mut bindings::file, on: c_int) -> c_int {
        // SAFETY: The VFS takes the file off the list before it is released.
        unsafe { bindings::fasync_helper(fd, file, on, self.0.get()) }
    }

    /// Takes the owner's `siglock`.
    pub(crate) fn signal(&self) {
        let (signal, band) = (bindings::SIGIO as c_int, bindings::POLL_IN as c_int);
        // SAFETY: Only `fasync_helper` has written the list.
        unsafe { bindings::kill_fasync(self.0.get(), signal, band) }
    }
}
