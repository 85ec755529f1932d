// SPDX-License-Identifier: MIT OR Apache-2.0
//! System calls that bypass libc, whose `syscall` is ours and whose wrappers
//! would change `errno`.

use std::arch::asm;
use std::ffi::{CStr, c_int, c_long};
use std::ptr;

use kevent::sys::KEVENT_TIMEOUT_FOREVER;
use syscalls::{Errno, Sysno, syscall};

pub type Result<T = usize> = std::result::Result<T, Errno>;

/// The size of the kernel's signal set.
pub const SIGSET_SIZE: usize = 8;
const PTHREAD_CANCEL_ASYNCHRONOUS: c_int = 1;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

unsafe extern "C-unwind" {
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
}

/// Makes any system call.
///
/// # Safety
///
/// The arguments must suit the call.
#[inline]
pub unsafe fn call(number: usize, [a, b, c, d, e, f]: [usize; 6]) -> Result {
    // The `syscalls` crate makes only the calls that it has a name for.
    let result;
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the caller's promise, and these are the registers of the kernel's convention.
    unsafe {
        asm!(
            "syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") d, in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _,
            options(nostack, preserves_flags),
        );
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        asm!(
            "svc 0", in("x8") number, inlateout("x0") a => result, in("x1") b, in("x2") c,
            in("x3") d, in("x4") e, in("x5") f, options(nostack, preserves_flags),
        );
    }
    Errno::from_ret(result)
}

pub fn open_device(flags: c_int) -> Result<c_int> {
    let path = kevent::raw::DEVICE.as_ptr();
    // SAFETY: the path is a C string.
    let fd = unsafe { syscall!(Sysno::openat, libc::AT_FDCWD, path, libc::O_RDWR | flags, 0) }?;
    Ok(fd as c_int)
}

pub fn access(path: &CStr, mode: c_int) -> Result {
    // SAFETY: the path is a C string.
    unsafe { syscall!(Sysno::faccessat, libc::AT_FDCWD, path.as_ptr(), mode) }
}

/// # Safety
///
/// The descriptor must be the caller's to close.
pub unsafe fn close(fd: c_int) {
    // SAFETY: the caller's promise.
    let _ = unsafe { syscall!(Sysno::close, fd) };
}

/// Copies a descriptor, or gets or sets its flags. Other commands are `EINVAL`.
pub fn fcntl(fd: c_int, command: c_int, argument: c_int) -> Result<c_int> {
    let (libc::F_DUPFD_CLOEXEC | libc::F_GETFD | libc::F_SETFD | libc::F_GETFL) = command else {
        return Err(Errno::EINVAL);
    };
    // SAFETY: these commands take no pointer.
    unsafe { syscall!(Sysno::fcntl, fd, command, argument) }.map(|value| value as c_int)
}

/// The number above the highest that a new descriptor can have.
pub fn descriptor_limit() -> u64 {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is writable.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    limit.rlim_cur
}

/// What the kernel's `poll` finds a descriptor ready for now, out of `bits`.
pub fn readiness(fd: c_int, bits: u32) -> u32 {
    let mut entry = libc::pollfd {
        fd,
        events: bits as i16,
        revents: 0,
    };
    let mut no_time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: both structures are writable. A call that fails has found nothing.
    let _ = unsafe { syscall!(Sysno::ppoll, &raw mut entry, 1, &raw mut no_time, 0, 0) };
    u32::from(entry.revents as u16) & bits
}

/// Whether a wait is a cancellation point.
#[derive(Clone, Copy)]
pub enum Cancel {
    Allowed,
    Never,
}

impl Cancel {
    /// Makes a call that may sleep.
    ///
    /// # Safety
    ///
    /// The arguments must suit the call, and no caller may hold a value with a
    /// destructor.
    #[inline]
    pub unsafe fn call(self, number: Sysno, arguments: [usize; 6]) -> Result {
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Allowed => cancellable(number as usize, arguments),
                Self::Never => call(number as usize, arguments),
            }
        }
    }

    /// An ioctl that may sleep.
    ///
    /// # Safety
    ///
    /// As for [`call`](Self::call).
    #[inline]
    pub unsafe fn ioctl<T>(self, fd: c_int, request: libc::Ioctl, args: &mut T) -> Result {
        let arguments = [fd as _, request as _, ptr::from_mut(args) as _, 0, 0, 0];
        // SAFETY: the caller's promise.
        unsafe { self.call(Sysno::ioctl, arguments) }
    }
}

/// Unwinding can start at any instruction in here. That works only in a frame
/// without landing pads, so it must not be merged into another.
#[inline(never)]
unsafe fn cancellable(number: usize, arguments: [usize; 6]) -> Result {
    let mut before = 0;
    // SAFETY: `before` is writable; the rest is the promise made to `Cancel::call`.
    unsafe {
        pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &mut before);
        let result = call(number, arguments);
        pthread_setcanceltype(before, &mut before);
        result
    }
}

/// Puts a result the way libc does.
#[inline]
pub fn to_c(result: Result) -> c_long {
    result.map_or_else(
        |errno| {
            // SAFETY: the location is this thread's errno.
            unsafe { *libc::__errno_location() = errno.into_raw() };
            -1
        },
        |value| value as c_long,
    )
}

/// The nanoseconds in a timeout of `poll` or `epoll_wait`.
#[inline]
pub fn from_millis(millis: c_int) -> u64 {
    u64::try_from(millis).map_or(KEVENT_TIMEOUT_FOREVER, |millis| millis * 1_000_000)
}

/// The nanoseconds in a timeout, or `None` if it is not valid.
pub fn from_timespec(time: Option<libc::timespec>) -> Option<u64> {
    let Some(time) = time else {
        return Some(KEVENT_TIMEOUT_FOREVER);
    };
    let seconds = u64::try_from(time.tv_sec).ok()?;
    let nanos = u64::try_from(time.tv_nsec).ok()?;
    (nanos < NANOS_PER_SECOND).then(|| {
        seconds
            .saturating_mul(NANOS_PER_SECOND)
            .saturating_add(nanos)
    })
}

/// `CLOCK_MONOTONIC`, in nanoseconds.
#[cfg(target_arch = "x86_64")]
pub fn now() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is writable, so the call cannot fail.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    from_timespec(Some(time)).unwrap_or(0)
}
