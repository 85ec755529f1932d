// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_RECV` and `KEVENT_SEND`: one transfer for each buffer that a change lends.

use super::{
    check_allowed, found_nothing, is_ready, notify, publish_hook, receive, send, socket_to_watch,
    Owner,
};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    source::{Kind, Maker},
    sys::{
        cell::{SetUnder, Under},
        file::File,
        socket::{Socket, WeakSocket},
        task::Task,
        user::UserAddr,
        wait::{poll, Hook, Wake},
    },
};
use kernel::prelude::*;

pub(crate) const RECV: Kind = Kind {
    events: KEVENT_RECV_DONE,
    flags: 0,
    maker: Maker::OnFile(add),
};

pub(crate) const SEND: Kind = Kind {
    events: KEVENT_SEND_DONE,
    flags: KEVENT_REQ_SEND_QUIET,
    maker: Maker::OnFile(add),
};

static_assert!(KEVENT_RECV_DONE == KEVENT_SEND_DONE);

struct Progress {
    owner: Owner,
    /// `poll::IN` or `poll::OUT`.
    wanted: u32,
    /// It has a result to deliver, or is getting one.
    done: SetUnder<Table, bool>,
    /// The bytes moved or a negative errno, and what was lost.
    result: Under<Table, i64>,
    lost: Under<Table, u32>,
}

/// It has a buffer for as long as it is enabled.
type Transfer = Node<Progress, Hook<WeakSocket>>;

fn check(record: &Record, wanted: u32) -> Result {
    let len = record.ext[1];
    let needs_bytes = wanted == poll::IN && !record.has(KEVENT_REQ_DISABLED);
    check_allowed()?;
    if len > i32::MAX as u64 || (len == 0 && needs_bytes) {
        return Err(EINVAL);
    }
    Ok(())
}

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    let sends = request.record.kind == KEVENT_SEND;
    let wanted = if sends { poll::OUT } else { poll::IN };
    Socket::of(file).ok_or(ENOTSOCK)?;
    check(request.record, wanted)?;
    let hook = Hook::new(socket_to_watch(file)?);
    let progress = Progress {
        owner: Owner::current()?,
        wanted,
        done: SetUnder::new(false),
        result: Under::new(0),
        lost: Under::new(0),
    };
    request.install(Traits::Tied, (progress, hook), |new| {
        let transfer = new.attach();
        publish_hook();
        Ok(transfer.ready_bits(file))
    })
}

impl Transfer {
    /// A SEND is tried instead, when its change can no longer fail.
    fn ready_bits(&self, file: &File) -> u32 {
        let waits = self.wanted == poll::IN && self.watch().is_enabled();
        u32::from(waits && is_ready(file, poll::IN)) * KEVENT_RECV_DONE
    }

    #[inline(always)]
    fn with_socket<R>(&self, use_it: impl FnOnce(Socket<'_>) -> R) -> Option<R> {
        self.binding().with(self.watch().id() as u32, use_it)
    }

    /// Says whether it has a result now.
    #[inline(always)]
    fn attempt(&self, table: &Table, socket: Socket<'_>) -> bool {
        let [buffer, len] = self.watch().ext();
        let (buffer, len) = (UserAddr::new(buffer), len as usize);
        self.done.set(table, true);
        let moved = match self.wanted {
            poll::IN => {
                receive(socket, buffer, len).map(|got| got.map(|got| (got.bytes, got.lost)))
            }
            _ => send(socket, buffer, len).map(|sent| sent.map(|bytes| (bytes, 0))),
        };
        let (result, lost) = match moved {
            Ok(Some((bytes, lost))) => (bytes.into(), lost),
            Err(error) => (error.to_errno().into(), 0),
            Ok(None) => {
                self.done.set(table, false);
                return false;
            }
        };
        self.result.set(table, result);
        self.lost.set(table, lost);
        true
    }
}

impl Wake for Transfer {
    fn wake(&self, key: u32) {
        notify(self.watch(), key, self.wanted);
    }
}

impl Source for Transfer {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.owner.check()?;
        check(record, self.wanted)?;
        self.release(table)?;
        if self.binding().is_closed() {
            return Err(ENOENT);
        }
        self.watch().configure(table, record)?;
        if self.wanted != poll::IN {
            return Ok(0);
        }
        Ok(self
            .with_socket(|socket| self.ready_bits(socket.file()))
            .unwrap_or(0))
    }

    fn start_work(&self, table: &Table) -> Option<[u32; 2]> {
        let watch = self.watch();
        if self.wanted == poll::IN
            || !watch.is_enabled()
            || !self.with_socket(|socket| self.attempt(table, socket))?
        {
            return None;
        }
        let sent = self.result.get(table);
        if sent > 0 && sent as u64 == watch.ext()[1] && watch.has(KEVENT_REQ_SEND_QUIET) {
            watch.spend();
            self.done.set(table, false);
            return Some([KEVENT_SEND_DONE, sent as u32]);
        }
        watch.raise(Relay::NOW);
        Some([KEVENT_SEND_DONE, 0])
    }

    fn peek(&self, _depth: u32) -> Peeked {
        let ready = self
            .binding()
            .file()
            .is_some_and(|file| is_ready(&file, self.wanted));
        Peeked::one_if(ready || self.done.get())
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        if !self.done.get() {
            let done = self.with_socket(|socket| {
                let due = self.wanted == poll::IN || is_ready(socket.file(), poll::OUT);
                due && self.attempt(table, socket)
            });
            match done {
                Some(true) => {}
                Some(false) => return found_nothing(),
                None => {
                    self.watch().retire();
                    return Taken::Stale;
                }
            }
        }
        event.event = KEVENT_RECV_DONE;
        let result = self.result.get(table);
        match u32::try_from(result) {
            Ok(moved) => event.ret_data = [moved, self.lost.get(table)],
            Err(_) => event.set_broken(result.unsigned_abs() as u32),
        }
        Taken::Event(After::Disable)
    }

    fn commit(&self, table: &Table) {
        self.done.set(table, false);
    }

    fn is_closed(&self) -> bool {
        self.binding().is_closed() && !self.done.get()
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.binding().is(file)
    }

    fn suits(&self, task: &Task) -> bool {
        self.owner.is(task)
    }

    fn release(&self, _table: &Table) -> Result {
        (!self.done.get()).then_some(()).ok_or(EBUSY)
    }
}
