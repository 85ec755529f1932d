// SPDX-License-Identifier: MIT OR Apache-2.0
//! Opening a queue, changing its watches and waiting on it.

use std::ffi::{c_int, c_uint};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::slice;

use kevent::raw::{self, Ring};
use kevent::sys::*;

use crate::consumer::Consumer;
use crate::{borrow, c_call, cancel, error, ring};

#[unsafe(no_mangle)]
extern "C" fn kevent_open(flags: c_int) -> c_int {
    c_call(|| {
        if flags & !(libc::O_CLOEXEC | libc::O_NONBLOCK) != 0 {
            return Err(error(libc::EINVAL));
        }
        let queue = raw::open(flags)?;
        ring::forget(queue.as_raw_fd());
        Ok(queue.into_raw_fd() as usize)
    })
}

/// # Safety
///
/// `arg` must hold `num` records, whose buffers are lent as [`raw`] describes.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_ctl(fd: c_int, cmd: c_uint, num: c_uint, arg: *mut ukevent) -> c_int {
    let mut args = kevent_ctl_args {
        cmd,
        num,
        events: arg as usize as u64,
        ..Default::default()
    };
    c_call(|| {
        // SAFETY: the structure matches the request; the caller vouches for the rest.
        let broken = unsafe { raw::ioctl(borrow(fd)?, KEVENT_IOC_CTL, &mut args) }?;
        if cmd == KEVENT_CTL_REMOVE && num > 0 {
            // SAFETY: the kernel has just read `num` records from there.
            let removals = unsafe { slice::from_raw_parts(arg, num as usize) };
            ring::for_each(fd, |consumer| consumer.strike_out(removals));
        }
        Ok(broken)
    })
}

/// # Safety
///
/// `buf` must have room for `max_nr` records.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn kevent_get_events(
    fd: c_int,
    min_nr: c_uint,
    max_nr: c_uint,
    timeout: u64,
    buf: *mut ukevent,
    flags: c_uint,
) -> c_int {
    let mut args = kevent_get_args {
        min_nr,
        max_nr,
        timeout,
        events: buf as usize as u64,
        flags,
        ..Default::default()
    };
    // SAFETY: the structure matches the request, the caller vouches for `buf`,
    // and this frame has nothing to drop.
    let count = unsafe { cancel::ioctl(fd, KEVENT_IOC_GET_EVENTS, &mut args) };
    if count <= 0 || args.ring_count == 0 {
        return count;
    }
    // SAFETY: the kernel has filled `count` of the `max_nr` records.
    unsafe { claim(fd, buf, count as usize, max_nr as usize) }
}

/// An event that GET_EVENTS also recorded in the ring belongs to whoever claims
/// its slot. This replaces those copies in `buf` with events claimed from the ring.
///
/// # Safety
///
/// `buf` must hold `filled` events and have room for `room`.
#[inline(never)]
unsafe fn claim(fd: c_int, buf: *mut ukevent, filled: usize, room: usize) -> c_int {
    // SAFETY: as the caller promises.
    let events = unsafe { slice::from_raw_parts(buf, filled) };
    let unrecorded = |event: &&ukevent| event.ret_flags & KEVENT_RET_COPY_FAILED != 0;
    let ours: Vec<ukevent> = events.iter().filter(unrecorded).copied().collect();
    c_call(|| {
        // SAFETY: `ours` is no longer than `room`, so this is the front of `buf`.
        let take = |consumer: &Consumer| unsafe { consumer.take(buf, room - ours.len()) };
        let taken = match ring::newest(fd) {
            Some(consumer) => take(&consumer),
            // SAFETY: the C caller keeps its descriptor open during the call.
            None => match Ring::attach(unsafe { borrow(fd) }?) {
                Ok(ring) => take(&Consumer::new(ring)),
                Err(error) if ours.is_empty() => return Err(error),
                Err(_) => 0,
            },
        };
        // SAFETY: `take` left room for these.
        unsafe { buf.add(taken).copy_from(ours.as_ptr(), ours.len()) };
        Ok(taken + ours.len())
    })
}

#[unsafe(no_mangle)]
extern "C-unwind" fn kevent_wait(fd: c_int, num: c_uint, timeout: u64) -> c_int {
    let mut args = kevent_wait_args {
        num,
        timeout,
        ..Default::default()
    };
    // SAFETY: the structure matches the request and holds no address, and this
    // frame has nothing to drop.
    unsafe { cancel::ioctl(fd, KEVENT_IOC_WAIT, &mut args) }
}
