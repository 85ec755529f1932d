// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_SOCKET`. Its bits are those of `poll`, but for ACCEPT.

use super::{descriptor, Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, Request, Watch},
    sys::{file::File, socket::Socket},
};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_SOCKET_RECV
        | KEVENT_SOCKET_ACCEPT
        | KEVENT_SOCKET_SEND
        | KEVENT_SOCKET_EXCEPT
        | KEVENT_SOCKET_RDHUP
        | KEVENT_SOCKET_HUP
        | KEVENT_SOCKET_ERROR,
    flags: KEVENT_REQ_SOCKET_COUNT,
    maker: Maker::OnFile(add),
};

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    descriptor::watch_socket(request, file, Socket::of(file).ok_or(ENOTSOCK)?)
}

/// Whether the watch's events need more than the result of `poll`.
#[inline]
pub(super) fn needs_detail(record: &Record) -> bool {
    record.event & KEVENT_SOCKET_ACCEPT != 0 || record.has(KEVENT_REQ_SOCKET_COUNT)
}

/// Tells a waiting connection from data, for a watch that asked for ACCEPT.
#[inline(never)]
pub(super) fn refine(watch: &Watch, file: &File, bits: u32) -> u32 {
    if bits & KEVENT_SOCKET_RECV == 0 || watch.event() & KEVENT_SOCKET_ACCEPT == 0 {
        bits
    } else if Socket::of(file).is_some_and(Socket::listens) {
        bits & !KEVENT_SOCKET_RECV | KEVENT_SOCKET_ACCEPT
    } else {
        bits & (watch.event() | !KEVENT_SOCKET_RECV)
    }
}

pub(super) fn count(file: &File) -> u32 {
    Socket::of(file).map_or(0, Socket::count)
}
