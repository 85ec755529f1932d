// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tells a bad pointer, which has to end in `EFAULT` and not in `SIGSEGV`.

use std::ffi::c_int;

use syscalls::{Errno, Sysno};

/// No page is smaller.
const MIN_PAGE: usize = 4096;

/// Whether `count` values at `start` can be read.
#[inline]
pub fn readable<T>(start: *const T, count: usize) -> bool {
    allows(
        start as usize,
        count.saturating_mul(size_of::<T>()),
        libc::MADV_POPULATE_READ,
    )
}

/// Whether `count` values at `start` can be read and written.
#[inline]
pub fn writable<T>(start: *mut T, count: usize) -> bool {
    allows(
        start as usize,
        count.saturating_mul(size_of::<T>()),
        libc::MADV_POPULATE_WRITE,
    )
}

#[inline]
fn allows(start: usize, size: usize, advice: c_int) -> bool {
    let Some(last) = start.checked_add(size.saturating_sub(1)) else {
        return false;
    };
    // Most arguments are the caller's locals, on the page that holds ours.
    let stack = &raw const last as usize / MIN_PAGE;
    (start / MIN_PAGE == stack && last / MIN_PAGE == stack) || populate(start, last, advice)
}

/// Has the kernel fault the pages in, as an access would.
#[cold]
fn populate(start: usize, last: usize, advice: c_int) -> bool {
    // SAFETY: the call takes no pointer, and the kernel always supplies this value.
    let page = unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize;
    let first = start & !page.wrapping_sub(1);
    let size = (last - first).saturating_add(1);
    // SAFETY: this advice changes neither a mapping nor its contents.
    match unsafe { syscalls::syscall!(Sysno::madvise, first, size, advice) } {
        Ok(_) => true,
        Err(Errno::ENOMEM | Errno::EINVAL | Errno::EFAULT) => false,
        // A sandbox forbids asking.
        Err(_) => start != 0,
    }
}
