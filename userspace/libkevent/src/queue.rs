// SPDX-License-Identifier: MIT OR Apache-2.0
//! The calls that make descriptors, and the one that describes the module.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};

use kevent::raw;
use kevent::sys::*;

use crate::{borrow, c_call, cancel, error, required, ring};

/// `KEVENT_FD_*` for the flags of `open`.
fn fd_flags(flags: c_int) -> io::Result<u32> {
    if flags & !(libc::O_CLOEXEC | libc::O_NONBLOCK) != 0 {
        return Err(error(libc::EINVAL));
    }
    let bit = |theirs, ours| if flags & theirs != 0 { ours } else { 0 };
    Ok(bit(libc::O_CLOEXEC, KEVENT_FD_CLOEXEC) | bit(libc::O_NONBLOCK, KEVENT_FD_NONBLOCK))
}

pub fn open(flags: c_int) -> io::Result<OwnedFd> {
    fd_flags(flags)?;
    cancel::held_off(|| raw::open(flags)).inspect(|queue| ring::forget(queue.as_raw_fd()))
}

pub fn add_handle(queue: BorrowedFd<'_>, record: &ukevent, flags: c_int) -> io::Result<c_int> {
    if record.type_ != KEVENT_HANDLE {
        return Err(error(libc::EINVAL));
    }
    Ok(raw::handle(queue, record.id, record.user, fd_flags(flags)?)?.into_raw_fd())
}

#[unsafe(no_mangle)]
extern "C" fn kevent_open(flags: c_int) -> c_int {
    c_call(|| Ok(open(flags)?.into_raw_fd() as usize))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_clone(fd: c_int, flags: c_int) -> c_int {
    c_call(|| {
        // SAFETY: the C caller keeps its descriptor open during the call.
        let clone = raw::clone(unsafe { borrow(fd) }?, fd_flags(flags)?)?;
        ring::forget(clone.as_raw_fd());
        Ok(clone.into_raw_fd() as usize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_add_handle(fd: c_int, record: Option<&ukevent>, flags: c_int) -> c_int {
    // SAFETY: the C caller keeps its descriptor open during the call.
    c_call(|| Ok(add_handle(unsafe { borrow(fd) }?, required(record)?, flags)? as usize))
}

/// # Safety
///
/// `info` must be null or writable.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_get_info(fd: c_int, info: *mut kevent_info) -> c_int {
    // SAFETY: the structure matches the request, and the caller vouches for it.
    unsafe { libc::ioctl(fd, KEVENT_IOC_INFO, info) }
}
