// SPDX-License-Identifier: MIT OR Apache-2.0
//! libkevent, the C library. `include/kevent.h` declares and describes its functions.

mod cancel;
mod consumer;
mod interest;
mod queue;
mod ring;

use std::ffi::c_int;
use std::io;
use std::os::fd::BorrowedFd;

fn error(errno: c_int) -> io::Error {
    io::Error::from_raw_os_error(errno)
}

/// Sets `errno` and returns -1.
fn fail(errno: c_int) -> c_int {
    // SAFETY: the address is that of the calling thread's errno.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// Runs the body of a function that returns a count, or -1 with `errno`.
fn c_call(body: impl FnOnce() -> io::Result<usize>) -> c_int {
    match body() {
        Ok(count) => count.try_into().unwrap_or(c_int::MAX),
        Err(error) => fail(error.raw_os_error().unwrap_or(libc::EIO)),
    }
}

/// # Safety
///
/// No other thread may close `fd` while the result is in use.
unsafe fn borrow<'a>(fd: c_int) -> io::Result<BorrowedFd<'a>> {
    if fd < 0 {
        return Err(error(libc::EBADF));
    }
    // SAFETY: it is not -1 and keeps its meaning; if it is not open, the kernel says so.
    Ok(unsafe { BorrowedFd::borrow_raw(fd) })
}
