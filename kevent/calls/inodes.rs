// SPDX-License-Identifier: GPL-2.0

//! The calls that only inode watches have.

use super::{changes::Array, check_unused, kinds};
use crate::{
    abi::*,
    queue::{Changes, Outcome, Queue},
    source::inode,
    sys::{
        path::PathRef,
        task,
        user::{Plain, UserAddr},
    },
};
use core::mem::offset_of;
use kernel::{prelude::*, sync::ArcBorrow};

pub(super) const PATH_FLAGS: u32 = KEVENT_PATH_NOFOLLOW | KEVENT_PATH_DIRECTORY;

pub(super) fn names(queue: &Queue, at: UserAddr) -> Result<usize> {
    let args: kevent_names_args = at.read()?;
    check_unused(0, 0, &args.reserved)?;
    let name = Record {
        kind: KEVENT_INODE,
        id: args.id.get(),
        user: args.user,
        ..Record::zeroed()
    };
    let reader = inode::Reader {
        buffer: UserAddr::new(args.buf),
        size: args.size as usize,
        flags: at.plus(offset_of!(kevent_names_args, ret_flags)),
    };
    queue.with_watch(&name, |table, watch| inode::names(table, watch, &reader))
}

pub(super) fn journal(queue: &Queue, at: UserAddr) -> Result<usize> {
    let args: kevent_journal_args = at.read()?;
    check_unused(args.flags, 0, &args.reserved)?;
    let reader = inode::Reader {
        buffer: UserAddr::new(args.buf),
        size: args.size as usize,
        flags: at.plus(offset_of!(kevent_journal_args, ret_flags)),
    };
    let table = queue.table(0)?;
    inode::journal(&table, &reader)
}

pub(super) fn add_paths(queue: &ArcBorrow<'_, Queue>, at: UserAddr) -> Result<usize> {
    let args: kevent_paths_args = at.read()?;
    check_unused(args.flags, PATH_FLAGS, &args.reserved)?;
    queue.count_call();
    let records = Array::of_changes(args.events, args.num)?;
    let mut broken = 0;
    for index in 0..records.len() {
        let place = records.at(index);
        let name = UserAddr::new(args.paths).plus(index * size_of::<u64>());
        let outcome = add_path(queue, &args, &place.read()?, name);
        broken += usize::from(outcome.is_err());
        let Outcome { flags, data } = outcome.unwrap_or_else(|error| Outcome::broken(error, 0));
        place
            .plus(offset_of!(Record, ret_flags))
            .write_words([flags, data[0], data[1]])?;
        task::yield_or_die()?;
    }
    Ok(broken)
}

fn add_path(
    queue: &ArcBorrow<'_, Queue>,
    args: &kevent_paths_args,
    record: &Record,
    name: UserAddr,
) -> Result<Outcome> {
    if record.kind != KEVENT_INODE {
        return Err(EINVAL);
    }
    kinds::check_common(record)?;
    // The table is not locked yet: the file system's server may need the queue to answer.
    let path = PathRef::find(args.dirfd, UserAddr::new(name.read()?), args.flags)?;
    let mut changes = Changes::new(queue);
    inode::add_path(&mut changes, record, &path)
}
