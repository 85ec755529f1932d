// SPDX-License-Identifier: GPL-2.0

//! A watch that hears of its file through an anchor.

use super::{
    interest::{fill_in_from, Interest},
    subscribers::{self, Subscription},
    turns::{Turns, PLAIN},
};
use crate::{
    abi::*,
    queue::{Added, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    source::bytes,
    sys::{
        anchor::Listener,
        cell::{SetUnder, Under, Unguarded},
        file::File,
        roster::Member,
        wait::poll,
    },
};
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
use kernel::prelude::*;

pub(crate) struct Shared {
    pub(super) interest: Interest,
    pub(super) takes_turns: SetUnder<Turns, bool>,
    /// It was given a turn that no delivery has looked at yet.
    turn: Unguarded<bool>,
    /// Bits that a poll has taken from the file, and that no event has taken yet.
    latched: AtomicU32,
    /// Those of the last event.
    taken: Under<Table, u32>,
}

pub(super) type Subscriber = Node<Shared, Member<Subscription>>;

pub(super) fn watch(request: &Request<'_>, file: &File) -> Result<Added> {
    install(request, file, 0)
}

fn install(request: &Request<'_>, file: &File, latched: u32) -> Result<Added> {
    let shared = Shared {
        interest: Interest::new(request.record),
        takes_turns: SetUnder::new(false),
        turn: Unguarded::new(false),
        latched: AtomicU32::new(latched),
        taken: Under::new(0),
    };
    let member = Member::new(subscribers::subscribe(file)?);
    request.install(Traits::Plain, (shared, member), |new| {
        let (node, anchor) = (new.node(), new.node().anchor());
        new.join(|all| {
            anchor.count.set(all, anchor.count.get() + 1);
            Ok(PLAIN)
        })?;
        if request.record.has(KEVENT_REQ_WAKEUP_ONE) {
            anchor.all.with(|all| all.set_takes_turns(node, true))?;
        }
        let polled = node.latch(anchor.hook_and_poll(file, node.interest.key())?);
        Ok(node.start_over(node.interest.reported(node.watch(), file, polled)))
    })
}

impl Subscriber {
    fn anchor(&self) -> &Subscription {
        self.binding()
    }

    pub(super) fn give_turn(&self, key: u32, relay: Relay) {
        self.turn.set(true);
        self.interest.notify(self.watch(), key, relay);
    }

    /// Keeps what a poll has consumed, for each watch of the file, until that delivers it. Adds
    /// what this one has kept.
    fn latch(&self, polled: u32) -> u32 {
        let consumed = polled & self.anchor().consumed_bits;
        if consumed != 0 {
            self.anchor().each(|node| {
                node.latched.fetch_or(consumed, SeqCst);
            });
        }
        polled | self.latched.load(SeqCst)
    }

    /// Ends an ADD or a MODIFY that found `bits` ready.
    fn start_over(&self, bits: u32) -> u32 {
        if bits != 0 {
            self.turn.set(true);
        }
        self.inherit();
        bits
    }

    fn inherit(&self) -> bool {
        let supply = |class| self.watch().supply(class, self.anchor().relay);
        self.anchor().class().is_some_and(supply)
    }

    /// The bits to report of those `polled`: none if it has no turn and another answers for them.
    fn share_of(&self, file: &File, polled: u32, turn: bool) -> u32 {
        let ready = self.interest.reported(self.watch(), file, polled);
        if turn || !self.takes_turns.get() || ready & self.anchor().consumed_bits != 0 {
            return ready;
        }
        let accept = u32::from(ready & KEVENT_SOCKET_ACCEPT != 0) * poll::IN;
        let bits = ready & poll::READINESS | accept;
        match self
            .anchor()
            .all
            .with(|all| all.is_claimed_from(self, bits))
        {
            true => 0,
            false => ready,
        }
    }

    /// Lends the file, or ends all its watches if it has closed.
    fn with_file<R>(&self, use_it: impl FnOnce(&File) -> R) -> Option<R> {
        let anchor = self.anchor();
        let result = anchor.file().map(|file| anchor.as_poller(|| use_it(&file)));
        if result.is_none() {
            anchor.closed();
        }
        result
    }

    fn modify_open(&self, table: &Table, file: &File, record: &Record) -> Result<u32> {
        let (anchor, watch) = (self.anchor(), self.watch());
        let (took, takes) = (self.takes_turns.get(), record.has(KEVENT_REQ_WAKEUP_ONE));
        // What can fail comes first.
        if record.event & !watch.event() != 0 {
            self.latch(anchor.hook_and_poll(file, record.event | poll::ERR | poll::HUP)?);
        }
        if took != takes {
            anchor.all.with(|all| all.set_takes_turns(self, takes))?;
        }
        let (before, was_pending) = (self.interest.mask(), watch.is_pending());
        self.interest.reconfigure(table, watch, record)?;
        if took {
            // A turn can have been given up to now, so it is read under the lock.
            anchor.all.with(|all| {
                let held = u32::from(was_pending || self.turn.get()) * before;
                let kept = u32::from(watch.is_enabled()) * self.interest.mask();
                self.turn.set(false);
                all.pass_on(self, held & !kept, anchor.relay);
            });
        } else if self.interest.mask() != before {
            // Not every waker has a barrier. One that missed the new interest has left this lock,
            // so the poll sees what it was about.
            anchor.all.with(|_| ());
        }
        let polled = self.latch(file.poll(self.interest.key()));
        Ok(self.start_over(self.interest.reported(watch, file, polled)))
    }

    fn peek_open(&self, file: &File) -> bool {
        let before = self.latched.load(SeqCst);
        let polled = self.latch(file.poll(self.interest.key()));
        if polled & self.anchor().consumed_bits & !before != 0 {
            // A delivery may just have missed it, and be about to let the watch rest.
            self.watch().raise(self.anchor().relay);
        }
        self.share_of(file, polled, self.turn.get()) != 0
    }

    fn take_open(&self, table: &Table, file: &File, event: &mut Record) -> Taken {
        let turn = self.turn.get();
        self.turn.set(false);
        let mut polled = file.poll(self.interest.key());
        if self.anchor().consumed_bits != 0 {
            self.latch(polled);
            self.taken.set(table, self.latched.swap(0, SeqCst));
            polled |= self.taken.get(table);
        }
        if event.kind != KEVENT_BYTES {
            fill_in_from(file, self.share_of(file, polled, turn), event)
        } else if turn || !self.takes_turns.get() || self.share_of(file, polled, turn) != 0 {
            bytes::take(self.watch(), file, polled, event)
        } else {
            Taken::Stale
        }
    }
}

impl Source for Subscriber {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        if record.has(KEVENT_REQ_POLL_EPOLL) && self.takes_turns.get() {
            return Err(EINVAL);
        }
        self.with_file(|file| self.modify_open(table, file, record))
            .unwrap_or(Err(ENOENT))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        let anchor = self.anchor();
        if !anchor.is_epoll {
            Peeked::one_if(self.with_file(|file| self.peek_open(file)) == Some(true))
        } else if anchor.is_polled_by_caller() {
            Peeked::Foreign
        } else {
            // An epoll must not be polled under `scan`.
            Peeked::one_if(!anchor.is_closed())
        }
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        if self.inherit() {
            return Taken::Again;
        }
        self.with_file(|file| self.take_open(table, file, event))
            .unwrap_or(Taken::Stale)
    }

    fn put_back(&self, table: &Table) {
        self.turn.set(true);
        self.latched.fetch_or(self.taken.get(table), SeqCst);
    }

    fn stop(&self, _table: &Table, was_pending: bool) {
        let anchor = self.anchor();
        anchor.all.with(|all| {
            anchor.count.set(all, anchor.count.get() - 1);
            if self.takes_turns.get() {
                // Leaving the takers cannot fail.
                let _ = all.set_takes_turns(self, false);
                let held = u32::from(was_pending || self.turn.get()) * self.interest.mask();
                all.pass_on(self, held, anchor.relay);
            }
        });
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        let copy = |file: &File| install(request, file, self.latched.load(SeqCst));
        self.with_file(copy).transpose()
    }

    fn is_closed(&self) -> bool {
        self.anchor().is_closed()
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.anchor().is_on(file)
    }
}
