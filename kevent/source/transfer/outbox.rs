// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_SEND_ALL`. A send that cannot finish at once joins the outbox of its socket, a watch
//! that lasts for as long as it has any.

use super::{check_allowed, check_always_on, is_ready, notify, send, socket_to_watch, Owner};
use crate::{
    abi::*,
    queue::{After, Changes, Node, Outcome, Peeked, Relay, Request, Source, Table, Taken, Traits},
    source::{Kind, Maker},
    sys::{
        array::Fifo,
        cell::{SetUnder, Under},
        file::{self, File},
        registry::TableCell,
        socket::{Socket, WeakSocket},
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
    /// The length of `parcels`, for those without the table.
    count: SetUnder<Table, u32>,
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
    let [buffer, len] = record.ext;
    check_always_on(record)?;
    if len > i32::MAX as u64 {
        return Err(EINVAL);
    }
    file::with_descriptor(record.raw_id()[0], |file| {
        let (socket, table) = (Socket::of(file).ok_or(ENOTSOCK)?, changes.table()?);
        if table.has_namesake(&name_of(socket)) && join(table, socket, record)? {
            return Ok(Outcome::begun(0));
        }
        match send(socket, UserAddr::new(buffer), len as usize)? {
            Some(sent) if u64::from(sent) == len => Ok(Outcome::done([KEVENT_SEND_DONE, sent])),
            sent => Ok(leave_rest(changes, socket, record, sent.unwrap_or(0))),
        }
    })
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
    outbox.count.set(table, outbox.count.get() + 1);
    if outbox.watch().is_pending() {
        // For a thread that is counting events.
        outbox.watch().raise(Relay::NOW);
    }
    Ok(true)
}

/// Makes an outbox for a send of which `sent` bytes have gone.
#[cold]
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
            count: SetUnder::new(1),
            sent: Under::new(sent),
            error: Under::new(0),
            done: SetUnder::new(false),
            is_stream: socket.is_stream(),
        };
        let hook = Hook::new(socket_to_watch(file)?);
        request.install(Traits::Queued, (progress, hook), |new| {
            new.attach();
            Ok(is_ready(file, poll::OUT).into())
        })
    };
    let mut name = name_of(socket);
    (name.event, name.tag) = (KEVENT_SEND_DONE, record.tag);
    match changes.add(&name, (Some(file), false), make) {
        Ok(_) => Outcome::begun(sent),
        Err(error) => Outcome::broken(error, sent),
    }
}

/// A REMOVE, which drops all the sends that wait on a socket.
#[cold]
pub(crate) fn cancel(changes: &mut Changes<'_>, record: &Record) -> Result<Outcome> {
    file::with_descriptor(record.raw_id()[0], |file| {
        changes.remove(&name_of(Socket::of(file).ok_or(ENOTSOCK)?), Some(file))?;
        Ok(Outcome::done([0; 2]))
    })
}

impl Parcel {
    fn of(record: &Record) -> Self {
        let (name, ext) = ([record.id, record.user], record.ext);
        Self { name, ext }
    }
}

impl Outbox {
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
        let ready = self
            .binding()
            .file()
            .is_some_and(|file| is_ready(&file, poll::OUT));
        if ready {
            Peeked::Ready(self.count.get())
        } else {
            Peeked::one_if(self.done.get())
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
        Taken::Event(if self.count.get() > 1 {
            After::More
        } else {
            After::Remove
        })
    }

    fn commit(&self, table: &Table) {
        let _ = self.parcels.with(table, Fifo::pop);
        self.count.set(table, self.count.get().saturating_sub(1));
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

    fn backlog(&self) -> u32 {
        self.count.get()
    }
}
