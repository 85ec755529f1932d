// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_USER`.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{
        Added, After, Locked, Node, Peeked, Posted, Relay, Request, Source, State, Table, Taken,
        Traits,
    },
    sys::cell::{SetUnder, Under},
};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: u32::MAX,
    flags: 0,
    maker: Maker::Named(|request| install(request, 0, 0)),
};

/// Beside the bits of some posts, says that there have been any.
const POSTED: u64 = 1 << 32;

struct User {
    /// The posts since the last `take`, and the word of the latest of all.
    posts: Under<State, u64>,
    word: Under<State, u64>,
    /// Those that are on their way to the user.
    taken: SetUnder<Table, u64>,
}

fn install(request: &Request<'_>, posts: u64, word: u64) -> Result<Added> {
    let user = User {
        posts: Under::new(posts),
        word: Under::new(word),
        taken: SetUnder::new(0),
    };
    request.install(Traits::Plain, (user, ()), |new| {
        Ok(new.node().ready_bits(posts))
    })
}

impl Node<User> {
    /// The posts that have not been delivered, and their word.
    fn undelivered(&self) -> (u64, u64) {
        let queue = self.watch().queue();
        queue.lock(|state| {
            (
                self.posts.get(state) | self.taken.get(),
                self.word.get(state),
            )
        })
    }

    fn ready_bits(&self, posts: u64) -> u32 {
        // A post without bits is an event too, but the queue would not know.
        if posts == POSTED {
            self.watch().raise(Relay::NOW);
        }
        posts as u32
    }
}

impl Source for Node<User> {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        Ok(self.ready_bits(self.undelivered().0))
    }

    fn post(&self, locked: &mut Locked<'_>, record: &Record) -> Posted {
        if self.taken.get() != 0 && self.watch().has(KEVENT_REQ_ONESHOT) {
            return Posted::Wait;
        }
        let word = record.ext[0];
        let payload = || (record.event, [word as u32, (word >> 32) as u32]);
        // It must not overtake earlier ones, which a MODIFY may be about to raise.
        let payload = (self.posts.get(locked) == 0).then_some(payload);
        Posted::Done(locked.publish(self.watch(), payload, |state| {
            let posts = self.posts.get(state) | POSTED | u64::from(record.event);
            self.posts.set(state, posts);
            self.word.set(state, word);
        }))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.undelivered().0 != 0)
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        table.registry().lock(|state| {
            self.taken.set(table, self.posts.get(state));
            self.posts.set(state, 0);
            event.set_word(self.word.get(state));
        });
        event.event = self.taken.get() as u32;
        match self.taken.get() {
            0 => Taken::Stale,
            _ => Taken::Event(After::Rest),
        }
    }

    fn commit(&self, table: &Table) {
        // A one-shot watch is about to end, and must accept no post before it has.
        if !self.watch().has(KEVENT_REQ_ONESHOT) {
            self.taken.set(table, 0);
        }
    }

    fn put_back(&self, table: &Table) {
        table.registry().lock(|state| {
            self.posts
                .set(state, self.posts.get(state) | self.taken.get());
            self.taken.set(table, 0);
        });
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        let (posts, word) = self.undelivered();
        install(request, posts, word).map(Some)
    }
}
