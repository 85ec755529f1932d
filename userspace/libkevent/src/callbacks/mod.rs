// SPDX-License-Identifier: MIT OR Apache-2.0
//! The `kevent_loop_` functions.
//!
//! A handler may call any of them, and may leave by an exception or a cancellation. So while
//! one runs, no frame here borrows the loop or owns a value with a destructor.

mod state;
mod watch;
mod watches;

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::{io, ptr};

use kevent::raw;
use kevent::sys::*;

use crate::messages::Codes;
use crate::pool::Pool;
use crate::{address, c_call, c_value, cancel, error, fail, files, queue, required};
use state::State;
use watch::{Callback, Handler};
use watches::Mode;

/// `struct kevent_loop`.
pub struct Loop {
    /// `None` once a handler has closed the loop.
    state: Option<Box<State>>,
    /// The yields and runs under way. The last of them frees a closed loop.
    depth: usize,
    /// Each of them returns when this changes.
    stops: u64,
}

fn state(this: Option<&mut Loop>) -> io::Result<&mut State> {
    let state = required(this)?.state.as_deref_mut();
    state.ok_or(error(libc::EBADF))
}

fn callback(handler: Option<Handler>, context: *mut c_void) -> io::Result<Callback> {
    required(handler).map(|handler| Callback { handler, context })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_open(flags: c_uint) -> *mut Loop {
    c_value(ptr::null_mut(), || {
        if flags != 0 {
            return Err(error(libc::EINVAL));
        }
        Ok(Box::into_raw(Box::new(Loop {
            state: Some(Box::new(State::open()?)),
            depth: 0,
            stops: 0,
        })))
    })
}

/// # Safety
///
/// `this` must be null, or open and never used again.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn kevent_loop_close(this: *mut Loop) {
    // SAFETY: as the caller promises.
    let Some(closing) = (unsafe { this.as_mut() }) else {
        return;
    };
    cancel::held_off(|| closing.state = None);
    if closing.depth == 0 {
        // SAFETY: it is the box that opening gave away, and no yield still has it.
        drop(unsafe { Box::from_raw(this) });
    }
}

/// # Safety
///
/// A buffer that `record` names must last as long as the watch.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_loop_watch(
    this: Option<&mut Loop>,
    record: Option<&ukevent>,
    handler: Option<Handler>,
    context: *mut c_void,
) -> u64 {
    c_value(0, || {
        let (record, callback) = (required(record)?, callback(handler, context)?);
        // SAFETY: as the caller promises.
        unsafe { state(this)?.watch(record, callback) }
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_watch_path(
    this: Option<&mut Loop>,
    dirfd: c_int,
    path: *const c_char,
    record: Option<&ukevent>,
    flags: c_uint,
    handler: Option<Handler>,
    context: *mut c_void,
) -> u64 {
    c_value(0, || {
        let state = state(this)?;
        let queue = state.queue.as_raw_fd();
        state.watch_at_once(required(record)?, callback(handler, context)?, |record| {
            // SAFETY: there is one path and one record.
            unsafe { files::add_paths(queue, dirfd, &[address(path)], record, flags) }?;
            raw::error(record).map_or(Ok(()), Err)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_watch_handle(
    this: Option<&mut Loop>,
    record: Option<&ukevent>,
    flags: c_int,
    client: Option<&mut MaybeUninit<c_int>>,
    handler: Option<Handler>,
    context: *mut c_void,
) -> u64 {
    c_value(0, || {
        let (state, client) = (state(this)?, required(client)?);
        // SAFETY: the loop keeps it open.
        let queue = unsafe { BorrowedFd::borrow_raw(state.queue.as_raw_fd()) };
        state.watch_at_once(required(record)?, callback(handler, context)?, |record| {
            client.write(queue::add_handle(queue, record, flags)?);
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_open_pool(
    this: Option<&mut Loop>,
    record: Option<&ukevent>,
) -> *const Pool {
    c_value(ptr::null(), || {
        let pool = state(this)?.open_pool(required(record)?)?;
        Ok(Arc::into_raw(pool))
    })
}

/// # Safety
///
/// As for [`kevent_loop_watch`].
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_loop_modify(
    this: Option<&mut Loop>,
    watch: u64,
    record: Option<&ukevent>,
) -> c_int {
    // SAFETY: as the caller promises.
    c_call(|| unsafe { state(this)?.modify(watch, record) }.map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_record(
    this: Option<&mut Loop>,
    watch: u64,
    record: Option<&mut MaybeUninit<ukevent>>,
) -> c_int {
    c_call(|| {
        let watch = state(this)?.get(watch)?;
        if let Some(record) = record {
            record.write(watch.record);
        }
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_ignore(this: Option<&mut Loop>, watch: u64) -> c_int {
    c_call(|| state(this)?.ignore(watch).map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_ignore_fd(this: Option<&mut Loop>, fd: c_int) -> c_int {
    c_call(|| Ok(state(this)?.ignore_descriptor(fd as u32)))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_flush(this: Option<&mut Loop>) -> c_int {
    c_call(|| {
        let state = state(this)?;
        state.flush()?;
        Ok(state.has_events().into())
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_fd(this: Option<&mut Loop>) -> c_int {
    c_call(|| Ok(state(this)?.queue.as_raw_fd() as usize))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_on_unhandled(
    this: Option<&mut Loop>,
    handler: Option<Handler>,
    context: *mut c_void,
) {
    if let Ok(state) = state(this) {
        state.unhandled = handler.map(|handler| Callback { handler, context });
    }
}

fn set_mode(this: Option<&mut Loop>, codes: u64, mode: Mode) -> c_int {
    let set = |state: &mut State, token| state.set_mode(token, mode);
    c_call(|| (state(this)?.for_messages(Codes::new(codes)?, set)).map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_hold_messages(this: Option<&mut Loop>, codes: u64) -> c_int {
    set_mode(this, codes, Mode::Hold)
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_drop_messages(this: Option<&mut Loop>, codes: u64) -> c_int {
    set_mode(this, codes, Mode::Drop)
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_resume_messages(this: Option<&mut Loop>, codes: u64) -> c_int {
    set_mode(this, codes, Mode::Deliver)
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_ignore_messages(this: Option<&mut Loop>, codes: u64) -> c_int {
    c_call(|| {
        let state = state(this)?;
        state.for_messages(Codes::new(codes)?, State::ignore)?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_loop_stop(this: Option<&mut Loop>) {
    if let Some(this) = this {
        this.stops += 1;
    }
}

/// `CLOCK_MONOTONIC`.
fn now() -> u64 {
    let mut time = MaybeUninit::uninit();
    // SAFETY: this clock cannot fail, so the call fills in the time.
    let time = unsafe {
        libc::clock_gettime(libc::CLOCK_MONOTONIC, time.as_mut_ptr());
        time.assume_init()
    };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The state of a loop that has been neither closed nor stopped since it had `stops`.
///
/// # Safety
///
/// `this` must be a loop, and the result must be let go of before any handler runs.
unsafe fn running<'a>(this: *mut Loop, stops: u64) -> Option<&'a mut State> {
    // SAFETY: as the caller promises.
    let this = unsafe { &mut *this };
    this.state.as_deref_mut().filter(|_| this.stops == stops)
}

/// Finishes a round, first waiting until `deadline` for one that calls a handler.
///
/// # Safety
///
/// `this` must be a loop whose `depth` counts the caller.
unsafe fn one_round(this: *mut Loop, stops: u64, deadline: u64) -> c_int {
    let (mut calls, mut waited) = (0, false);
    // SAFETY: `depth` keeps the loop, and `state` is not used after a handler.
    while let Some(state) = unsafe { running(this, stops) } {
        if let Some(call) = state.next_delivery() {
            let Callback { handler, context } = call.callback;
            // SAFETY: the program gave the handler and its context together.
            unsafe { handler(this, call.token, &call.event, context) };
            calls += 1;
            continue;
        }
        if calls > 0 || (waited && deadline != KEVENT_TIMEOUT_FOREVER && now() >= deadline) {
            break;
        }
        let (queue, mut args) = (state.queue.as_raw_fd(), state.begin_wait(deadline));
        // SAFETY: the structure matches the request and points into `state`; the
        // buffers last as long as their watches; this frame has nothing to drop.
        let count = unsafe { cancel::ioctl(queue, KEVENT_IOC_GET_EVENTS, &mut args) };
        // SAFETY: the address is that of the calling thread's errno.
        let errno = unsafe { *libc::__errno_location() };
        state.end_wait(&args, count.max(0) as usize);
        if count < 0 {
            return fail(errno);
        }
        waited = true;
    }
    calls
}

/// Runs `body` with the loop's `stops`, and keeps the loop's memory meanwhile.
///
/// # Safety
///
/// `this` must be null or an open loop.
unsafe fn within(this: *mut Loop, body: impl FnOnce(u64) -> c_int + Copy) -> c_int {
    if this.is_null() {
        return fail(libc::EFAULT);
    }
    // SAFETY: it is open at first, and `depth` keeps it until the end.
    unsafe {
        (*this).depth += 1;
        let result = body((*this).stops);
        (*this).depth -= 1;
        if (*this).state.is_none() {
            kevent_loop_close(this);
        }
        result
    }
}

/// # Safety
///
/// `this` must be null or an open loop.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn kevent_loop_yield(this: *mut Loop, timeout: u64) -> c_int {
    let deadline = match timeout {
        0 | KEVENT_TIMEOUT_FOREVER => timeout,
        _ => now().saturating_add(timeout),
    };
    // SAFETY: as the caller promises.
    unsafe { within(this, |stops| one_round(this, stops, deadline)) }
}

/// # Safety
///
/// `this` must be null or an open loop.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn kevent_loop_run(this: *mut Loop) -> c_int {
    // SAFETY: as the caller promises; errno is the calling thread's.
    unsafe {
        within(this, |stops| {
            while running(this, stops).is_some_and(|state| !state.watches.is_empty()) {
                let result = one_round(this, stops, KEVENT_TIMEOUT_FOREVER);
                if result < 0 && *libc::__errno_location() != libc::EINTR {
                    return result;
                }
            }
            0
        })
    }
}
