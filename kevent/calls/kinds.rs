// SPDX-License-Identifier: GPL-2.0

//! The table from a record's `type` to its kind of source.

use crate::{
    abi::*,
    source::{
        bytes, file, handle, inode, latch, lifecycle, message, poll, process, provider, signal,
        signal_count, socket, timer, transfer, user, Kind,
    },
    sys::{param, signal::Arrivals, tap::Tap},
};
use kernel::prelude::*;

const KINDS: &[Option<&Kind>] = &{
    let mut kinds = [Some(&provider::KIND); KEVENT_PROVIDER_LAST as usize + 1];
    let mut number = 0;
    while number < KEVENT_PROVIDER_FIRST as usize {
        kinds[number] = None;
        number += 1;
    }
    kinds[KEVENT_SOCKET as usize] = Some(&socket::KIND);
    kinds[KEVENT_POLL as usize] = Some(&poll::KIND);
    kinds[KEVENT_TIMER as usize] = Some(&timer::KIND);
    kinds[KEVENT_INODE as usize] = Some(&inode::KIND);
    kinds[KEVENT_SIGNAL as usize] = Some(&signal::KIND);
    kinds[KEVENT_PROC as usize] = Some(&process::KIND);
    kinds[KEVENT_USER as usize] = Some(&user::KIND);
    kinds[KEVENT_MESSAGE as usize] = Some(&message::KIND);
    kinds[KEVENT_RECV as usize] = Some(&transfer::single::RECV);
    kinds[KEVENT_SEND as usize] = Some(&transfer::single::SEND);
    kinds[KEVENT_HANDLE as usize] = Some(&handle::KIND);
    kinds[KEVENT_POOL as usize] = Some(&transfer::pool::KIND);
    kinds[KEVENT_RECV_POOLED as usize] = Some(&transfer::pooled::KIND);
    kinds[KEVENT_SEND_ALL as usize] = Some(&transfer::outbox::KIND);
    kinds[KEVENT_BYTES as usize] = Some(&bytes::KIND);
    kinds[KEVENT_FILE as usize] = Some(&file::KIND);
    kinds[KEVENT_LIFECYCLE as usize] = Some(&lifecycle::KIND);
    kinds[KEVENT_SIGNAL_COUNT as usize] = Some(&signal_count::KIND);
    kinds[KEVENT_LATCH as usize] = Some(&latch::KIND);
    kinds[KEVENT_INTERVAL as usize] = Some(&timer::INTERVAL);
    kinds
};

pub(super) const ALL_FLAGS: u32 = {
    let (mut flags, mut kinds) = (COMMON_FLAGS, KINDS);
    while let [first, rest @ ..] = kinds {
        if let Some(kind) = first {
            flags |= kind.flags;
        }
        kinds = rest;
    }
    flags
};

#[inline]
fn kind_of(number: u32) -> Result<&'static Kind> {
    KINDS.get(number as usize).copied().flatten().ok_or(EINVAL)
}

/// Checks what every record must get right, whatever its operation, and gives its kind if any.
#[inline(always)]
pub(super) fn check_common(record: &Record) -> Result<Option<&'static Kind>> {
    let kind = (record.kind != 0)
        .then(|| kind_of(record.kind))
        .transpose()?;
    let flags = kind.map_or(ALL_FLAGS, |kind| COMMON_FLAGS | kind.flags);
    if !record.tag.is_valid() || record.req_flags & !flags != 0 {
        return Err(EINVAL);
    }
    Ok(kind)
}

/// Checks a MODIFY whose `type` has been filled in.
pub(super) fn check_settings(record: &Record) -> Result {
    check_common(record)?.ok_or(EINVAL)?.check(record)
}

/// A bit for each type that can be watched now.
pub(super) fn available_types() -> u64 {
    let available = |&number: &u32| match number {
        KEVENT_RECV | KEVENT_SEND | KEVENT_POOL | KEVENT_RECV_POOLED | KEVENT_SEND_ALL => {
            param::transfers()
        }
        KEVENT_SIGNAL => Arrivals::AVAILABLE,
        KEVENT_SIGNAL_COUNT => Tap::AVAILABLE,
        _ => kind_of(number).is_ok(),
    };
    let built_in = (0..KEVENT_PROVIDER_FIRST).filter(available);
    built_in.fold(provider::types(), |types, number| types | 1 << number)
}
