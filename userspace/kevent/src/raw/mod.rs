// SPDX-License-Identifier: MIT OR Apache-2.0
//! One function for each ioctl, and the mapped [`Ring`], on the records of
//! [`sys`](crate::sys).
//!
//! Nothing here allocates, retries or keeps state, and every error is the
//! kernel's own errno.
//!
//! # Safety
//!
//! A RECV or SEND record lends the kernel a buffer, which a later call on the
//! queue reads or writes. The calls that apply changes are therefore `unsafe`,
//! with one contract: **each buffer that a RECV or SEND record names must stay
//! valid, and otherwise unused, until its completion is delivered, its watch is
//! removed or disabled, or this process makes no more calls on the queue.**
//! The same goes for the buffer of a SEND_ALL that is not done in its record, and for a
//! POOL's slots and the buffers handed in to it, until the pool is removed.
//! Records of other types ask nothing of the caller.
//!
//! The descriptor must be a queue. Any other fails with `ENOTTY`.

mod claim;
mod ring;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr;
use std::sync::atomic;

pub use ring::Ring;

use crate::sys::*;

/// The device node. Each open of it is a new queue.
pub const DEVICE: &std::ffi::CStr = c"/dev/kevent";

/// Opens a new queue. `flags` takes `O_CLOEXEC` and `O_NONBLOCK`.
pub fn open(flags: libc::c_int) -> io::Result<OwnedFd> {
    // SAFETY: the path is a C string, and the mode is there in case `flags` wants one.
    let fd = check(unsafe { libc::open(DEVICE.as_ptr(), libc::O_RDWR | flags, 0) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as _) })
}

/// Makes any of the ioctls, for callers that fill in the structure themselves.
///
/// # Safety
///
/// `T` must be the structure that `request` takes, and the addresses in it must
/// be valid for what the call does with them. See also the [module](self#safety).
#[inline]
pub unsafe fn ioctl<T>(
    queue: BorrowedFd<'_>,
    request: libc::Ioctl,
    args: &mut T,
) -> io::Result<usize> {
    // SAFETY: the caller vouches for the structure and for what it points to.
    check(unsafe { libc::ioctl(queue.as_raw_fd(), request, ptr::from_mut(args)) })
}

/// `KEVENT_IOC_INFO`: the ABI version, what works now, and the limits.
pub fn info(queue: BorrowedFd<'_>) -> io::Result<kevent_info> {
    let mut info = kevent_info::default();
    // SAFETY: the structure matches the request and holds no address.
    unsafe { ioctl(queue, KEVENT_IOC_INFO, &mut info) }?;
    Ok(info)
}

/// `KEVENT_IOC_CTL`: applies `cmd` to each record and returns how many broke.
///
/// # Safety
///
/// See the [module](self#safety).
#[inline]
pub unsafe fn ctl(queue: BorrowedFd<'_>, cmd: u32, records: &mut [ukevent]) -> io::Result<usize> {
    let mut args = kevent_ctl_args {
        cmd,
        num: count(records),
        events: address(records),
        ..Default::default()
    };
    // SAFETY: `events` is writable for `num` records; the caller vouches for their buffers.
    unsafe { ioctl(queue, KEVENT_IOC_CTL, &mut args) }
}

/// What [`get_events`] and [`wait`] have in common. The default waits for ever.
#[derive(Debug)]
pub struct Call<'a> {
    /// Applied first, each by its own `op`. Emptied once they were, so that the
    /// same `Call` can be repeated after `EINTR`.
    pub changes: &'a mut [ukevent],
    /// Nanoseconds, or `KEVENT_TIMEOUT_FOREVER`.
    pub timeout: u64,
    /// `KEVENT_WAIT_*`.
    pub flags: u32,
    /// The signal mask while the call waits. Bit 0 is signal 1.
    pub sigmask: Option<u64>,
    /// Out: the changes that broke.
    pub nr_broken: u32,
    /// Out, from [`get_events`]: the events that were also recorded in the ring.
    pub ring_count: u32,
    /// Out, from [`get_events`]: the ring's count at the first of those.
    pub ring_first: u64,
}

impl Default for Call<'_> {
    #[inline]
    fn default() -> Self {
        Self {
            changes: &mut [],
            timeout: KEVENT_TIMEOUT_FOREVER,
            flags: 0,
            sigmask: None,
            nr_broken: 0,
            ring_count: 0,
            ring_first: 0,
        }
    }
}

impl Call<'_> {
    #[inline]
    fn sigmask_address(&self) -> u64 {
        self.sigmask
            .as_ref()
            .map_or(0, |mask| ptr::from_ref(mask) as usize as u64)
    }

    #[inline]
    fn note_changes(&mut self, left: u32, broken: u32) {
        self.nr_broken = broken;
        if left == 0 {
            self.changes = &mut [];
        }
    }
}

/// `KEVENT_IOC_GET_EVENTS`: waits for `min_nr` events and returns how many it
/// put in `events`.
///
/// # Safety
///
/// See the [module](self#safety).
#[inline]
pub unsafe fn get_events(
    queue: BorrowedFd<'_>,
    min_nr: u32,
    events: &mut [ukevent],
    call: &mut Call<'_>,
) -> io::Result<usize> {
    let mut args = kevent_get_args {
        min_nr,
        max_nr: count(events),
        timeout: call.timeout,
        events: address(events),
        flags: call.flags,
        nr_changes: count(call.changes),
        changes: address(call.changes),
        sigmask: call.sigmask_address(),
        ..Default::default()
    };
    // SAFETY: both slices and the mask are borrowed for the call; the caller
    // vouches for the buffers that the changes name.
    let result = unsafe { ioctl(queue, KEVENT_IOC_GET_EVENTS, &mut args) };
    call.note_changes(args.nr_changes, args.nr_broken);
    call.ring_count = args.ring_count;
    call.ring_first = args.ring_first;
    result
}

/// `KEVENT_IOC_WAIT`: waits for an event, moves at most `num` into the ring and
/// returns the number of unconsumed slots.
///
/// # Safety
///
/// See the [module](self#safety).
#[inline]
pub unsafe fn wait(queue: BorrowedFd<'_>, num: u32, call: &mut Call<'_>) -> io::Result<usize> {
    let mut args = kevent_wait_args {
        num,
        flags: call.flags,
        timeout: call.timeout,
        nr_changes: count(call.changes),
        changes: address(call.changes),
        sigmask: call.sigmask_address(),
        ..Default::default()
    };
    // SAFETY: the changes and the mask are borrowed for the call; the caller
    // vouches for the buffers that the changes name.
    let result = unsafe { ioctl(queue, KEVENT_IOC_WAIT, &mut args) };
    call.note_changes(args.nr_changes, args.nr_broken);
    result
}

/// `KEVENT_IOC_RING_INIT`: gives the queue a ring of `num` slots and returns the
/// bytes to map. [`Ring::new`] does both.
pub fn ring_init(queue: BorrowedFd<'_>, num: u32, flags: u32) -> io::Result<usize> {
    let mut args = kevent_ring_args {
        num,
        flags,
        ..Default::default()
    };
    // SAFETY: the structure matches the request and holds no address.
    unsafe { ioctl(queue, KEVENT_IOC_RING_INIT, &mut args) }?;
    Ok(args.size as usize)
}

/// `KEVENT_IOC_CLONE`: a new queue with a copy of each watch. `flags` takes `KEVENT_FD_*`.
pub fn clone(queue: BorrowedFd<'_>, flags: u32) -> io::Result<OwnedFd> {
    let mut args = kevent_clone_args {
        flags,
        ..Default::default()
    };
    // SAFETY: the structure matches the request and holds no address.
    let fd = unsafe { ioctl(queue, KEVENT_IOC_CLONE, &mut args) }?;
    // SAFETY: the call returns a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as _) })
}

/// `KEVENT_IOC_NAMES`: moves logged names into `buf`. Returns their size in
/// bytes and the `KEVENT_NAMES_*` flags.
pub fn names(
    queue: BorrowedFd<'_>,
    id: kevent_id,
    user: u64,
    buf: &mut [u8],
) -> io::Result<(usize, u32)> {
    let mut args = kevent_names_args {
        id,
        user,
        size: count(buf),
        buf: address(buf),
        ..Default::default()
    };
    // SAFETY: `buf` is writable for `size` bytes.
    let size = unsafe { ioctl(queue, KEVENT_IOC_NAMES, &mut args) }?;
    Ok((size, args.ret_flags))
}

/// `KEVENT_IOC_JOURNAL`: moves the oldest entries into `buf`. Returns their size in
/// bytes and the `KEVENT_JOURNAL_*` flags.
pub fn journal(queue: BorrowedFd<'_>, buf: &mut [u8]) -> io::Result<(usize, u32)> {
    let mut args = kevent_journal_args {
        size: count(buf),
        buf: address(buf),
        ..Default::default()
    };
    // SAFETY: `buf` is writable for `size` bytes.
    let size = unsafe { ioctl(queue, KEVENT_IOC_JOURNAL, &mut args) }?;
    Ok((size, args.ret_flags))
}

/// `KEVENT_IOC_ADD_PATHS`: adds each record on the C string whose address is at the same
/// index of `paths`, and returns how many broke. `flags` takes `KEVENT_PATH_*`.
///
/// # Panics
///
/// If the slices differ in length.
pub fn add_paths(
    queue: BorrowedFd<'_>,
    dir: Option<BorrowedFd<'_>>,
    records: &mut [ukevent],
    paths: &[u64],
    flags: u32,
) -> io::Result<usize> {
    assert_eq!(records.len(), paths.len());
    let mut args = kevent_paths_args {
        num: count(records),
        flags,
        events: address(records),
        paths: paths.as_ptr() as usize as u64,
        dirfd: dir.map_or(libc::AT_FDCWD, |dir| dir.as_raw_fd()),
        ..Default::default()
    };
    // SAFETY: `events` is writable for `num` records. The kernel only reads the rest.
    unsafe { ioctl(queue, KEVENT_IOC_ADD_PATHS, &mut args) }
}

/// `KEVENT_IOC_SEND`: sends the messages, sets each one's `result` and returns
/// how many failed.
#[inline]
pub fn send(queue: BorrowedFd<'_>, messages: &mut [kevent_message]) -> io::Result<usize> {
    let mut args = kevent_send_args {
        num: count(messages),
        messages: address(messages),
        ..Default::default()
    };
    // SAFETY: `messages` is writable for `num` entries.
    unsafe { ioctl(queue, KEVENT_IOC_SEND, &mut args) }
}

/// `KEVENT_IOC_HANDLE`: adds the watch `(KEVENT_HANDLE, id, user)` and returns
/// the client's descriptor. `flags` takes `KEVENT_FD_*`.
pub fn handle(queue: BorrowedFd<'_>, id: kevent_id, user: u64, flags: u32) -> io::Result<OwnedFd> {
    let mut args = kevent_handle_args {
        id,
        user,
        flags,
        ..Default::default()
    };
    // SAFETY: the structure matches the request and holds no address.
    let fd = unsafe { ioctl(queue, KEVENT_IOC_HANDLE, &mut args) }?;
    // SAFETY: the call returns a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as _) })
}

/// The errno of a record or event that has `KEVENT_RET_BROKEN`.
#[inline]
pub fn error(record: &ukevent) -> Option<io::Error> {
    (record.ret_flags & KEVENT_RET_BROKEN != 0)
        .then(|| io::Error::from_raw_os_error(record.ret_data[0] as i32))
}

#[inline]
pub(crate) fn check(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// A length that does not fit is far above every limit, and stays so.
#[inline]
fn count<T>(items: &[T]) -> u32 {
    items.len().try_into().unwrap_or(u32::MAX)
}

#[inline]
fn address<T>(items: &mut [T]) -> u64 {
    items.as_mut_ptr() as usize as u64
}
