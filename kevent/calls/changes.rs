// SPDX-License-Identifier: GPL-2.0

//! The three ways to hand in changes: CTL, a change list and `write`.

use super::{check_unused, kinds};
use crate::{
    abi::*,
    queue::{Changes, Outcome, Queue},
    source::{poll, transfer::outbox},
    sys::{
        file::File,
        task,
        user::{bytes_of_mut, Plain, UserAddr},
    },
};
use core::{
    marker::PhantomData,
    mem::{offset_of, MaybeUninit},
};
use kernel::{iov::IovIterSource, page::PAGE_SIZE, prelude::*, sync::ArcBorrow};

/// Records that are copied in at once.
const CHUNK: usize = 16;

/// An error breaks the record, and has changed nothing.
#[inline(always)]
fn apply(changes: &mut Changes<'_>, op: u32, record: &Record) -> Result<Outcome> {
    let kind = kinds::check_common(record)?;
    match op {
        KEVENT_CTL_POST => changes.post(record).map(|()| Outcome::done([0; 2])),
        KEVENT_CTL_ADD => kind.ok_or(EINVAL)?.add(changes, record),
        _ if poll::is_named_by_file(record) => change_by_file(changes, op, record),
        _ => change(changes, op, record, None),
    }
}

/// A MODIFY or a REMOVE.
#[inline(always)]
fn change(
    changes: &mut Changes<'_>,
    op: u32,
    record: &Record,
    file: Option<&File>,
) -> Result<Outcome> {
    match op {
        KEVENT_CTL_MODIFY => changes.modify(record, file, kinds::check_settings),
        KEVENT_CTL_REMOVE if record.kind == KEVENT_SEND_ALL => outbox::cancel(changes, record),
        KEVENT_CTL_REMOVE => changes.remove(record, file).map(|()| Outcome::done([0; 2])),
        _ => Err(EINVAL),
    }
}

#[inline(never)]
fn change_by_file(changes: &mut Changes<'_>, op: u32, record: &Record) -> Result<Outcome> {
    if op > KEVENT_CTL_POST {
        return Err(EINVAL);
    }
    let file = poll::naming_file(changes.queue(), op, record)?;
    change(changes, op, record, Some(&file))
}

/// The `ret_flags` and `ret_data` of a change that has changed nothing.
fn failure(op: u32, error: Error) -> [u32; 3] {
    let done = if op == KEVENT_CTL_ADD {
        0
    } else {
        KEVENT_RET_DONE
    };
    [done | KEVENT_RET_BROKEN, errno(error), 0]
}

/// An array in the caller's memory, into which results are written back.
pub(super) struct Array<T> {
    start: UserAddr,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Plain> Array<T> {
    /// Tries every page, so that a bad array fails the call before any item takes effect. The
    /// word at offset `result` of an item may be overwritten.
    #[inline(always)]
    pub(super) fn new(start: u64, len: u32, result: usize) -> Result<Self> {
        if len > MAX_RECORDS {
            return Err(E2BIG);
        }
        let array = Self {
            start: UserAddr::new(start),
            len: len as usize,
            items: PhantomData,
        };
        let Some(last) = array.len.checked_sub(1) else {
            return Ok(array);
        };
        let end = array.at(last).plus(size_of::<T>() - 1);
        array.start.plus(result).clear_word()?;
        if !array.start.shares_page_with(end) {
            array.try_other_pages(last, result, end)?;
        }
        Ok(array)
    }

    #[inline(never)]
    fn try_other_pages(&self, last: usize, result: usize, end: UserAddr) -> Result {
        for index in (0..last).step_by(PAGE_SIZE / size_of::<T>()) {
            self.at(index).plus(result).clear_word()?;
        }
        self.at(last).plus(result).clear_word()?;
        end.read::<u8>().map(drop)
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn at(&self, index: usize) -> UserAddr {
        self.start.plus(index.wrapping_mul(size_of::<T>()))
    }
}

impl Array<Record> {
    #[inline]
    pub(super) fn of_changes(start: u64, len: u32) -> Result<Self> {
        Self::new(start, len, offset_of!(Record, ret_flags))
    }

    /// Applies each record by `command`, or else by its own `op`. Returns how many broke.
    #[inline(never)]
    pub(super) fn apply(&self, queue: &ArcBorrow<'_, Queue>, command: Option<u32>) -> Result<u32> {
        let mut chunk = [const { MaybeUninit::<Record>::uninit() }; CHUNK];
        let mut changes = Changes::new(queue);
        let (mut place, mut left, mut broken) = (self.start, self.len, 0u32);
        while left > 0 {
            let records = place.read_slice(&mut chunk[..left.min(CHUNK)])?;
            for record in records {
                let op = command.unwrap_or(record.tag.op());
                let result = match apply(&mut changes, op, record) {
                    Ok(outcome) => [outcome.flags, outcome.data[0], outcome.data[1]],
                    Err(error) => failure(op, error),
                };
                broken = broken.wrapping_add(result[0] & KEVENT_RET_BROKEN);
                place
                    .plus(offset_of!(Record, ret_flags))
                    .write_words(result)?;
                place = place.plus(size_of::<Record>());
            }
            left = left.saturating_sub(CHUNK);
            if left > 0 {
                task::yield_or_die()?;
            }
        }
        Ok(broken)
    }
}

/// How one thread wakes another. It needs none of what a run of changes does.
#[inline(always)]
fn post_one(queue: &ArcBorrow<'_, Queue>, place: UserAddr) -> Result<usize> {
    let mut record = [MaybeUninit::<Record>::uninit()];
    let record = place.read_slice(&mut record)?.first().ok_or(EFAULT)?;
    // Reporting success beforehand shows that the record can be written, too.
    let result = place.plus(offset_of!(Record, ret_flags));
    result.write_words([KEVENT_RET_DONE, 0, 0])?;
    let Err(error) = kinds::check_common(record).and_then(|_| Changes::new(queue).post(record))
    else {
        return Ok(0);
    };
    result.write_words(failure(KEVENT_CTL_POST, error))?;
    Ok(1)
}

pub(super) fn ctl(queue: &ArcBorrow<'_, Queue>, at: UserAddr) -> Result<usize> {
    let args: kevent_ctl_args = at.read()?;
    check_unused(0, 0, &args.reserved)?;
    if args.cmd > KEVENT_CTL_POST {
        return Err(EINVAL);
    }
    queue.count_call();
    if (args.cmd, args.num) == (KEVENT_CTL_POST, 1) {
        return post_one(queue, UserAddr::new(args.events));
    }
    let records = Array::of_changes(args.events, args.num)?;
    Ok(records.apply(queue, Some(args.cmd))? as usize)
}

pub(crate) fn write(queue: &ArcBorrow<'_, Queue>, from: &mut IovIterSource<'_>) -> Result<usize> {
    if !queue.opener().is_current() {
        return Err(EPERM);
    }
    if from.len() % size_of::<Record>() != 0 {
        return Err(EINVAL);
    }
    if from.len() / size_of::<Record>() > MAX_RECORDS as usize {
        return Err(E2BIG);
    }
    queue.count_call();
    let mut changes = Changes::new(queue);
    let mut apply_next = |from: &mut IovIterSource<'_>| {
        task::yield_or_die()?;
        let mut record = [Record::zeroed()];
        if from.copy_from_iter(bytes_of_mut(&mut record)) < size_of::<Record>() {
            return Err(EFAULT);
        }
        apply(&mut changes, record[0].tag.op(), &record[0])?
            .error()
            .map_or(Ok(()), Err)
    };
    let mut applied = 0;
    while !from.is_empty() {
        match apply_next(from) {
            Ok(()) => applied += size_of::<Record>(),
            Err(error) if applied == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(applied)
}
