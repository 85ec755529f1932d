// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_SEND_ALL`. A send that cannot finish at once joins the outbox of its socket, a watch
//! that lasts for as long as it has any.

use super::{
    check_allowed, check_always_on, is_ready, notify, publish_hook, send, socket_to_watch, Owner,
};
use crate::{
    abi::*,
    queue::{
        After, Changes, Node, Outcome, Peeked, Request, Source, Table, Taken, Traits, MAX_HALTED,
    },
    source::{Kind, Maker},
    sys::{
        array::Fifo,
        cell::{SetUnder, Under},
        file::{File, FileRef},
        registry::TableCell,
        socket::{self, Socket, WeakSocket},
        task::Task,
        user::{Plain, UserAddr},
        wait::{poll, Hook, Wake},
    },
};
use core::any::Any;
use kernel::{bindings, prelude::*};

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_SEND_DONE,
    flags: 0,
    maker: Maker::Custom(add),
};

/// Sends that may wait on one socket.
const MAX_SENDS: usize = 1 << 16;

/// What an event repeats of its record.
#[derive(Clone, Copy)]
struct Parcel {
    name: [u64; 2],
    ext: [u64; 2],
}

struct Progress {
    owner: Owner,
    parcels: TableCell<Fifo<Parcel>>,
    /// The bytes of the first that have gone, and its errno or 0.
    sent: Under<Table, u32>,
    error: Under<Table, u32>,
    /// The first has an event to deliver.
    done: SetUnder<Table, bool>,
    is_stream: bool,
}

type Outbox = Node<Progress, Hook<WeakSocket>>;

/// The record that names a socket's outbox, whichever descriptor leads to it.
#[inline]
fn name_of(socket: Socket<'_>) -> Record {
    Record {
        kind: KEVENT_SEND_ALL,
        id: socket.number(),
        user: u64::MAX,
        ..Record::zeroed()
    }
}

fn add(changes: &mut Changes<'_>, record: &Record) -> Result<Outcome> {
    check_always_on(record)?;
    if record.ext[1] > i32::MAX as u64 {
        return Err(EINVAL);
    }
    socket::with_descriptor(record.raw_id()[0], |socket| {
        if changes.table()?.has_namesake(&name_of(socket)) || !changes.halted.is_empty() {
            return Ok(follow_others(changes, socket, record));
        }
        Ok(begin(changes, socket, record))
    })
}

/// Tries a send that has no other ahead of it.
#[inline(always)]
fn begin(changes: &mut Changes<'_>, socket: Socket<'_>, record: &Record) -> Outcome {
    let [buffer, len] = record.ext;
    match send(socket, UserAddr::new(buffer), len as usize) {
        Ok(Some(sent)) if u64::from(sent) == len => Outcome::done([KEVENT_SEND_DONE, sent]),
        Ok(sent) => leave_rest(changes, socket, record, sent.unwrap_or(0)),
        Err(error) => halt(changes, socket, error, 0),
    }
}

/// Deals with a send that may have to wait behind another, or to share its fate.
#[cold]
#[inline(never)]
fn follow_others(changes: &mut Changes<'_>, socket: Socket<'_>, record: &Record) -> Outcome {
    let halted = &changes.halted;
    // Once the list is full, there is no telling which streams have a gap.
    if socket.is_stream() && (halted.len() == MAX_HALTED || halted.contains(&socket.number())) {
        return Outcome::broken(Error::from_errno(-(bindings::ECANCELED as i32)), 0);
    }
    match changes
        .table()
        .and_then(|table| join(table, socket, record))
    {
        Ok(true) => Outcome::begun(0),
        Ok(false) => begin(changes, socket, record),
        Err(error) => halt(changes, socket, error, 0),
    }
}

/// Breaks a record. If that leaves a gap in a stream that still works, the call sends no more on it.
#[cold]
#[inline(never)]
fn halt(changes: &mut Changes<'_>, socket: Socket<'_>, error: Error, sent: u32) -> Outcome {
    let is_ours = [ENOMEM, ENOSPC, ENOBUFS, EFAULT, EAGAIN, EINTR, EOPNOTSUPP].contains(&error);
    if socket.is_stream() && (is_ours || sent != 0) {
        changes.halted.push(socket.number());
    }
    Outcome::broken(error, sent)
}

/// Adds a send to the socket's outbox, and says whether there is one.
#[cold]
fn join(table: &Table, socket: Socket<'_>, record: &Record) -> Result<bool> {
    let found = table.find(&name_of(socket), Some(socket.file())).ok();
    let Some(outbox) = found.and_then(|(watch, _)| watch.downcast::<Outbox>()) else {
        return Ok(false);
    };
    outbox.owner.check()?;
    check_allowed()?;
    outbox.parcels.with(table, |parcels| match parcels.len() {
        MAX_SENDS.. => Err(ENOBUFS),
        _ => parcels.push(Parcel::of(record)),
    })??;
    Ok(true)
}

/// Makes an outbox for a send of which `sent` bytes have gone.
#[cold]
#[inline(never)]
fn leave_rest(
    changes: &mut Changes<'_>,
    socket: Socket<'_>,
    record: &Record,
    sent: u32,
) -> Outcome {
    let file = socket.file();
    let make = |request: &Request<'_>| {
        let mut parcels = Fifo::default();
        parcels.push(Parcel::of(record))?;
        let progress = Progress {
            owner: Owner::current()?,
            parcels: TableCell::new(request.table, parcels),
            sent: Under::new(sent),
            error: Under::new(0),
            done: SetUnder::new(false),
            is_stream: socket.is_stream(),
        };
        let hook = Hook::new(socket_to_watch(file)?);
        request.install(Traits::Queued, (progress, hook), |new| {
            new.attach();
            publish_hook();
            Ok(is_ready(file, poll::OUT).into())
        })
    };
    let mut name = name_of(socket);
    (name.event, name.tag) = (KEVENT_SEND_DONE, record.tag);
    // No other thread's send may come between the bytes that have gone and the rest.
    let Err(error) = changes.add_in_one_hold(&name, file, make) else {
        return Outcome::begun(sent);
    };
    if changes.recover_from(error).is_ok() && sent == 0 {
        // A call recovers only once.
        return follow_others(changes, socket, record);
    }
    halt(changes, socket, error, sent)
}

/// A REMOVE, which drops all the sends that wait on a socket, and says how far they had got.
#[cold]
pub(crate) fn cancel(changes: &mut Changes<'_>, record: &Record) -> Result<Outcome> {
    socket::with_descriptor(record.raw_id()[0], |socket| {
        let (name, file, table) = (name_of(socket), socket.file(), changes.table()?);
        let (watch, _) = table.find(&name, Some(file))?;
        let outbox = watch.downcast::<Outbox>().ok_or(ENOENT)?;
        let progress = [outbox.count(table), outbox.sent.get(table)];
        changes.remove(&name, Some(file))?;
        Ok(Outcome::done(progress))
    })
}

impl Parcel {
    fn of(record: &Record) -> Self {
        let (name, ext) = ([record.id, record.user], record.ext);
        Self { name, ext }
    }
}

impl Outbox {
    fn count(&self, table: &Table) -> u32 {
        let count = self.parcels.with(table, |parcels| parcels.len());
        count.unwrap_or(0) as u32
    }

    /// Sends what it can of the first, and says whether that is done with.
    fn advance(&self, table: &Table, [buffer, len]: [u64; 2]) -> Result<bool> {
        let Some(file) = self.binding().file() else {
            self.watch().retire();
            return Ok(false);
        };
        let (before, len) = (self.sent.get(table), len as u32);
        if !is_ready(&file, poll::OUT) {
            return Ok(false);
        }
        let rest = UserAddr::new(buffer).plus(before as usize);
        let socket = Socket::of(&file).ok_or(ENOTSOCK)?;
        let Some(sent) = send(socket, rest, len.saturating_sub(before) as usize)? else {
            return Ok(false);
        };
        self.sent.set(table, before.saturating_add(sent));
        let done = self.sent.get(table) >= len;
        if !done && is_ready(&file, poll::OUT) {
            // One that takes nothing and keeps polling writable would be tried for ever.
            (sent != 0)
                .then(|| self.watch().keep_pending())
                .ok_or(EAGAIN)?;
        }
        Ok(done)
    }
}

impl Wake for Outbox {
    fn wake(&self, key: u32) {
        notify(self.watch(), key, poll::OUT);
    }
}

impl Source for Outbox {
    fn modify(&self, _table: &Table, _record: &Record) -> Result<u32> {
        Err(EINVAL)
    }

    fn peek(&self, _depth: u32) -> Peeked {
        let has_room = |file: FileRef| is_ready(&file, poll::OUT);
        // Only a delivery sends, and the events that a call is counting may depend on that.
        if self.done.get() || self.binding().file().is_some_and(has_room) {
            Peeked::Ready(u32::MAX)
        } else {
            Peeked::Stale
        }
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        let Ok(Some(parcel)) = self.parcels.with(table, |parcels| parcels.first()) else {
            return Taken::Stale;
        };
        if !self.done.get() {
            match self.advance(table, parcel.ext) {
                Ok(false) => return Taken::Stale,
                Ok(true) => {}
                Err(error) => self.error.set(table, errno(error)),
            }
            self.done.set(table, true);
        }
        ([event.id, event.user], event.ext) = (parcel.name, parcel.ext);
        event.event = KEVENT_SEND_DONE;
        match self.error.get(table) {
            0 => event.ret_data[0] = self.sent.get(table),
            errno => {
                event.set_broken(errno);
                event.ret_data[1] = self.sent.get(table);
            }
        }
        Taken::Event(if self.count(table) > 1 {
            After::More
        } else {
            After::Remove
        })
    }

    fn commit(&self, table: &Table) {
        let _ = self.parcels.with(table, Fifo::pop);
        // What follows a gap in a stream must not be sent.
        let cancels = self.is_stream && self.error.get(table) != 0;
        self.error
            .set(table, if cancels { bindings::ECANCELED } else { 0 });
        self.sent.set(table, 0);
        self.done.set(table, cancels);
    }

    fn is_closed(&self) -> bool {
        self.binding().is_closed() && !self.done.get()
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.binding().is(file)
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn suits(&self, task: &Task) -> bool {
        self.owner.is(task)
    }

    /// As in `peek`, it is enough for any call.
    fn backlog(&self) -> u32 {
        MAX_RECORDS
    }
}
