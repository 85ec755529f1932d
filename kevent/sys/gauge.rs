// SPDX-License-Identifier: GPL-2.0

//! Measurements of an open file.

use super::{c, file::File, to_result, user::UserAddr};
use core::mem::MaybeUninit;
use kernel::{error::from_err_ptr, prelude::*};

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

    /// Lends the directory that it is in, opened with `O_PATH`. A root is its own.
    pub(crate) fn with_parent<R>(&self, use_it: impl FnOnce(&File) -> Result<R>) -> Result<R> {
        // SAFETY: The file is open, and the result is a new reference or an error.
        let parent = from_err_ptr(unsafe { c::kevent_file_parent(self.as_ptr()) })?;
        // SAFETY: That reference lasts until the call has returned.
        let result = use_it(unsafe { File::from_raw(parent) });
        // SAFETY: The reference is ours. An `O_PATH` file has no release that could want a lock of
        // the caller's, and `self` keeps the mount.
        unsafe { c::kevent_file_put_now(parent) };
        result
    }
}
