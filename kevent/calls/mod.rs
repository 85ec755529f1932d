// SPDX-License-Identifier: GPL-2.0

//! The system calls on a queue: each checks its arguments and calls the queue or a source.

mod changes;
mod events;
mod inodes;
mod kinds;
mod kqueue;
mod sinks;

pub(crate) use self::{changes::write, events::read};

use crate::{
    abi::*,
    queue::{Changes, Queue, RingMode, MAX_DEPTH},
    ring::{Ring, MAX_SLOTS},
    source::{handle, inode, message},
    sys::{file::File, param, task, user::UserAddr},
};
use core::mem::offset_of;
use kernel::{bindings, fs::file::FileDescriptorReservation, prelude::*, sync::ArcBorrow};

#[inline(always)]
pub(crate) fn ioctl(
    file: &File,
    queue: &ArcBorrow<'_, Queue>,
    command: u32,
    at: UserAddr,
) -> Result<usize> {
    match command {
        KEVENT_CMD_GET_EVENTS => events::get_events(file, queue, at),
        KEVENT_CMD_WAIT => events::wait(file, queue, at),
        KEVENT_CMD_CTL => changes::ctl(queue, at),
        _ => rare_ioctl(file, queue, command, at),
    }
}

#[inline(never)]
fn rare_ioctl(
    file: &File,
    queue: &ArcBorrow<'_, Queue>,
    command: u32,
    at: UserAddr,
) -> Result<usize> {
    match command {
        KEVENT_CMD_KQUEUE => kqueue::call(queue, at),
        KEVENT_CMD_INFO => info(at),
        KEVENT_CMD_RING_INIT => ring_init(queue, at),
        KEVENT_CMD_CLONE => clone(file, queue, at),
        KEVENT_CMD_NAMES => inodes::names(queue, at),
        KEVENT_CMD_JOURNAL => inodes::journal(queue, at),
        KEVENT_CMD_ADD_PATHS => inodes::add_paths(queue, at),
        KEVENT_CMD_SEND => send(at),
        KEVENT_CMD_HANDLE => handle(queue, at),
        _ => Err(ENOTTY),
    }
}

/// Refuses the flags and reserved fields that a later version may give a meaning.
#[inline]
fn check_unused<T: Into<u64> + Copy>(flags: u32, known: u32, reserved: &[T]) -> Result {
    let unused = reserved
        .iter()
        .fold(u64::from(flags & !known), |all, &word| all | word.into());
    (unused == 0).then_some(()).ok_or(EINVAL)
}

fn info(at: UserAddr) -> Result<usize> {
    at.write(&kevent_info {
        abi_version: KEVENT_ABI_VERSION,
        req_flags: kinds::ALL_FLAGS,
        types: kinds::available_types(),
        wait_flags: events::GET_FLAGS,
        ring_flags: KEVENT_RING_EAGER,
        max_user_watches: param::max_user_watches(),
        max_records: MAX_RECORDS,
        max_ring: MAX_SLOTS,
        max_backlog: message::MAX_BACKLOG,
        default_backlog: message::DEFAULT_BACKLOG,
        name_log_bytes: param::name_log_bytes(),
        max_inode_watches: inode::MAX_WATCHES,
        max_depth: MAX_DEPTH as u32,
        journal_bytes: param::journal_bytes(),
        path_flags: inodes::PATH_FLAGS,
        reserved: Default::default(),
    })?;
    Ok(0)
}

fn ring_init(queue: &Queue, at: UserAddr) -> Result<usize> {
    let args: kevent_ring_args = at.read()?;
    check_unused(args.flags, KEVENT_RING_EAGER, &args.reserved)?;
    if !queue.ring_is(RingMode::None) {
        return Err(EBUSY);
    }
    let ring = Ring::new(args.num)?;
    at.plus(offset_of!(kevent_ring_args, size))
        .write(&(ring.memory().size() as u64))?;
    let eager = args.flags & KEVENT_RING_EAGER != 0;
    queue.set_ring(
        ring,
        if eager {
            RingMode::Eager
        } else {
            RingMode::Ordered
        },
    )?;
    Ok(0)
}

/// Reserves a descriptor as `KEVENT_FD_*` flags ask, and gives the flags for its file.
fn new_descriptor(flags: u32, reserved: &[u32]) -> Result<(FileDescriptorReservation, u32)> {
    check_unused(flags, KEVENT_FD_CLOEXEC | KEVENT_FD_NONBLOCK, reserved)?;
    let translate = |ours: u32, theirs: u32| if flags & ours != 0 { theirs } else { 0 };
    let cloexec = translate(KEVENT_FD_CLOEXEC, bindings::O_CLOEXEC);
    let slot = FileDescriptorReservation::get_unused_fd_flags(cloexec)?;
    Ok((slot, translate(KEVENT_FD_NONBLOCK, bindings::O_NONBLOCK)))
}

fn clone(file: &File, queue: &Queue, at: UserAddr) -> Result<usize> {
    let args: kevent_clone_args = at.read()?;
    let (slot, flags) = new_descriptor(args.flags, &args.reserved)?;
    let copy = file.reopen(flags)?;
    Changes::new(&copy.file().data().ok_or(ENODEV)?).copy_from(queue)?;
    Ok(copy.install(slot))
}

fn handle(queue: &ArcBorrow<'_, Queue>, at: UserAddr) -> Result<usize> {
    let args: kevent_handle_args = at.read()?;
    let (slot, flags) = new_descriptor(args.flags, &args.reserved)?;
    Ok(handle::create(queue, args.id.get(), args.user, flags)?.install(slot))
}

fn send(at: UserAddr) -> Result<usize> {
    let args: kevent_send_args = at.read()?;
    check_unused(args.flags, 0, &args.reserved)?;
    let result = offset_of!(kevent_message, result);
    let messages = changes::Array::<kevent_message>::new(args.messages, args.num, result)?;
    let mut failed = 0;
    for index in 0..messages.len() {
        let place = messages.at(index);
        let sent = message::send(&place.read()?);
        failed += usize::from(sent.is_err());
        place.plus(result).write(&sent.map_or_else(errno, |()| 0))?;
        task::yield_or_die()?;
    }
    Ok(failed)
}
