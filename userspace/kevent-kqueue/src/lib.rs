// SPDX-License-Identifier: MIT OR Apache-2.0
//! The functions of `include/sys/event.h`. The module does the work, so there is no state here.

use std::ffi::{c_int, c_long};

use kevent::sys::{KEVENT_IOC_INFO, KEVENT_IOC_KQUEUE, KEVENT_KQUEUE_RESTART, KEVENT_LATCH};
use kevent::sys::{kevent_info, kevent_kqueue_args, kevent_kqueue_record};

const _: () = assert!(size_of::<usize>() == 8 && size_of::<libc::timespec>() == 16);

const PTHREAD_CANCEL_ASYNCHRONOUS: c_int = 1;

// Cancellation unwinds, and the libc crate declares its functions as never doing that.
unsafe extern "C-unwind" {
    fn pthread_setcanceltype(new: c_int, old: *mut c_int) -> c_int;
    fn pthread_testcancel();
    fn syscall(number: c_long, ...) -> c_long;
}

/// Sets `errno` and returns -1.
#[cold]
fn fail(errno: c_int) -> c_int {
    // SAFETY: the address is that of the calling thread's errno.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// A new queue. It closes on `exec`, so that the programs which a child runs lack it, as on BSD.
#[unsafe(no_mangle)]
pub extern "C" fn kqueue() -> c_int {
    kqueue1(libc::O_CLOEXEC)
}

/// A new queue with `O_CLOEXEC`, `O_NONBLOCK`, both or neither.
#[unsafe(no_mangle)]
pub extern "C" fn kqueue1(flags: c_int) -> c_int {
    if flags & !(libc::O_CLOEXEC | libc::O_NONBLOCK) != 0 {
        return fail(libc::EINVAL);
    }
    let (path, flags) = (c"/dev/kevent".as_ptr(), libc::O_RDWR | flags);
    let mut info = kevent_info::default();
    // SAFETY: the path ends in a NUL, `info` is writable, and only the new descriptor is closed.
    // Unlike libc's `open` and `close`, these are not cancellation points.
    unsafe {
        let queue = libc::syscall(libc::SYS_openat, libc::AT_FDCWD, path, flags) as c_int;
        if queue < 0 {
            return -1;
        }
        if libc::ioctl(queue, KEVENT_IOC_INFO, &mut info) < 0 || info.types >> KEVENT_LATCH & 1 == 0
        {
            libc::syscall(libc::SYS_close, queue);
            return fail(libc::ENOSYS);
        }
        queue
    }
}

/// Applies changes and collects events.
///
/// # Safety
///
/// `events` is writable for `nr_events` records, and nothing else uses them meanwhile. If the
/// thread can be cancelled, no Rust frame above owns a value with a destructor.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn kevent(
    queue: c_int,
    changes: *const kevent_kqueue_record,
    nr_changes: c_int,
    events: *mut kevent_kqueue_record,
    nr_events: c_int,
    timeout: *const libc::timespec,
) -> c_int {
    let (Ok(nr_changes), Ok(max_nr)) = (nr_changes.try_into(), nr_events.try_into()) else {
        return fail(libc::EINVAL);
    };
    let mut args = kevent_kqueue_args {
        changes: changes as u64,
        events: events as u64,
        timeout: timeout as u64,
        nr_changes,
        max_nr,
        flags: KEVENT_KQUEUE_RESTART,
        ..Default::default()
    };
    // SAFETY: the caller vouches for the memory that is written and for its frames, and this one
    // has nothing to drop.
    unsafe {
        let mut call =
            || syscall(libc::SYS_ioctl, queue, KEVENT_IOC_KQUEUE, &raw mut args) as c_int;
        let result = if max_nr == 0 {
            call()
        } else if nr_changes != 0 {
            // A thread must not be cancelled once it has made changes.
            pthread_testcancel();
            call()
        } else {
            let mut old = 0;
            pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &mut old);
            let result = call();
            pthread_setcanceltype(old, &mut old);
            result
        };
        if result < 0 && *libc::__errno_location() == libc::ENOTTY {
            return fail(libc::EBADF);
        }
        result
    }
}
