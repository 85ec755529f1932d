// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_SIGNAL_COUNT`: counts the attempts to send a signal, and leaves the signals alone.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        cell::Under,
        pid::{Pid, Scope},
        tap::Tap,
        wait::{Hook, Wake},
        witness::Witness,
    },
};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_SIGNAL_FIRED,
    flags: 0,
    maker: Maker::Numbered(add),
};

struct Count {
    /// The queue can outlast an `exec`, in the hands of another process.
    witness: Witness,
    /// The signals that have not been delivered, and those of them in the last event.
    sent: AtomicU64,
    taken: Under<Table, u64>,
}

type Counter = Node<Count, Hook<KBox<Tap>>>;

fn add(request: &Request<'_>, number: u32) -> Result<Added> {
    let tap = Tap::signal(&Pid::current(Scope::Process), number)?;
    let count = Count {
        witness: Witness::caller(tap.process()),
        sent: AtomicU64::new(0),
        taken: Under::new(0),
    };
    request.install(Traits::Plain, (count, Hook::new(tap)), |new| {
        Ok(new.attach().ready_bits())
    })
}

impl Counter {
    fn ready_bits(&self) -> u32 {
        u32::from(self.sent.load(SeqCst) != 0) * KEVENT_SIGNAL_FIRED
    }
}

impl Wake for Counter {
    fn wake(&self, _key: u32) {
        if self.witness.may_inspect(self.binding().process()) {
            self.sent.fetch_add(1, SeqCst);
            self.watch().raise(Relay::LATER);
        }
    }
}

impl Source for Counter {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        Ok(self.ready_bits())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.ready_bits() != 0)
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        let sent = self.sent.load(SeqCst);
        if sent == 0 {
            return Taken::Stale;
        }
        self.taken.set(table, sent);
        event.event = KEVENT_SIGNAL_FIRED;
        event.set_word(sent);
        Taken::Event(After::Rest)
    }

    fn commit(&self, table: &Table) {
        self.sent.fetch_sub(self.taken.get(table), SeqCst);
    }
}
