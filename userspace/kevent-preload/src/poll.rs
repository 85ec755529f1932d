// SPDX-License-Identifier: MIT OR Apache-2.0
//! `poll` and `ppoll`.

use std::ffi::c_int;
use std::{ptr, slice};

use libc::{nfds_t, pollfd, sigset_t, timespec};

use crate::scan::{self, Interest, Set};
use crate::{kernel, memory, next, options};

impl Set for &mut [pollfd] {
    fn interests(&self) -> impl Iterator<Item = Interest> {
        let entries = self.iter().zip(0..).filter(|(entry, _)| entry.fd >= 0);
        entries.map(|(entry, key)| Interest {
            key,
            fd: entry.fd,
            bits: (entry.events | libc::POLLERR | libc::POLLHUP | libc::POLLNVAL) as u16 as u32,
        })
    }

    fn clear(&mut self) {
        self.iter_mut().for_each(|entry| entry.revents = 0);
    }

    fn report(&mut self, key: u32, _wanted: u32, ready: u32) -> usize {
        self.get_mut(key as usize).map_or(0, |entry| {
            let is_first = entry.revents == 0;
            entry.revents |= ready as i16;
            is_first.into()
        })
    }
}

fn is_within_limit(count: nfds_t) -> bool {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is writable.
    unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
    count as libc::rlim_t <= limit.rlim_cur
}

/// Serves a call, unless it is one for the kernel.
///
/// # Safety
///
/// As for `ppoll`.
unsafe fn serve(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: impl FnOnce() -> Option<u64>,
    mask: *const sigset_t,
) -> Option<c_int> {
    let valid = options::POLL.is_set()
        && is_within_limit(count)
        && fds.is_aligned()
        && memory::writable(fds, count as usize);
    // SAFETY: the array is aligned and writable, and the caller lends it to us.
    let mut set = valid.then(|| unsafe { slice::from_raw_parts_mut(fds, count as usize) })?;
    // SAFETY: nothing here has a destructor.
    let result = unsafe { scan::scan(&mut set, scan::deadline(timeout()?), mask) }?;
    if result.is_err() {
        set.clear();
    }
    Some(kernel::to_c(result) as c_int)
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn poll(fds: *mut pollfd, count: nfds_t, millis: c_int) -> c_int {
    // SAFETY: the arguments are the caller's.
    unsafe {
        serve(
            fds,
            count,
            || Some(kernel::from_millis(millis)),
            ptr::null(),
        )
        .unwrap_or_else(|| next::poll(fds, count, millis))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ppoll(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the arguments are the caller's, and libc too reads the timeout itself.
    unsafe {
        serve(
            fds,
            count,
            || kernel::from_timespec(timeout.as_ref().copied()),
            mask,
        )
        .unwrap_or_else(|| next::ppoll(fds, count, timeout, mask))
    }
}

unsafe extern "C" {
    safe fn __chk_fail() -> !;
}

/// Under `_FORTIFY_SOURCE` a program also passes the size of the array.
fn check_size(count: nfds_t, size: usize) {
    if size / size_of::<pollfd>() < count as usize {
        __chk_fail();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __poll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    millis: c_int,
    size: usize,
) -> c_int {
    check_size(count, size);
    // SAFETY: the arguments are the caller's.
    unsafe { poll(fds, count, millis) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __ppoll_chk(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: *const timespec,
    mask: *const sigset_t,
    size: usize,
) -> c_int {
    check_size(count, size);
    // SAFETY: the arguments are the caller's.
    unsafe { ppoll(fds, count, timeout, mask) }
}
