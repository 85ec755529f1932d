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
mod subscribers;

pub(super) use self::anchor::ANCHORS;

use super::{socket, After, Taken};
use crate::{
    abi::*,
    device,
    queue::{Added, Relay, Request, RingMode, Watch},
    sys::{cell::Once, file::File, socket::Socket, wait::poll},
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

/// A watch's settings in the terms of `poll`, worked out once. Written under `table`.
struct Interest {
    /// The bits that matter.
    mask: Once<u32>,
    /// Those of them that an eager ring may not be told without a check.
    checked: Once<u16>,
    /// Its events need more than the result of `poll`.
    detailed: Once<bool>,
    every_time: Once<bool>,
}

impl Interest {
    #[inline(always)]
    fn new(record: &Record) -> Self {
        let accept = if record.event & KEVENT_SOCKET_ACCEPT != 0 {
            poll::IN
        } else {
            0
        };
        let detailed = socket::needs_detail(record);
        let edge = record.has(KEVENT_REQ_ET | KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH);
        Self {
            mask: Once::new(record.event & poll::READINESS | accept | poll::ERR | poll::HUP),
            checked: Once::new(if edge && !detailed {
                !(poll::READ | poll::WRITE) as u16
            } else {
                u16::MAX
            }),
            detailed: Once::new(detailed),
            every_time: Once::new(record.has(KEVENT_REQ_ET | KEVENT_REQ_WAKEUP_ONE)),
        }
    }

    #[inline(always)]
    fn mask(&self) -> u32 {
        self.mask.get()
    }

    /// The key to poll with. A pipe announces every write only once it has seen `ET`.
    fn key(&self) -> u32 {
        self.mask() | if self.every_time.get() { poll::ET } else { 0 }
    }

    /// The first half of a MODIFY, after which the caller polls.
    #[inline(always)]
    fn reconfigure(&self, watch: &Watch, record: &Record) -> Result {
        if !watch.has_settings_of(record) {
            self.set(record);
        }
        watch.configure(record)?;
        // Either a wake-up sees the new interest, or the poll sees what it was about.
        fence(Ordering::SeqCst);
        Ok(())
    }

    #[inline(never)]
    fn set(&self, record: &Record) {
        let new = Self::new(record);
        self.mask.set(new.mask.get());
        self.checked.set(new.checked.get());
        self.detailed.set(new.detailed.get());
        self.every_time.set(new.every_time.get());
    }

    /// The bits that the watch reports, given the result of a poll.
    #[inline(always)]
    fn reported(&self, watch: &Watch, file: &File, polled: u32) -> u32 {
        let bits = polled & self.mask();
        if self.detailed.get() {
            return socket::refine(watch, file, bits);
        }
        bits
    }

    fn ready_bits(&self, watch: &Watch, file: &File) -> u32 {
        self.reported(watch, file, file.poll(self.key()))
    }

    /// Passes a wake-up on to the watch, if it may concern it.
    #[inline(always)]
    fn notify(&self, watch: &Watch, key: u32, relay: Relay) {
        let hit = key & self.mask();
        if hit == 0 {
            if key & poll::READINESS == 0 {
                watch.raise(relay);
            }
        } else if watch.queue().ring_is(RingMode::Eager) && hit as u16 & self.checked.get() == 0 {
            watch.hint(hit, relay);
        } else {
            watch.raise(relay);
        }
    }
}

#[inline(always)]
fn fill_in(bits: u32, event: &mut Record) -> Taken {
    if bits == 0 {
        return Taken::Stale;
    }
    event.event = bits;
    Taken::Event(After::Recheck)
}

fn fill_in_from(file: &File, bits: u32, event: &mut Record) -> Taken {
    if bits != 0 && event.has(KEVENT_REQ_SOCKET_COUNT) {
        event.ret_data[0] = socket::count(file);
    }
    fill_in(bits, event)
}
