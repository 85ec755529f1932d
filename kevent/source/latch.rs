// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_LATCH`: a user event that stays set. Its events carry the watch's own bits.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::cell::SetUnder,
};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: u32::MAX,
    flags: KEVENT_REQ_LATCH_SET | KEVENT_REQ_LATCH_RESET,
    maker: Maker::Named(|request| install(request, request.record.has(KEVENT_REQ_LATCH_SET))),
};

struct Latch {
    set: SetUnder<Table, bool>,
}

fn install(request: &Request<'_>, set: bool) -> Result<Added> {
    let set = SetUnder::new(set);
    request.install(Traits::Plain, (Latch { set }, ()), |new| {
        Ok(new.node().ready_bits())
    })
}

impl Node<Latch> {
    fn ready_bits(&self) -> u32 {
        let bits = self.watch().event();
        // An event without bits is one too, but the queue would not know.
        if self.set.get() && bits == 0 {
            self.watch().raise(Relay::NOW);
        }
        u32::from(self.set.get()) * bits
    }
}

impl Source for Node<Latch> {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        if record.has(KEVENT_REQ_LATCH_SET | KEVENT_REQ_LATCH_RESET) {
            self.set.set(table, record.has(KEVENT_REQ_LATCH_SET));
        }
        Ok(self.ready_bits())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.set.get())
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        event.event = self.watch().event();
        match (self.set.get(), self.watch().has(KEVENT_REQ_ET)) {
            (false, _) => Taken::Stale,
            (true, false) => Taken::Event(After::Recheck),
            (true, true) => Taken::Event(After::Rest),
        }
    }

    fn commit(&self, table: &Table) {
        self.set.set(table, false);
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        install(request, self.set.get()).map(Some)
    }
}
