// SPDX-License-Identifier: MIT OR Apache-2.0
//! The calls that close descriptors. They pass over the spare, since a daemon
//! closes all that it does not know.

use std::ffi::{c_int, c_uint};

use syscalls::{Sysno, syscall};

use crate::kernel::{self, Result};
use crate::{next, spare};

next::hidden! {
    fn close(fd: c_int) -> c_int;
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int;
    fn closefrom(first: c_int) -> ();
    fn dup2(old: c_int, new: c_int) -> c_int;
    fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int;
}

/// Whether closing `fd` is to succeed and do nothing.
#[inline]
pub fn is_spared(fd: c_int) -> bool {
    spare::known(|spare| spare == fd).is_some()
}

/// Serves `close_range` if the spare is in the range.
///
/// # Safety
///
/// The other descriptors in the range must be the caller's to close.
pub unsafe fn around_spare(first: c_uint, last: c_uint, flags: c_int) -> Option<Result> {
    let spare = spare::known(|fd| (first..=last).contains(&(fd as c_uint)))? as c_uint;
    // SAFETY: the caller's promise.
    let close = |first: c_uint, last| unsafe { syscall!(Sysno::close_range, first, last, flags) };
    let above = match spare < last {
        true => close(spare + 1, last),
        // No descriptor has this number, but the flags are still checked and obeyed.
        false => close(c_uint::MAX, c_uint::MAX),
    };
    Some(match above {
        Ok(_) if first < spare => close(first, spare - 1),
        result => result,
    })
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn close(fd: c_int) -> c_int {
    if is_spared(fd) {
        return 0;
    }
    // SAFETY: the argument is the caller's.
    unsafe { hidden::close(fd) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
    // SAFETY: the arguments are the caller's.
    unsafe {
        match around_spare(first, last, flags) {
            Some(result) => kernel::to_c(result) as c_int,
            None => hidden::close_range(first, last, flags),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn closefrom(mut first: c_int) {
    if let Some(spare) = spare::known(|fd| fd >= first) {
        // One by one, because this call cannot fail and a sandbox may forbid `close_range`.
        // SAFETY: the caller gives up these descriptors.
        (first.max(0)..spare).for_each(|fd| unsafe { kernel::close(fd) });
        first = spare + 1;
    }
    // SAFETY: the caller gives up these descriptors.
    unsafe { hidden::closefrom(first) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn dup2(old: c_int, new: c_int) -> c_int {
    spare::vacate(new);
    // SAFETY: the arguments are the caller's.
    unsafe { hidden::dup2(old, new) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int {
    spare::vacate(new);
    // SAFETY: the arguments are the caller's.
    unsafe { hidden::dup3(old, new, flags) }
}
