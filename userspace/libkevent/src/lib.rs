// SPDX-License-Identifier: MIT OR Apache-2.0
//! libkevent, the C library. `include/kevent.h` declares and describes its functions.

mod callbacks;
mod cancel;
mod changes;
mod consumer;
mod events;
mod files;
mod interest;
mod messages;
mod pool;
mod queue;
mod records;
mod ring;
mod waiting;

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

/// Runs the body of a function that returns `failure` with `errno`.
fn c_value<T>(failure: T, body: impl FnOnce() -> io::Result<T>) -> T {
    body().unwrap_or_else(|error| {
        fail(error.raw_os_error().unwrap_or(libc::EIO));
        failure
    })
}

/// An argument that must not be null.
fn required<T>(argument: Option<T>) -> io::Result<T> {
    argument.ok_or_else(|| error(libc::EFAULT))
}

/// A pointer as the kernel's structures hold it.
fn address<T>(pointer: *const T) -> u64 {
    pointer as usize as u64
}

/// The kernel refuses a call with more records than this.
const MAX_RECORDS: usize = 65_536;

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
