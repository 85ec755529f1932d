// SPDX-License-Identifier: GPL-2.0

//! From an element of a change list to an ADD, a MODIFY or a REMOVE.
//!
//! The kevent `(ident, filter)` is the watch with that `id` and [`bsd::user_of`] the filter. Its
//! `udata` is in `ext[1]`, which the types used here leave alone.

use super::{
    super::kinds,
    bsd::{self, ev, filter, note, Kevent},
    extras,
};
use crate::{
    abi::*,
    queue::Changes,
    source::{bytes, file, latch, lifecycle, signal_count, timer, Kind},
    sys::{
        file::{File, FileRef},
        user::Plain,
    },
};
use kernel::{bindings, prelude::*};

const CLOCK: u32 = KEVENT_REQ_TIMER_ABS | KEVENT_REQ_TIMER_REALTIME;

/// What a change keeps of the watch that it finds.
struct Old {
    event: u32,
    /// The flags that were settled when it was added, and `KEVENT_REQ_DISABLED` as it is now.
    flags: u32,
    parameter: u64,
}

/// An error has changed nothing, but that the watch of a closed descriptor may have gone.
#[inline(always)]
pub(super) fn apply(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    if change.flags & !ev::KNOWN != 0 {
        return Err(EINVAL);
    }
    if change.flags & (ev::ADD | ev::DELETE) != ev::ADD {
        return by_filter(changes, change);
    }
    let name = [change.ident, bsd::user_of(change.filter)];
    let mut pending = None;
    if change.ext.iter().fold(0, |all, word| all | word) != 0 {
        pending = Some(extras::prepare(changes.table()?, name, change.ext)?);
    }
    by_filter(changes, change)?;
    if extras::are_in_use(changes.queue()) {
        extras::store(changes.queue(), name, pending);
    }
    Ok(())
}

#[inline(always)]
fn by_filter(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    match change.filter {
        filter::TIMER => change_timer(changes, change),
        filter::READ | filter::WRITE | filter::VNODE => change_descriptor(changes, change),
        filter::USER => change_user(changes, change),
        filter::SIGNAL => change_signal(changes, change),
        filter::PROC => change_process(changes, change),
        _ => Err(EINVAL),
    }
}

impl Kevent {
    #[inline]
    fn has(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    /// Whether it gives the filter's notes anew. A bare `EV_ENABLE` or `EV_DISABLE` does not.
    fn has_notes(&self) -> bool {
        self.has(ev::ADD) || self.fflags != 0
    }

    /// The record that would add it, but for what depends on the filter.
    #[inline(always)]
    fn record(&self, kind: u32) -> Record {
        let disabled = self.flags & (ev::ENABLE | ev::DISABLE) == ev::DISABLE;
        Record {
            id: self.ident,
            kind,
            req_flags: bsd::mode_of(self.flags) | u32::from(disabled) * KEVENT_REQ_DISABLED,
            user: bsd::user_of(self.filter),
            ext: [0, self.udata],
            ..Record::zeroed()
        }
    }
}

/// Adds or removes the watch. If it has to be modified instead, gives how it stands.
#[inline(always)]
fn add_or_remove(
    changes: &mut Changes<'_>,
    change: &Kevent,
    kind: &Kind,
    record: &Record,
) -> Result<Option<Old>> {
    if change.has(ev::DELETE) {
        return match changes.remove(record, None) {
            Err(error) if error == ENOENT && change.has(ev::ADD) => Ok(None),
            removed => removed.map(|()| None),
        };
    }
    if change.has(ev::ADD) {
        match kind.add(changes, record) {
            Ok(_) => return Ok(None),
            Err(error) if error == EEXIST => {}
            Err(error) => return Err(as_on_bsd(error)),
        }
    }
    find(changes, record).map(Some)
}

/// Why a watch could not be made.
#[cold]
fn as_on_bsd(error: Error) -> Error {
    match error {
        _ if error == ENOSPC || error == EMLINK => ENOMEM,
        _ if error == EPERM || error == ELOOP => EINVAL,
        _ => error,
    }
}

#[inline(never)]
fn find(changes: &mut Changes<'_>, record: &Record) -> Result<Old> {
    let (watch, _) = changes.table()?.find(record, None)?;
    if watch.body().is_closed() {
        return Err(ENOENT);
    }
    let lasting = SPENT | KEVENT_REQ_ET | CLOCK | bsd::ECHO;
    let disabled = u32::from(!watch.is_enabled()) * KEVENT_REQ_DISABLED;
    Ok(Old {
        event: watch.event(),
        flags: watch.flags() & lasting | disabled,
        parameter: watch.ext()[0],
    })
}

impl Old {
    /// The flags of the watch after this change.
    fn flags_after(&self, change: &Kevent) -> u32 {
        if change.flags & (ev::ENABLE | ev::DISABLE) == ev::DISABLE {
            self.flags | KEVENT_REQ_DISABLED
        } else if change.has(ev::ADD | ev::ENABLE) {
            self.flags & !KEVENT_REQ_DISABLED
        } else {
            self.flags
        }
    }

    /// Turns the record for a new watch into that for this one.
    fn merge(&self, change: &Kevent, record: &mut Record) {
        record.req_flags = self.flags_after(change);
        if !change.has_notes() {
            (record.event, record.ext[0]) = (self.event, self.parameter);
        }
    }
}

#[inline(never)]
fn modify(changes: &mut Changes<'_>, record: &Record) -> Result {
    let check = |record: &Record| {
        let req_flags = record.req_flags & !bsd::ECHO;
        kinds::check_settings(&Record {
            req_flags,
            ..*record
        })
    };
    changes.modify(record, None, check).map(drop)
}

#[inline(always)]
fn change_timer(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    let mut record = change.record(KEVENT_INTERVAL);
    if !change.has(ev::DELETE) {
        let unit: u64 = match change.fflags & !note::ABSTIME {
            0 | note::MSECONDS => 1_000_000,
            note::SECONDS => 1_000_000_000,
            note::USECONDS => 1_000,
            note::NSECONDS => 1,
            _ => return Err(EINVAL),
        };
        let absolute = change.fflags & note::ABSTIME != 0;
        record.req_flags |= if absolute { CLOCK } else { KEVENT_REQ_ET };
        record.ext[0] = match change.data {
            1.. => unit.saturating_mul(change.data as u64),
            time if time < 0 && change.has(ev::ADD) => return Err(EINVAL),
            _ if absolute || change.has(ev::ONESHOT) => 1,
            _ => unit,
        };
    }
    let Some(old) = add_or_remove(changes, change, &timer::INTERVAL, &record)? else {
        return Ok(());
    };
    if change.has(ev::ADD) {
        record.req_flags = old.flags_after(change) & !CLOCK | record.req_flags & CLOCK;
    } else {
        record.req_flags = old.flags_after(change) | KEVENT_REQ_INTERVAL_KEEP;
        record.ext[0] = old.parameter;
    }
    modify(changes, &record)
}

#[inline(never)]
fn change_descriptor(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    let mut record = change.record(0);
    let file = u32::try_from(change.ident).map_or(Err(EBADF), FileRef::from_fd);
    // A duplicate keeps a watch alive that BSD would have dropped with its descriptor.
    let table = changes.table()?;
    let stale = table.find(&record, None).is_ok_and(|(watch, _)| {
        !file
            .as_ref()
            .is_ok_and(|file| watch.body().is_on(table, file))
    });
    if stale {
        let _ = changes.remove(&record, None);
    }
    let file = file?;
    let kind = match change.has(ev::DELETE) {
        true => &bytes::KIND,
        false => describe(change, &file, &mut record)?,
    };
    let Some(old) = add_or_remove(changes, change, kind, &record)? else {
        return Ok(());
    };
    old.merge(change, &mut record);
    modify(changes, &record)
}

/// Fills in what the filter and its notes mean for this file.
fn describe(change: &Kevent, file: &File, record: &mut Record) -> Result<&'static Kind> {
    let is_regular = file.format() == bindings::S_IFREG;
    let known = match change.filter {
        filter::VNODE => file::CHANGES,
        filter::READ if is_regular => note::FILE_POLL,
        _ if is_regular => return Err(EINVAL),
        // Its wish is how any other file behaves.
        filter::READ => note::LOWAT | note::FILE_POLL,
        _ => note::LOWAT,
    };
    if change.fflags & !known != 0 {
        return Err(EINVAL);
    }
    if is_regular || change.filter == filter::VNODE {
        record.kind = KEVENT_FILE;
        record.event = match (change.filter, change.fflags) {
            (filter::VNODE, notes) => notes,
            (_, 0) => KEVENT_FILE_UNREAD,
            _ => KEVENT_FILE_ALWAYS,
        };
        return Ok(&file::KIND);
    }
    record.kind = KEVENT_BYTES;
    record.event = match change.filter {
        filter::READ => KEVENT_BYTES_READ,
        _ => KEVENT_BYTES_WRITE,
    };
    if change.fflags & note::LOWAT != 0 {
        record.ext[0] = change.data.max(1) as u64;
    }
    bytes::check(record, file).map(|()| &bytes::KIND)
}

#[inline(never)]
fn change_user(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    let known = note::FFCTRLMASK | note::FFLAGSMASK | note::TRIGGER;
    if change.fflags & !known != 0 && !change.has(ev::DELETE) {
        return Err(EINVAL);
    }
    let bits = change.fflags & note::FFLAGSMASK;
    let latch = match change.fflags & note::TRIGGER {
        0 if change.has(ev::CLEAR) => KEVENT_REQ_LATCH_RESET,
        0 => 0,
        _ => KEVENT_REQ_LATCH_SET,
    };
    let mut record = change.record(KEVENT_LATCH);
    (record.event, record.ext[0]) = (bits, change.data as u64);
    record.req_flags |= latch;
    let Some(old) = add_or_remove(changes, change, &latch::KIND, &record)? else {
        return Ok(());
    };
    record.req_flags = old.flags_after(change) | latch;
    record.event = match change.fflags & note::FFCTRLMASK {
        note::FFAND => old.event & bits,
        note::FFOR => old.event | bits,
        note::FFCOPY => bits,
        _ => old.event,
    };
    modify(changes, &record)
}

#[inline(never)]
fn change_signal(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    if change.fflags != 0 && !change.has(ev::DELETE) {
        return Err(EINVAL);
    }
    let mut record = change.record(KEVENT_SIGNAL_COUNT);
    record.req_flags |= KEVENT_REQ_ET;
    let Some(old) = add_or_remove(changes, change, &signal_count::KIND, &record)? else {
        return Ok(());
    };
    old.merge(change, &mut record);
    modify(changes, &record)
}

#[inline(never)]
fn change_process(changes: &mut Changes<'_>, change: &Kevent) -> Result {
    if change.fflags & !note::PROC != 0 && !change.has(ev::DELETE) {
        return Err(EINVAL);
    }
    if change.ident > i32::MAX as u64 && change.has(ev::ADD) {
        return Err(ESRCH);
    }
    let mut record = change.record(KEVENT_LIFECYCLE);
    record.event = change.fflags.reverse_bits();
    record.req_flags |= KEVENT_REQ_ET;
    let Some(old) = add_or_remove(changes, change, &lifecycle::KIND, &record)? else {
        return Ok(());
    };
    old.merge(change, &mut record);
    if old.event & lifecycle::DEEDS != 0 || record.event & lifecycle::DEEDS == 0 {
        return modify(changes, &record);
    }
    // A watch of the exit alone cannot be widened in place.
    lifecycle::check(&record)?;
    changes.rebuild(&record).map_err(as_on_bsd)
}
