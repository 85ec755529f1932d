// SPDX-License-Identifier: MIT OR Apache-2.0
//! Watching by path, and reading what has changed.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::mem::{MaybeUninit, offset_of};
use std::{io, ptr, slice};

use kevent::raw;
use kevent::sys::*;

use crate::{MAX_RECORDS, address, borrow, c_call, error, required};

/// # Safety
///
/// `records` must hold a record for each path.
pub unsafe fn add_paths(
    fd: c_int,
    dirfd: c_int,
    paths: &[u64],
    records: *mut ukevent,
    flags: u32,
) -> io::Result<usize> {
    let mut args = kevent_paths_args {
        num: paths.len() as u32,
        flags,
        events: address(records),
        paths: address(paths.as_ptr()),
        dirfd,
        ..Default::default()
    };
    // SAFETY: the structure matches the request, and the kernel writes only the records.
    unsafe { raw::ioctl(borrow(fd)?, KEVENT_IOC_ADD_PATHS, &mut args) }
}

/// # Safety
///
/// `paths` and `records` must hold `num` items each.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_add_paths(
    fd: c_int,
    dirfd: c_int,
    paths: *const *const c_char,
    records: *mut ukevent,
    num: c_uint,
    flags: c_uint,
) -> c_int {
    c_call(|| {
        let paths = match num as usize {
            0 => &[],
            num if num > MAX_RECORDS => return Err(error(libc::E2BIG)),
            _ if paths.is_null() => return Err(error(libc::EFAULT)),
            // SAFETY: as the caller promises.
            num => unsafe { slice::from_raw_parts(paths, num) },
        };
        // The kernel's addresses have 64 bits in any program.
        let paths: Vec<u64> = paths.iter().map(|&path| address(path)).collect();
        // SAFETY: as the caller promises.
        unsafe { add_paths(fd, dirfd, &paths, records, flags) }
    })
}

/// As much of a buffer as a result can count.
fn usable(size: usize) -> u32 {
    size.min(c_int::MAX as usize) as u32
}

/// # Safety
///
/// `buf` must be writable for `size` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_read_journal(
    fd: c_int,
    buf: *mut c_void,
    size: usize,
    ret_flags: Option<&mut MaybeUninit<c_uint>>,
) -> c_int {
    c_call(|| {
        let ret_flags = required(ret_flags)?.write(0);
        let mut args = kevent_journal_args {
            buf: address(buf),
            size: usable(size),
            ..Default::default()
        };
        // SAFETY: the structure matches the request; the caller vouches for the rest.
        let length = unsafe { raw::ioctl(borrow(fd)?, KEVENT_IOC_JOURNAL, &mut args) }?;
        *ret_flags = args.ret_flags;
        Ok(length)
    })
}

/// # Safety
///
/// `buf` must be writable for `size` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_read_names(
    fd: c_int,
    watch: Option<&ukevent>,
    buf: *mut c_void,
    size: usize,
    ret_flags: Option<&mut MaybeUninit<c_uint>>,
) -> c_int {
    c_call(|| {
        let (ret_flags, watch) = (required(ret_flags)?.write(0), required(watch)?);
        let mut args = kevent_names_args {
            id: watch.id,
            user: watch.user,
            buf: address(buf),
            size: usable(size),
            ..Default::default()
        };
        // SAFETY: the structure matches the request; the caller vouches for the rest.
        let length = unsafe { raw::ioctl(borrow(fd)?, KEVENT_IOC_NAMES, &mut args) }?;
        *ret_flags = args.ret_flags;
        Ok(length)
    })
}

/// Steps through entries that have their 16-bit size at the offset `size_at`.
///
/// # Safety
///
/// `previous` must be null or an entry in `buf`.
unsafe fn next<T>(buf: *const u8, length: c_int, previous: *const T, size_at: usize) -> *const T {
    let mut offset = 0;
    if !previous.is_null() {
        // SAFETY: as the caller promises.
        let size = unsafe { previous.byte_add(size_at).cast::<u16>().read_unaligned() };
        offset = previous.addr() - buf.addr() + usize::from(size);
    }
    match usize::try_from(length) {
        Ok(length) if offset + size_of::<T>() <= length => buf.wrapping_add(offset).cast(),
        _ => ptr::null(),
    }
}

/// # Safety
///
/// As for [`next`].
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_next_entry(
    buf: *const u8,
    length: c_int,
    previous: *const kevent_journal_entry,
) -> *const kevent_journal_entry {
    let size_at = offset_of!(kevent_journal_entry, size);
    // SAFETY: as the caller promises.
    unsafe { next(buf, length, previous, size_at) }
}

/// # Safety
///
/// As for [`next`].
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_next_name(
    buf: *const u8,
    length: c_int,
    previous: *const kevent_name,
) -> *const kevent_name {
    // SAFETY: as the caller promises.
    unsafe { next(buf, length, previous, offset_of!(kevent_name, size)) }
}
