// SPDX-License-Identifier: MIT OR Apache-2.0
//! `poll` and `ppoll`.

use std::ffi::c_int;
use std::{ptr, slice};

use libc::{nfds_t, pollfd, sigset_t, timespec};

use crate::scan::{self, Interest, Set};
use crate::timeout::Timeout;
use crate::{kernel, memory, next, options};

next::hidden! {
    fn poll(fds: *mut pollfd, count: nfds_t, millis: c_int) -> c_int;
    fn ppoll(
        fds: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t
    ) -> c_int;
}

fn interest(key: u32, entry: &pollfd) -> Option<Interest> {
    (entry.fd >= 0).then_some(Interest {
        key,
        fd: entry.fd,
        bits: (entry.events | libc::POLLERR | libc::POLLHUP | libc::POLLNVAL) as u16 as u32,
    })
}

impl Set for &mut [pollfd] {
    fn interests(&self) -> impl Iterator<Item = Interest> {
        (0..)
            .zip(self.iter())
            .filter_map(|(key, entry)| interest(key, entry))
    }

    fn answer(&mut self, ready: impl Fn(Interest) -> u32) -> usize {
        for (key, entry) in (0..).zip(self.iter_mut()) {
            entry.revents = interest(key, entry).map_or(0, &ready) as i16;
        }
        self.iter().filter(|entry| entry.revents != 0).count()
    }

    fn report(&mut self, key: u32, _wanted: u32, ready: u32) -> usize {
        self.get_mut(key as usize).map_or(0, |entry| {
            let is_first = entry.revents == 0;
            entry.revents |= ready as i16;
            is_first.into()
        })
    }
}

/// Serves a call, unless it is one for the kernel.
///
/// # Safety
///
/// As for `ppoll`.
unsafe fn serve(
    fds: *mut pollfd,
    count: nfds_t,
    timeout: impl FnOnce() -> Option<Timeout>,
    mask: *const sigset_t,
) -> Option<c_int> {
    let valid = options::POLL.is_set()
        && count <= kernel::descriptor_limit()
        && fds.is_aligned()
        && memory::writable(fds, count as usize);
    // SAFETY: the array is aligned and writable, and the caller lends it to us.
    let mut set = valid.then(|| unsafe { slice::from_raw_parts_mut(fds, count as usize) })?;
    // SAFETY: nothing here has a destructor.
    let result = unsafe { scan::scan(&mut set, &mut timeout()?, mask) }?;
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
            || Some(Timeout::from_millis(millis)),
            ptr::null(),
        )
        .unwrap_or_else(|| hidden::poll(fds, count, millis))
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
            || Timeout::from_timespec(timeout.as_ref().copied()),
            mask,
        )
        .unwrap_or_else(|| hidden::ppoll(fds, count, timeout, mask))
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
