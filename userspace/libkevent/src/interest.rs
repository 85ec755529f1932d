// SPDX-License-Identifier: MIT OR Apache-2.0
//! `declare_interest` and `get_next_event`: edge POLL watches on a queue for each thread.

use std::cell::RefCell;
use std::ffi::{c_int, c_uint};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Once;

use kevent::raw;
use kevent::sys::*;

use crate::{borrow, c_call, cancel, error, fail};

const EVENT_READ: c_int = 0x1;
const EVENT_WRITE: c_int = 0x2;
const EVENT_EXCEPT: c_int = 0x4;
const EVENT_WAKEUP_ONE: c_int = 0x100;

const POLL_BITS: [(c_int, c_int); 3] = [
    (EVENT_READ, libc::EPOLLIN),
    (EVENT_WRITE, libc::EPOLLOUT),
    (EVENT_EXCEPT, libc::EPOLLPRI),
];

/// Events fetched by one ioctl. They pass through the stack.
const BATCH: usize = 64;

/// `event_descr_t`.
#[repr(C)]
struct EventDescr {
    fd: c_int,
    mask: c_uint,
}

thread_local! {
    static QUEUE: RefCell<Option<OwnedFd>> = const { RefCell::new(None) };
}

/// A child that kept its parent's queue would steal the parent's events.
extern "C" fn leave_queue() {
    let _ = QUEUE.try_with(|queue| queue.try_borrow_mut().map(|mut queue| queue.take()));
}

/// The calling thread's queue, opened on first use, or -1 with `errno`.
#[inline(never)]
fn thread_queue() -> c_int {
    static AT_FORK: Once = Once::new();
    let get = |queue: &RefCell<Option<OwnedFd>>| {
        // It is borrowed only if a signal handler has interrupted this very function.
        let mut queue = queue.try_borrow_mut().map_err(|_| error(libc::EDEADLK))?;
        if let Some(queue) = &*queue {
            return Ok(queue.as_raw_fd() as usize);
        }
        AT_FORK.call_once(|| {
            // SAFETY: the handler only closes a descriptor, which a child may do.
            unsafe { libc::pthread_atfork(None, None, Some(leave_queue)) };
        });
        Ok(queue.insert(raw::open(libc::O_CLOEXEC)?).as_raw_fd() as usize)
    };
    c_call(|| QUEUE.try_with(get).unwrap_or(Err(error(libc::ESRCH))))
}

fn to_poll(interest: c_int) -> u32 {
    let wanted = POLL_BITS.iter().filter(|(ours, _)| interest & ours != 0);
    wanted.fold(0, |bits, (_, theirs)| bits | *theirs as u32)
}

fn from_poll(ready: u32, interest: c_int) -> c_int {
    let fired = POLL_BITS
        .iter()
        .filter(|(_, theirs)| ready & *theirs as u32 != 0);
    let mut mask = fired.fold(0, |mask, (ours, _)| mask | ours);
    // After a hang-up or an error neither reading nor writing blocks. A thread
    // that asked for neither must learn of it all the same.
    if ready & (libc::EPOLLHUP | libc::EPOLLERR) as u32 != 0 {
        mask |= match interest & (EVENT_READ | EVENT_WRITE) {
            0 => EVENT_EXCEPT,
            transfers => transfers,
        };
    }
    mask & interest
}

/// Applies one POLL record and returns the bits that are ready.
fn apply(queue: c_int, cmd: u32, watch: ukevent) -> io::Result<u32> {
    let mut records = [watch];
    // SAFETY: the queue is this thread's own, and a POLL record lends no buffer.
    unsafe { raw::ctl(borrow(queue)?, cmd, &mut records) }?;
    raw::error(&records[0]).map_or(Ok(records[0].ret_data[0]), Err)
}

/// Sets the thread's interest and returns the part of it that holds now.
fn declare(fd: c_int, interest: c_int) -> io::Result<c_int> {
    if interest & !(EVENT_READ | EVENT_WRITE | EVENT_EXCEPT | EVENT_WAKEUP_ONE) != 0 {
        return Err(error(libc::EINVAL));
    }
    let fd = u32::try_from(fd).map_err(|_| error(libc::EBADF))?;
    let queue = thread_queue();
    if queue < 0 {
        return Err(io::Error::last_os_error());
    }
    let mut watch = ukevent {
        id: kevent_id::new(fd),
        type_: KEVENT_POLL,
        event: to_poll(interest),
        req_flags: KEVENT_REQ_ET,
        ext: [interest as u64, 0],
        ..Default::default()
    };
    if interest & EVENT_WAKEUP_ONE != 0 {
        watch.req_flags |= KEVENT_REQ_WAKEUP_ONE;
    }
    let ready = if watch.event == 0 {
        match apply(queue, KEVENT_CTL_REMOVE, watch) {
            Err(error) if error.raw_os_error() != Some(libc::ENOENT) => return Err(error),
            _ => 0,
        }
    } else {
        // ADD comes first because it notices that the number names another file by now.
        match apply(queue, KEVENT_CTL_ADD, watch) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) => {
                apply(queue, KEVENT_CTL_MODIFY, watch)?
            }
            added => added?,
        }
    };
    Ok(from_poll(ready, interest))
}

/// # Safety
///
/// `statemask` must be null or writable.
#[unsafe(no_mangle)]
unsafe extern "C" fn declare_interest(
    fd: c_int,
    interestmask: c_int,
    statemask: *mut c_int,
) -> c_int {
    c_call(|| {
        let state = declare(fd, interestmask)?;
        if !statemask.is_null() {
            // SAFETY: it is not null, so it is writable.
            unsafe { statemask.write(state) };
        }
        Ok(0)
    })
}

/// A time too long to count is as good as for ever.
fn nanoseconds(timeout: &libc::timeval) -> Option<u64> {
    let seconds = u64::try_from(timeout.tv_sec).ok()?;
    let micros = u64::try_from(timeout.tv_usec).ok()?;
    Some((seconds.saturating_mul(1_000_000_000)).saturating_add(micros.saturating_mul(1000)))
}

/// # Safety
///
/// `ev_array` must be null or have room for `array_max` entries.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn get_next_event(
    array_max: c_int,
    ev_array: *mut EventDescr,
    timeout: Option<&libc::timeval>,
) -> c_int {
    let timeout = timeout.map_or(Some(KEVENT_TIMEOUT_FOREVER), nanoseconds);
    let (Some(timeout), Ok(room @ 1..)) = (timeout, usize::try_from(array_max)) else {
        return fail(libc::EINVAL);
    };
    if ev_array.is_null() {
        return fail(libc::EFAULT);
    }
    let queue = thread_queue();
    if queue < 0 {
        return queue;
    }
    let mut batch = [MaybeUninit::<ukevent>::uninit(); BATCH];
    let mut filled = 0;
    loop {
        let mut args = kevent_get_args {
            min_nr: (filled == 0).into(),
            max_nr: BATCH.min(room - filled) as u32,
            timeout,
            events: batch.as_mut_ptr() as usize as u64,
            ..Default::default()
        };
        // SAFETY: `batch` has room for `max_nr` records, and this frame has nothing to drop.
        let count = unsafe { cancel::ioctl(queue, KEVENT_IOC_GET_EVENTS, &mut args) };
        let Ok(count) = usize::try_from(count) else {
            return if filled == 0 { -1 } else { filled as c_int };
        };
        for event in batch.iter().take(count) {
            // SAFETY: the kernel filled `count` records, no more than `ev_array` has room for.
            unsafe {
                let event = event.assume_init_ref();
                ev_array.add(filled).write(EventDescr {
                    fd: event.id.raw[0] as c_int,
                    mask: from_poll(event.event, event.ext[0] as c_int) as c_uint,
                });
            }
            filled += 1;
        }
        if count < BATCH || filled == room {
            return filled as c_int;
        }
    }
}
