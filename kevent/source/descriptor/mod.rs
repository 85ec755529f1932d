// SPDX-License-Identifier: GPL-2.0

//! Watches of a file's readiness, which is all that SOCKET and POLL are.
//!
//! A watch must not keep its file open, yet a module has no hook in the last `fput`. So a watch
//! reaches its file in one of three ways:
//!
//! * [`direct`]: a socket's wait queue is in its inode, which can be held without harm.
//! * [`nested`]: the same goes for another queue.
//! * [`shared`]: all other watches of a file are [`subscribers`] of one anchor, which learns of the
//!   close.

mod direct;
mod interest;
mod nested;
mod shared;
mod subscribers;
mod turns;

pub(super) use self::subscribers::{subscribe, Subscription};

use crate::{
    abi::*,
    queue::{Added, Queue, Request},
    sys::{file::File, socket::Socket},
};
use kernel::prelude::*;

pub(super) fn watch(request: &Request<'_>, file: &File) -> Result<Added> {
    if let Some(socket) = Socket::of(file) {
        watch_socket(request, file, socket)
    } else if let Some(inner) = file.data::<Queue>() {
        nested::watch(request, inner.into())
    } else {
        shared::watch(request, file)
    }
}

#[inline(always)]
pub(super) fn watch_socket(
    request: &Request<'_>,
    file: &File,
    socket: Socket<'_>,
) -> Result<Added> {
    if !request.record.has(KEVENT_REQ_WAKEUP_ONE) {
        if let Some(added) = direct::watch(request, file, socket)? {
            return Ok(added);
        }
    }
    shared::watch(request, file)
}
