// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_USER`.

use super::{After, Kind, Maker, Peeked, Source, Taken};
use crate::{
    abi::*,
    queue::{Added, Node, Relay, Request, Traits},
    sys::cell::Once,
};
use kernel::prelude::*;

pub(super) const KIND: Kind = Kind {
    events: u32::MAX,
    flags: 0,
    maker: Maker::Named(|request| install(request, User::default())),
};

/// The posts since the last event. Written under `table`.
#[derive(Default)]
struct User {
    posted: Once<bool>,
    bits: Once<u32>,
    word: Once<u64>,
}

fn install(request: &Request<'_>, user: User) -> Result<Added> {
    request.install(Traits::Plain, user, |node| Ok(node.ready_bits()))
}

impl Node<User> {
    fn ready_bits(&self) -> u32 {
        // A post without bits is an event too, but the queue would not know.
        if self.posted.get() && self.bits.get() == 0 {
            self.watch.raise(Relay::NOW);
        }
        self.bits.get()
    }
}

impl Source for Node<User> {
    fn modify(&self, record: &Record) -> Result<u32> {
        self.watch.configure(record)?;
        Ok(self.ready_bits())
    }

    fn post(&self, record: &Record) -> Result {
        let word = record.ext[0];
        let payload = || (record.event, [word as u32, (word >> 32) as u32]);
        self.watch.publish(payload, || {
            self.bits.set(self.bits.get() | record.event);
            self.word.set(word);
            self.posted.set(true);
        });
        Ok(())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.posted.get())
    }

    fn take(&self, event: &mut Record) -> Taken {
        if !self.posted.get() {
            return Taken::Stale;
        }
        event.event = self.bits.get();
        event.set_word(self.word.get());
        Taken::Event(After::Rest)
    }

    fn commit(&self) {
        self.posted.set(false);
        self.bits.set(0);
    }

    fn stop(&self, _was_pending: bool) {}

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        let user = User {
            posted: Once::new(self.posted.get()),
            bits: Once::new(self.bits.get()),
            word: Once::new(self.word.get()),
        };
        install(request, user).map(Some)
    }
}
