// SPDX-License-Identifier: MIT OR Apache-2.0
//! The calls that sleep. See [`cancel`] for what their frames may hold.

use std::ffi::{c_int, c_uint};
use std::{ptr, slice};

use kevent::raw::Ring;
use kevent::sys::*;

use crate::consumer::Consumer;
use crate::{address, borrow, c_call, cancel, changes, ring};

/// `struct kevent_changes`.
#[repr(C)]
struct Changes {
    records: *mut ukevent,
    num: c_uint,
    applied: c_uint,
    broken: c_uint,
}

impl Changes {
    const NONE: Self = Self {
        records: ptr::null_mut(),
        num: 0,
        applied: 0,
        broken: 0,
    };

    /// Applies the changes now if they cannot go with the wait. Returns the timeout
    /// for the wait, or `None` with `errno`.
    ///
    /// # Safety
    ///
    /// As for [`changes::apply_around_ring`].
    #[inline(never)]
    unsafe fn begin(&mut self, fd: c_int, timeout: u64) -> Option<u64> {
        (self.applied, self.broken) = (0, 0);
        // SAFETY: as the caller promises.
        if let Some(result) = unsafe { changes::apply_around_ring(fd, self.records, self.num) } {
            self.note(0, c_call(|| result).try_into().ok()?);
        }
        Some(if self.broken == 0 { timeout } else { 0 })
    }

    fn note(&mut self, left: u32, broken: u32) {
        self.applied += self.num - left;
        self.broken += broken;
        self.num = left;
    }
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
    // SAFETY: as the caller promises.
    unsafe { kevent_apply_and_get(fd, None, min_nr, max_nr, timeout, buf, flags, ptr::null()) }
}

/// # Safety
///
/// `buf` must have room for `max_nr` records, and the changes are as for `kevent_ctl`.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn kevent_apply_and_get(
    fd: c_int,
    changes: Option<&mut Changes>,
    min_nr: c_uint,
    max_nr: c_uint,
    timeout: u64,
    buf: *mut ukevent,
    flags: c_uint,
    sigmask: *const libc::sigset_t,
) -> c_int {
    let mut none = Changes::NONE;
    let changes = changes.unwrap_or(&mut none);
    // SAFETY: as the caller promises.
    let Some(timeout) = (unsafe { changes.begin(fd, timeout) }) else {
        return -1;
    };
    let mut args = kevent_get_args {
        min_nr,
        max_nr,
        timeout,
        events: address(buf),
        flags,
        nr_changes: changes.num,
        changes: address(changes.records),
        sigmask: address(sigmask),
        ..Default::default()
    };
    // SAFETY: the structure matches the request, the caller vouches for what it
    // points to, and this frame has nothing to drop.
    let count = unsafe { cancel::ioctl(fd, KEVENT_IOC_GET_EVENTS, &mut args) };
    changes.note(args.nr_changes, args.nr_broken);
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
    // SAFETY: there are no changes.
    unsafe { kevent_apply_and_wait(fd, None, num, timeout, 0, ptr::null()) }
}

/// # Safety
///
/// The changes are as for `kevent_ctl`.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn kevent_apply_and_wait(
    fd: c_int,
    changes: Option<&mut Changes>,
    num: c_uint,
    timeout: u64,
    flags: c_uint,
    sigmask: *const libc::sigset_t,
) -> c_int {
    let mut none = Changes::NONE;
    let changes = changes.unwrap_or(&mut none);
    // SAFETY: as the caller promises.
    let Some(timeout) = (unsafe { changes.begin(fd, timeout) }) else {
        return -1;
    };
    let mut args = kevent_wait_args {
        num,
        flags,
        timeout,
        nr_changes: changes.num,
        changes: address(changes.records),
        sigmask: address(sigmask),
        ..Default::default()
    };
    // SAFETY: the structure matches the request, the caller vouches for what it
    // points to, and this frame has nothing to drop.
    let count = unsafe { cancel::ioctl(fd, KEVENT_IOC_WAIT, &mut args) };
    changes.note(args.nr_changes, args.nr_broken);
    count
}

/// # Safety
///
/// `events` must have room for `max_nr` records.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn kevent_kqueue(
    fd: c_int,
    changes: *const kevent_kqueue_record,
    nr_changes: c_uint,
    events: *mut kevent_kqueue_record,
    max_nr: c_uint,
    timeout: u64,
) -> c_int {
    let timespec = [timeout / 1_000_000_000, timeout % 1_000_000_000];
    let mut args = kevent_kqueue_args {
        changes: address(changes),
        events: address(events),
        nr_changes,
        max_nr,
        ..Default::default()
    };
    if timeout != KEVENT_TIMEOUT_FOREVER {
        args.timeout = address(&timespec);
    }
    // SAFETY: the structure matches the request, the caller vouches for `events`,
    // and this frame has nothing to drop.
    unsafe { cancel::ioctl(fd, KEVENT_IOC_KQUEUE, &mut args) }
}
