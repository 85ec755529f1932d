// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_POLL`, and the rules of `epoll_ctl` for the watches that ask for them.

use super::{descriptor, Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, Queue, Request},
    sys::{
        file::{File, FileRef},
        wait::poll,
    },
};
use core::ptr;
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: poll::READINESS,
    flags: KEVENT_REQ_POLL_EPOLL,
    maker: Maker::OnFile(add),
};

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    check_file(request.queue(), request.record, file)?;
    descriptor::watch(request, file)
}

fn check_file(queue: &Queue, record: &Record, file: &File) -> Result {
    let is_queue = || {
        file.data::<Queue>()
            .is_some_and(|other| ptr::eq(&*other, queue))
    };
    if !file.can_poll() {
        Err(EPERM)
    } else if is_named_by_file(record) && is_queue() {
        Err(EINVAL)
    } else {
        Ok(())
    }
}

/// Whether the open file is part of the name of the record's watch.
#[inline]
pub(crate) fn is_named_by_file(record: &Record) -> bool {
    record.has(KEVENT_REQ_POLL_EPOLL)
}

/// That file, for a MODIFY or a REMOVE.
pub(crate) fn naming_file(queue: &Queue, op: u32, record: &Record) -> Result<FileRef> {
    let file = FileRef::from_fd(record.raw_id()[0])?;
    check_file(queue, record, &file)?;
    if op == KEVENT_CTL_MODIFY && record.has(KEVENT_REQ_WAKEUP_ONE) {
        return Err(EINVAL);
    }
    Ok(file)
}
