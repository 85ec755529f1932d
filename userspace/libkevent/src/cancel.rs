// SPDX-License-Identifier: MIT OR Apache-2.0
//! Makes the calls that sleep into cancellation points.
//!
//! `pthread_cancel` ends a thread by unwinding it, which Rust allows only through
//! frames with nothing to drop. The functions that call [`ioctl`] therefore own
//! no such value, and leave the work that needs one to `#[inline(never)]` helpers.

use std::ffi::{c_int, c_long};
use std::ptr;

const PTHREAD_CANCEL_ASYNCHRONOUS: c_int = 1;
const PTHREAD_CANCEL_DISABLE: c_int = 1;

// The libc crate declares its functions as never unwinding.
unsafe extern "C-unwind" {
    fn pthread_setcanceltype(new: c_int, old: *mut c_int) -> c_int;
    fn pthread_setcancelstate(new: c_int, old: *mut c_int) -> c_int;
    fn syscall(number: c_long, ...) -> c_long;
}

/// Runs code that opens or closes a descriptor. Those are cancellation points in
/// the C library, but the functions that use them here cannot be unwound.
pub fn held_off<T>(body: impl FnOnce() -> T) -> T {
    let mut old = 0;
    // SAFETY: `old` is writable.
    unsafe { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut old) };
    let result = body();
    // SAFETY: the same. A deferred cancellation waits for the next cancellation point.
    unsafe { pthread_setcancelstate(old, &mut old) };
    result
}

/// An ioctl during which the thread can be cancelled. Returns -1 with `errno` on failure.
///
/// # Safety
///
/// As for [`kevent::raw::ioctl`], and no Rust frame above may own a value with a destructor.
#[inline(never)]
pub unsafe fn ioctl<T>(fd: c_int, request: libc::Ioctl, args: &mut T) -> c_int {
    let mut old = 0;
    // SAFETY: the caller vouches for the arguments and for its frames, and nothing
    // is locked or half done while the thread can be cancelled.
    unsafe {
        pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &mut old);
        let result = syscall(libc::SYS_ioctl, fd, request, ptr::from_mut(args));
        pthread_setcanceltype(old, &mut old);
        result as c_int
    }
}
