// SPDX-License-Identifier: GPL-2.0

//! Watches of a file's readiness, which is all that SOCKET and POLL are.
//!
//! A watch must not keep its file open, yet a module has no hook in the last `fput`. So a watch
//! reaches its file in one of three ways:
//!
//! * [`direct`]: a socket's wait queue is in its inode, which can be held without harm.
//! * [`nested`]: the same goes for another queue.
//! * [`shared`]: all other watches of a file share an [`anchor`], which learns of the close as best
//!   it can, and decides whose turn it is.

mod anchor;
mod direct;
mod nested;
mod shared;

pub(super) use self::anchor::ANCHORS;

use super::{socket, After, Taken};
use crate::{
    abi::*,
    device,
    queue::{Added, Relay, Request, Watch},
    sys::{file::File, socket::Socket, wait::poll},
};
use core::sync::atomic::{fence, Ordering};
use kernel::prelude::*;

pub(super) fn watch(request: &Request<'_>, file: &File) -> Result<Added> {
    if let Some(socket) = Socket::of(file) {
        watch_socket(request, file, socket)
    } else if let Some(inner) = device::queue_of(file) {
        nested::watch(request, inner.into())
    } else {
        shared::watch(request, file)
    }
}

#[inline]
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

/// The `poll` bits that matter to a watch.
#[inline]
fn interest(watch: &Watch) -> u32 {
    let event = watch.event();
    let accept = if event & KEVENT_SOCKET_ACCEPT != 0 {
        poll::IN
    } else {
        0
    };
    event & poll::READINESS | accept | poll::ERR | poll::HUP
}

/// The key to poll with. A pipe announces every write only once it has seen `ET`.
#[inline]
fn poll_key(watch: &Watch) -> u32 {
    let every_time = watch.has(KEVENT_REQ_ET | KEVENT_REQ_WAKEUP_ONE);
    interest(watch) | if every_time { poll::ET } else { 0 }
}

/// The bits that the watch reports, given the result of a poll.
#[inline]
fn reported(watch: &Watch, file: &File, polled: u32) -> u32 {
    let bits = polled & interest(watch);
    if watch.event() & KEVENT_SOCKET_ACCEPT != 0 {
        return socket::refine(watch, file, bits);
    }
    bits
}

#[inline]
fn ready_bits(watch: &Watch, file: &File) -> u32 {
    reported(watch, file, file.poll(poll_key(watch)))
}

/// The first half of a MODIFY, after which the caller polls.
#[inline]
fn reconfigure(watch: &Watch, record: &Record) -> Result {
    watch.configure(record)?;
    // Either a wake-up sees the new interest, or the poll sees what it was about.
    fence(Ordering::SeqCst);
    Ok(())
}

#[inline]
fn fill_in(watch: &Watch, file: &File, bits: u32, event: &mut Record) -> Taken {
    if bits == 0 {
        return Taken::Stale;
    }
    event.event = bits;
    if watch.has(KEVENT_REQ_SOCKET_COUNT) {
        event.ret_data[0] = socket::count(file);
    }
    Taken::Event(After::Recheck)
}

/// Passes a wake-up on to a watch that it may concern.
#[inline]
fn notify(watch: &Watch, key: u32, relay: Relay) {
    let hit = key & interest(watch);
    if (hit == 0 && key & poll::READINESS != 0) || !watch.is_enabled() {
        return;
    }
    let is_hint = hit != 0 && hit & !(poll::READ | poll::WRITE) == 0;
    if watch.takes_hints() && is_hint && !socket::needs_detail(watch) {
        watch.hint(hit, relay);
    } else {
        watch.raise(relay);
    }
}
