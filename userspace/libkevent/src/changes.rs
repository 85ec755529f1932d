// SPDX-License-Identifier: MIT OR Apache-2.0
//! Changing a queue's watches.
//!
//! # Safety
//!
//! Each function here lends the kernel the buffers that its records name, as [`raw`] describes.

use std::ffi::{c_int, c_uint};
use std::{io, slice};

use kevent::raw;
use kevent::sys::*;

use crate::{MAX_RECORDS, address, borrow, c_call, records, required, ring};

/// # Safety
///
/// `records` must hold `num` records. See also the [module](self#safety).
unsafe fn ctl(fd: c_int, cmd: u32, records: *mut ukevent, num: u32) -> io::Result<usize> {
    let mut args = kevent_ctl_args {
        cmd,
        num,
        events: address(records),
        ..Default::default()
    };
    // SAFETY: the structure matches the request; the caller vouches for the rest.
    let broken = unsafe { raw::ioctl(borrow(fd)?, KEVENT_IOC_CTL, &mut args) }?;
    if cmd == KEVENT_CTL_REMOVE && num > 0 {
        // SAFETY: the kernel has just read `num` records from there.
        let removals = unsafe { slice::from_raw_parts(records, num as usize) };
        ring::for_each(fd, |consumer| consumer.strike_out(removals));
    }
    Ok(broken)
}

/// Applies one record, and fails if it breaks.
///
/// # Safety
///
/// See the [module](self#safety).
pub unsafe fn one(fd: c_int, cmd: u32, record: &mut ukevent) -> io::Result<()> {
    // SAFETY: it is one record; the caller vouches for its buffer.
    unsafe { ctl(fd, cmd, record, 1) }?;
    raw::error(record).map_or(Ok(()), Err)
}

pub fn remove(fd: c_int, mut watch: ukevent) -> io::Result<()> {
    // SAFETY: a REMOVE lends no buffer.
    unsafe { one(fd, KEVENT_CTL_REMOVE, &mut watch) }
}

/// Applies each record by its `op`, through a wait that asks for no event.
///
/// # Safety
///
/// As for [`ctl`].
pub unsafe fn list(fd: c_int, records: *mut ukevent, num: u32) -> io::Result<usize> {
    let mut get = kevent_get_args {
        nr_changes: num,
        changes: address(records),
        ..Default::default()
    };
    let mut wait = kevent_wait_args {
        nr_changes: num,
        changes: address(records),
        ..Default::default()
    };
    // SAFETY: the structures match the requests; the caller vouches for the rest.
    let (result, broken) = unsafe {
        match raw::ioctl(borrow(fd)?, KEVENT_IOC_GET_EVENTS, &mut get) {
            // A queue with an eager ring has only the other call.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                let result = raw::ioctl(borrow(fd)?, KEVENT_IOC_WAIT, &mut wait);
                (result, wait.nr_broken)
            }
            result => (result, get.nr_broken),
        }
    };
    match result {
        // A signal is noticed only after the changes.
        Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
        _ => Ok(broken as usize),
    }
}

/// Applies a list that has a REMOVE, on a queue whose ring is mapped; for any other, `None`.
///
/// A removed watch's events must be struck out of the ring before the thread sleeps, and
/// before a later record can add a watch of the same name, whose events have to stay.
///
/// # Safety
///
/// As for [`ctl`].
pub unsafe fn apply_around_ring(
    fd: c_int,
    records: *mut ukevent,
    num: u32,
) -> Option<io::Result<usize>> {
    if records.is_null() || !(1..=MAX_RECORDS).contains(&(num as usize)) {
        return None;
    }
    ring::newest(fd)?;
    // SAFETY: as the caller promises.
    let records = unsafe { slice::from_raw_parts_mut(records, num as usize) };
    let removes = |record: &ukevent| u32::from(record.op) == KEVENT_CTL_REMOVE;
    records.iter().any(removes).then(|| {
        let runs = records.chunk_by_mut(|a, b| removes(a) == removes(b));
        // SAFETY: each run is a part of the records that the caller vouches for.
        let apply = |run: &mut [ukevent]| unsafe {
            match removes(&run[0]) {
                true => ctl(fd, KEVENT_CTL_REMOVE, run.as_mut_ptr(), run.len() as u32),
                false => list(fd, run.as_mut_ptr(), run.len() as u32),
            }
        };
        runs.map(apply).sum()
    })
}

/// # Safety
///
/// As for [`ctl`].
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_ctl(fd: c_int, cmd: c_uint, num: c_uint, arg: *mut ukevent) -> c_int {
    // SAFETY: as the caller promises.
    c_call(|| unsafe { ctl(fd, cmd, arg, num) })
}

/// # Safety
///
/// As for [`ctl`].
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_apply(fd: c_int, records: *mut ukevent, num: c_uint) -> c_int {
    // SAFETY: as the caller promises.
    c_call(|| unsafe {
        apply_around_ring(fd, records, num).unwrap_or_else(|| list(fd, records, num))
    })
}

/// # Safety
///
/// See the [module](self#safety).
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_add(fd: c_int, record: Option<&mut ukevent>) -> c_int {
    // SAFETY: as the caller promises.
    c_call(|| unsafe { one(fd, KEVENT_CTL_ADD, required(record)?) }.map(|()| 0))
}

/// # Safety
///
/// See the [module](self#safety).
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_modify(fd: c_int, record: Option<&mut ukevent>) -> c_int {
    // SAFETY: as the caller promises.
    c_call(|| unsafe { one(fd, KEVENT_CTL_MODIFY, required(record)?) }.map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_remove(fd: c_int, watch: Option<&ukevent>) -> c_int {
    c_call(|| remove(fd, records::name_of(required(watch)?)).map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn kevent_post(fd: c_int, watch: Option<&ukevent>, bits: u32, data: u64) -> c_int {
    c_call(|| {
        let mut post = records::post(required(watch)?, bits, data);
        // SAFETY: a POST lends no buffer.
        unsafe { one(fd, KEVENT_CTL_POST, &mut post) }.map(|()| 0)
    })
}
