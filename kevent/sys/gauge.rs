// SPDX-License-Identifier: GPL-2.0

//! Measurements of an open file.

use super::{c, file::File, to_result, user::UserAddr};
use core::mem::MaybeUninit;
use kernel::prelude::*;

impl File {
    /// Its state for reading or for writing. May sleep.
    #[inline(always)]
    pub(crate) fn gauge(&self, write: bool) -> c::kevent_gauge {
        let mut gauge = MaybeUninit::uninit();
        // SAFETY: The file is open, and the call fills in every field.
        unsafe {
            c::kevent_file_gauge(self.as_ptr(), write, gauge.as_mut_ptr());
            gauge.assume_init()
        }
    }

    /// What `FIONREAD` gives for a device. It passes through the word at `scratch`.
    pub(crate) fn ask_count(&self, scratch: UserAddr) -> Result<u32> {
        // SAFETY: The file is open, and the address is treated as the user's.
        to_result(unsafe { c::kevent_file_ask_count(self.as_ptr(), scratch.as_ptr().cast()) })?;
        scratch.read_word()
    }

    /// Its size, position and links as the kernel has them, without asking the filesystem.
    pub(crate) fn stat(&self) -> c::kevent_stat {
        let mut stat = MaybeUninit::uninit();
        // SAFETY: The file is open, and the call fills in every field.
        unsafe {
            c::kevent_file_stat(self.as_ptr(), stat.as_mut_ptr());
            stat.assume_init()
        }
    }

    /// Fails unless it is open for reading, or the caller could open it so.
    pub(crate) fn may_read(&self) -> Result {
        // SAFETY: The file is open.
        to_result(unsafe { c::kevent_file_may_read(self.as_ptr()) })
    }
}
