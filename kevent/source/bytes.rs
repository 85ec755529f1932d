// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_BYTES`: one direction of a descriptor, with how much can be moved and whether it has
//! ended. The watches are those of [`descriptor`], which asks here what a poll means.

use super::{descriptor, Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Peeked, Queue, Relay, Request, Taken, Watch},
    sys::{file::File, socket::Socket, wait::poll},
};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_BYTES_READ | KEVENT_BYTES_WRITE,
    flags: 0,
    maker: Maker::OnFile(add),
};

static_assert!(KEVENT_BYTES_READ == poll::IN && KEVENT_BYTES_WRITE == poll::OUT);

/// Not ready, and nothing will say when it is: `connect` wakes nobody on a Unix socket. Such a
/// watch stays parked, and every call looks at it.
const UNANNOUNCED: u32 = 1 << 31;

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    if !file.can_poll() {
        return Err(EPERM);
    }
    check(request.record, file)?;
    descriptor::watch(request, file)
}

/// Refuses a watch that could never report what it asks for.
pub(crate) fn check(record: &Record, file: &File) -> Result {
    let possible = match record.event {
        KEVENT_BYTES_READ => true,
        KEVENT_BYTES_WRITE => file.data::<Queue>().is_none(),
        _ => false,
    };
    // Only a socket announces each step towards a low-water mark.
    (possible && (record.ext[0] == 0 || Socket::of(file).is_some()))
        .then_some(())
        .ok_or(EINVAL)
}

/// The bits that are ready, given the result of a poll.
#[inline(never)]
pub(super) fn ready_bits(watch: &Watch, file: &File, polled: u32) -> u32 {
    let (bits, _) = measure(watch, file, polled);
    if bits == UNANNOUNCED && !watch.is_pending() {
        watch.raise(Relay::NOW);
    }
    bits & !UNANNOUNCED
}

#[inline(never)]
pub(super) fn peek(watch: &Watch, file: &File) -> Peeked {
    match measure(watch, file, file.poll(watch.event())).0 {
        UNANNOUNCED => Peeked::Foreign,
        bits => Peeked::one_if(bits != 0),
    }
}

/// The bits and `ret_data` of the watch's event.
#[inline(always)]
fn measure(watch: &Watch, file: &File, polled: u32) -> (u32, [u32; 2]) {
    let write = watch.event() == KEVENT_BYTES_WRITE;
    let mut bits = if write { poll::OUT } else { poll::IN };
    if polled & (bits | poll::ERR | poll::HUP) == 0 {
        return (0, [0; 2]);
    }
    let mut gauge = file.gauge(write);
    let low_water = match watch.ext()[0] {
        0 => gauge.low_water.into(),
        own => own,
    };
    let is_short = |count: i32| u64::try_from(count).is_ok_and(|count| count < low_water);
    if polled & (poll::ERR | poll::HUP) != 0 || gauge.ended {
        if gauge.unused {
            return (
                u32::from(write && gauge.connects_quietly) * UNANNOUNCED,
                [0; 2],
            );
        }
        // A pipe's only error is that nobody reads it.
        if polled & poll::HUP != 0 || gauge.ended || !gauge.socket {
            bits |= KEVENT_BYTES_END;
        }
    } else if low_water > 1 && !gauge.listens && is_short(gauge.count) {
        if let Some(socket) = Socket::of(file).filter(|_| write) {
            socket.want_room();
            gauge = file.gauge(write);
        }
        if is_short(gauge.count) {
            return (0, [0; 2]);
        }
    }
    match u32::try_from(gauge.count) {
        Ok(count) => (bits, [count, gauge.error]),
        Err(_) => (bits | KEVENT_BYTES_UNCOUNTED, [0, gauge.error]),
    }
}

#[inline(always)]
pub(super) fn take(watch: &Watch, file: &File, polled: u32, event: &mut Record) -> Taken {
    (event.event, event.ret_data) = measure(watch, file, polled);
    match event.event {
        0 => Taken::Stale,
        UNANNOUNCED => Taken::StillForeign,
        _ => Taken::Event(After::Recheck),
    }
}
