// SPDX-License-Identifier: MIT OR Apache-2.0
//! epoll. Its descriptor is a queue, and each of its items a POLL watch that
//! carries the item's data in `ext[0]`, so the library keeps no table.
//!
//! Every call tries the queue's ioctl first. If the descriptor turns out to be
//! something else, a real epoll for one, the call goes to the kernel's epoll.

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kevent::sys::*;
use libc::{epoll_event, sigset_t, timespec};
use syscalls::{Errno, Sysno, syscall};

use crate::kernel::{self, Cancel, Result, SIGSET_SIZE, to_c};
use crate::{device, memory};

const MAX_EVENTS: c_int = c_int::MAX / size_of::<epoll_event>() as c_int;
/// All that may accompany `EPOLLEXCLUSIVE`.
const WITH_EXCLUSIVE: c_int = libc::EPOLLEXCLUSIVE
    | libc::EPOLLIN
    | libc::EPOLLOUT
    | libc::EPOLLERR
    | libc::EPOLLHUP
    | libc::EPOLLWAKEUP
    | libc::EPOLLET;

static CREATED: AtomicBool = AtomicBool::new(false);

/// Whether this process was ever given a queue for an epoll.
pub fn is_in_use() -> bool {
    CREATED.load(Relaxed)
}

pub fn create(size: c_int) -> Result {
    if size > 0 {
        create1(0)
    } else {
        Err(Errno::EINVAL)
    }
}

pub fn create1(flags: c_int) -> Result {
    if flags & !libc::EPOLL_CLOEXEC != 0 {
        return Err(Errno::EINVAL);
    }
    let Some(queue) = device::open(flags)? else {
        // SAFETY: the call takes no pointer.
        return unsafe { syscall!(Sysno::epoll_create1, flags) };
    };
    CREATED.store(true, Relaxed);
    Ok(queue as usize)
}

/// Whether a well-formed ioctl that fails like this was made on a queue. Other
/// files refuse it in many ways.
fn is_from_queue(errno: Errno) -> bool {
    matches!(errno, Errno::EINTR | Errno::EFAULT | Errno::ENOMEM)
}

/// The command and record for a call of `epoll_ctl`, unless it is wrong on its face.
///
/// # Safety
///
/// As for [`ctl`].
unsafe fn translate(op: c_int, fd: c_int, event: *const epoll_event) -> Option<(u32, ukevent)> {
    let mut record = ukevent {
        id: kevent_id::new(u32::try_from(fd).ok()?),
        type_: KEVENT_POLL,
        req_flags: KEVENT_REQ_POLL_EPOLL,
        ..Default::default()
    };
    let cmd = match op {
        libc::EPOLL_CTL_ADD => KEVENT_CTL_ADD,
        libc::EPOLL_CTL_MOD => KEVENT_CTL_MODIFY,
        libc::EPOLL_CTL_DEL => return Some((KEVENT_CTL_REMOVE, record)),
        _ => return None,
    };
    // SAFETY: it is readable, and stays so by the caller's promise.
    let event = memory::readable(event, 1).then(|| unsafe { event.read_unaligned() })?;
    let bits = event.events as c_int;
    if bits & libc::EPOLLEXCLUSIVE != 0 && bits & !WITH_EXCLUSIVE != 0 {
        return None;
    }
    let flag = |epoll, kevent| if bits & epoll != 0 { kevent } else { 0 };
    record.req_flags |= flag(libc::EPOLLET, KEVENT_REQ_ET)
        | flag(libc::EPOLLONESHOT, KEVENT_REQ_DISPATCH)
        | flag(libc::EPOLLEXCLUSIVE, KEVENT_REQ_WAKEUP_ONE);
    record.event = event.events & device::READINESS;
    record.ext[0] = event.u64;
    Some((cmd, record))
}

/// # Safety
///
/// `event` must not be unmapped during the call.
pub unsafe fn ctl(epoll: c_int, op: c_int, fd: c_int, event: *mut epoll_event) -> Result {
    // SAFETY: the caller's promise.
    if let Some((cmd, mut record)) = unsafe { translate(op, fd, event) } {
        match device::control(epoll, cmd, std::slice::from_mut(&mut record)) {
            Ok(_) => return device::error(&record).map_or(Ok(0), Err),
            Err(errno) if is_from_queue(errno) => return Err(errno),
            Err(_) => {}
        }
    }
    // SAFETY: the kernel checks the pointer, and only reads through it.
    unsafe { syscall!(Sysno::epoll_ctl, epoll, op, fd, event) }
}

#[derive(Clone, Copy)]
pub enum Timeout {
    Millis(c_int),
    Precise(*const timespec),
}

/// The arguments of any of the three waits.
pub struct Wait {
    pub epoll: c_int,
    pub events: *mut epoll_event,
    pub max_events: c_int,
    pub timeout: Timeout,
    pub mask: *const sigset_t,
    pub mask_size: usize,
}

impl Wait {
    /// The ioctl's arguments, unless the call is wrong on its face.
    #[inline]
    unsafe fn translate(&self) -> Option<kevent_get_args> {
        let timeout = match self.timeout {
            Timeout::Millis(millis) => kernel::from_millis(millis),
            Timeout::Precise(time) if time.is_null() => KEVENT_TIMEOUT_FOREVER,
            Timeout::Precise(time) => {
                // SAFETY: it is readable, and stays so by the promise made to `run`.
                let time = memory::readable(time, 1).then(|| unsafe { time.read_unaligned() })?;
                kernel::from_timespec(Some(time))?
            }
        };
        let valid = (1..=MAX_EVENTS).contains(&self.max_events)
            && (self.mask.is_null() || self.mask_size == SIGSET_SIZE);
        valid.then(|| kevent_get_args {
            min_nr: (timeout != 0).into(),
            max_nr: self.max_events as u32,
            timeout,
            events: self.events as u64,
            flags: KEVENT_WAIT_BLOCK | KEVENT_WAIT_EPOLL,
            sigmask: self.mask as u64,
            ..Default::default()
        })
    }

    /// # Safety
    ///
    /// `events` must be the caller's to overwrite, the timeout must not be
    /// unmapped during the call, and no caller may hold a value with a destructor.
    #[inline]
    pub unsafe fn run(&self, cancel: Cancel) -> Result {
        // SAFETY: the caller's promise.
        if let Some(mut args) = unsafe { self.translate() } {
            // SAFETY: the structure matches the request; the rest is the caller's promise.
            match unsafe { cancel.ioctl(self.epoll, KEVENT_IOC_GET_EVENTS, &mut args) } {
                Err(errno) if !is_from_queue(errno) => {}
                result => return result,
            }
        }
        let (number, timeout) = match self.timeout {
            Timeout::Millis(millis) => (Sysno::epoll_pwait, millis as usize),
            Timeout::Precise(time) => (Sysno::epoll_pwait2, time as usize),
        };
        let (epoll, events, most) = (self.epoll as _, self.events as _, self.max_events as _);
        // SAFETY: the caller's promise.
        unsafe {
            cancel.call(
                number,
                [epoll, events, most, timeout, self.mask as _, self.mask_size],
            )
        }
    }
}

#[inline]
unsafe fn wait(
    epoll: c_int,
    events: *mut epoll_event,
    max_events: c_int,
    timeout: Timeout,
    mask: *const sigset_t,
) -> c_int {
    let wait = Wait {
        epoll,
        events,
        max_events,
        timeout,
        mask,
        mask_size: SIGSET_SIZE,
    };
    // SAFETY: libc's functions ask the same of their callers.
    to_c(unsafe { wait.run(Cancel::Allowed) }) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn epoll_create(size: c_int) -> c_int {
    to_c(create(size)) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn epoll_create1(flags: c_int) -> c_int {
    to_c(create1(flags)) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_ctl(
    epoll: c_int,
    op: c_int,
    fd: c_int,
    event: *mut epoll_event,
) -> c_int {
    // SAFETY: libc's function asks the same of its caller.
    to_c(unsafe { ctl(epoll, op, fd, event) }) as c_int
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_wait(
    epoll: c_int,
    events: *mut epoll_event,
    max_events: c_int,
    millis: c_int,
) -> c_int {
    // SAFETY: the arguments are the caller's.
    unsafe {
        wait(
            epoll,
            events,
            max_events,
            Timeout::Millis(millis),
            ptr::null(),
        )
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_pwait(
    epoll: c_int,
    events: *mut epoll_event,
    max_events: c_int,
    millis: c_int,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the arguments are the caller's.
    unsafe { wait(epoll, events, max_events, Timeout::Millis(millis), mask) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_pwait2(
    epoll: c_int,
    events: *mut epoll_event,
    max_events: c_int,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the arguments are the caller's.
    unsafe { wait(epoll, events, max_events, Timeout::Precise(timeout), mask) }
}
