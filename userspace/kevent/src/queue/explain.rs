// SPDX-License-Identifier: MIT OR Apache-2.0
//! Why the kernel refused a change, in words.

use std::{error, fmt, io, mem};

use crate::raw;
use crate::sys::*;

/// A cause, with the kernel's error as its source.
#[derive(Debug)]
struct Explained {
    cause: String,
    error: io::Error,
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl error::Error for Explained {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        Some(&self.error)
    }
}

/// The error of a change that broke. It is the bare errno where that says enough.
#[cold]
pub(crate) fn refusal(change: &ukevent) -> io::Error {
    let errno = change.ret_data[0] as i32;
    let error = io::Error::from_raw_os_error(errno);
    match cause(change, errno) {
        Some(cause) => io::Error::new(error.kind(), Explained { cause, error }),
        None => error,
    }
}

/// Whether the kernel can be expected to take these options for this type.
#[inline]
pub(super) fn is_well_formed(record: &ukevent) -> bool {
    let has = |flags| record.req_flags & flags == flags;
    let is_for_inodes = has(KEVENT_REQ_INODE_NO_NAMES) || has(KEVENT_REQ_INODE_NO_UNLINKED);
    let fits = match record.type_ {
        KEVENT_SOCKET => !is_for_inodes,
        KEVENT_INODE => !has(KEVENT_REQ_SOCKET_COUNT),
        _ if is_for_inodes || has(KEVENT_REQ_SOCKET_COUNT) => false,
        KEVENT_MESSAGE => !has(KEVENT_REQ_ONESHOT),
        KEVENT_TIMER if has(KEVENT_REQ_TIMER_REALTIME) => !has(KEVENT_REQ_TIMER_BOOTTIME),
        _ => !has(KEVENT_REQ_TIMER_CLOCK_SET),
    };
    fits && record.priority <= KEVENT_PRIORITY_MAX && record.group <= KEVENT_GROUP_MAX
}

fn cause(change: &ukevent, errno: i32) -> Option<String> {
    let ukevent {
        priority, group, ..
    } = *change;
    let number = change.id.raw[0];
    let has = |flag| change.req_flags & flag != 0;
    let adding = u32::from(change.op) == KEVENT_CTL_ADD;
    Some(match (errno, change.type_) {
        (libc::EINVAL, _) if priority > KEVENT_PRIORITY_MAX => {
            format!("priority {priority} is out of range: the highest is {KEVENT_PRIORITY_MAX}")
        }
        (libc::EINVAL, _) if group > KEVENT_GROUP_MAX => {
            format!("group {group} is out of range: the highest is {KEVENT_GROUP_MAX}")
        }
        (libc::EINVAL, KEVENT_MESSAGE) if has(KEVENT_REQ_ONESHOT) => {
            "a watch of messages cannot be `once`, since that would lose its backlog".into()
        }
        (libc::EPERM, KEVENT_POLL) if adding => {
            let what = match file_type(number)? {
                libc::S_IFREG => "a regular file",
                libc::S_IFDIR => "a directory",
                _ => return None,
            };
            format!(
                "descriptor {number} is {what}, which is always ready and cannot be polled; \
                 `Watch::inode` reports its changes"
            )
        }
        (libc::EACCES, KEVENT_INODE) => {
            format!("no permission to read descriptor {number}'s inode")
        }
        (libc::EBADF, KEVENT_INODE) => format!("descriptor {number} is not open for reading"),
        (libc::EEXIST, KEVENT_MESSAGE) if has(KEVENT_REQ_MESSAGE_CLASS) => format!(
            "another watch of this process already accepts message class {}",
            number >> KEVENT_MESSAGE_CLASS_SHIFT
        ),
        (libc::EEXIST, KEVENT_MESSAGE) => format!(
            "another watch of this process already accepts message code {number} ({number:#x})"
        ),
        (libc::EMSGSIZE, KEVENT_MESSAGE) => {
            format!("a backlog of {} messages is over the limit", change.ext[0])
        }
        (libc::EPERM, KEVENT_MESSAGE) => "another process added this watch of messages".into(),
        (libc::EOPNOTSUPP, KEVENT_RECV | KEVENT_SEND) => {
            "the module's `transfers` parameter is off, or this protocol allows no transfers".into()
        }
        (libc::EMLINK, KEVENT_INODE) => "this user has too many watches on the inode".into(),
        (libc::EMLINK, KEVENT_SOCKET | KEVENT_POLL) => {
            "the file has too many wake-one watches".into()
        }
        (libc::ENOSPC, ..KEVENT_PROVIDER_FIRST) => {
            "this user has as many watches as the module's `max_user_watches` allows".into()
        }
        _ => return None,
    })
}

fn file_type(fd: u32) -> Option<libc::mode_t> {
    Some(status(fd)?.st_mode & libc::S_IFMT)
}

/// `fstat`, of whatever has this number now.
pub(super) fn status(fd: u32) -> Option<libc::stat64> {
    // SAFETY: a `stat64` is integers, for which zero is valid.
    let mut status: libc::stat64 = unsafe { mem::zeroed() };
    // SAFETY: `status` is writable, and the call does nothing to the descriptor.
    raw::check(unsafe { libc::fstat64(fd as i32, &mut status) }).ok()?;
    Some(status)
}
