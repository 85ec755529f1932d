// SPDX-License-Identifier: MIT OR Apache-2.0
//! The spare: an empty queue that a process keeps once it has shut itself out of
//! the device. Its clones are that process's new queues.
//!
//! A raw system call can close it, and a `vfork` child shares these statics but
//! not the descriptors. So its number is only a hint, and is checked at each use.

use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};

use kevent::sys::*;
use syscalls::Errno;

use crate::kernel::{self, Cancel, Result, fcntl};

/// Tells the spare from the program's queues, which `F_SETFL` cannot give this flag.
const MARK: c_int = libc::O_DSYNC;
/// The spare stays below this number, or it would blow up the descriptor table.
const CEILING: c_int = 1024;

static HINT: AtomicI32 = AtomicI32::new(-1);
/// Whether a search may find a spare. Until [`adopt`] has run, nobody knows.
static MAY_EXIST: AtomicBool = AtomicBool::new(true);

fn is_marked_queue(fd: c_int) -> bool {
    let mut info = kevent_info::default();
    fcntl(fd, libc::F_GETFL, 0).is_ok_and(|flags| flags & MARK != 0)
        // SAFETY: the structure matches the request, which is no other driver's.
        && unsafe { Cancel::Never.ioctl(fd, KEVENT_IOC_INFO, &mut info) }.is_ok()
}

/// The spare, if it is where it was last seen and `among` picks that number.
#[inline]
pub fn known(among: impl FnOnce(c_int) -> bool) -> Option<c_int> {
    let fd = HINT.load(SeqCst);
    (fd >= 0 && among(fd) && is_marked_queue(fd)).then_some(fd)
}

/// The spare, wherever it is.
pub fn find() -> Option<c_int> {
    known(|_| true).or_else(|| {
        let end = if MAY_EXIST.load(SeqCst) { CEILING } else { 0 };
        let fd = (0..end).rev().find(|&fd| is_marked_queue(fd))?;
        HINT.store(fd, SeqCst);
        Some(fd)
    })
}

/// A new queue, if there is a spare to make it from.
pub fn clone(flags: c_int) -> Option<Result<c_int>> {
    let spare = find()?;
    let mut args = kevent_clone_args::default();
    if flags & libc::O_CLOEXEC != 0 {
        args.flags = KEVENT_FD_CLOEXEC;
    }
    // SAFETY: the structure matches the request.
    let queue = unsafe { Cancel::Never.ioctl(spare, KEVENT_IOC_CLONE, &mut args) };
    Some(queue.map(|fd| fd as c_int))
}

/// Whether this thread can do without a spare, now and after an `exec`.
pub fn is_needless() -> bool {
    // `access` disregards the capabilities that `exec` would drop; `open` heeds Landlock.
    kernel::access(kevent::raw::DEVICE, libc::R_OK | libc::W_OK).is_ok()
        && kernel::open_device(libc::O_CLOEXEC)
            // SAFETY: the descriptor was opened just now.
            .map(|queue| unsafe { kernel::close(queue) })
            .is_ok()
}

/// Takes over a spare that the previous program left open.
pub fn adopt() {
    let inherited = if is_needless() { None } else { find() };
    if let Some(fd) = inherited {
        let _ = fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
    }
    MAY_EXIST.store(HINT.load(SeqCst) >= 0, SeqCst);
}

/// Copies `fd` to the highest free number, which the program will reach last.
fn copy_out_of_the_way(fd: c_int) -> Option<c_int> {
    let end = kernel::descriptor_limit().min(CEILING as u64) as c_int;
    let is_free = |&number: &c_int| fcntl(number, libc::F_GETFD, 0) == Err(Errno::EBADF);
    let free = (libc::STDERR_FILENO + 1..end).rev().find(is_free);
    fcntl(fd, libc::F_DUPFD_CLOEXEC, free.unwrap_or(CEILING)).ok()
}

/// Moves the spare if the program is about to put a file at its number.
#[inline]
pub fn vacate(number: c_int) {
    if let Some(copy) = known(|fd| fd == number).and_then(copy_out_of_the_way) {
        HINT.store(copy, SeqCst);
        // SAFETY: the descriptor is the spare, which is this library's.
        unsafe { kernel::close(number) };
    }
}

/// Makes a call that may shut the process out of the device, and keeps a spare if it does.
pub fn keep_across<T>(call: impl FnOnce() -> T) -> T {
    if known(|_| true).is_some() {
        return call();
    }
    let Ok(mut spare) = kernel::open_device(libc::O_CLOEXEC | MARK) else {
        return call();
    };
    if let Some(copy) = copy_out_of_the_way(spare) {
        // SAFETY: the descriptor was opened just now.
        unsafe { kernel::close(spare) };
        spare = copy;
    }
    // Other threads are shut out, and search for it, before the call has returned here.
    MAY_EXIST.store(true, SeqCst);
    let result = call();
    // Another thread may have made the same call meanwhile.
    if is_needless() || known(|fd| fd != spare).is_some() {
        // SAFETY: the descriptor is the one that was made above.
        unsafe { kernel::close(spare) };
    } else {
        HINT.store(spare, SeqCst);
    }
    result
}
