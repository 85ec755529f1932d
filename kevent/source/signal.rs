// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_SIGNAL`.
//!
//! A wake-up says neither which signal nor which thread it is for. So any thread of the process is
//! woken to look, and if the signal proves to be another's, the watch is left for that thread.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        cell::{SetUnder, Under, Unguarded},
        pid::{Pid, Scope},
        signal::{Arrivals, Siglock, Signal},
        task::Task,
        wait::{poll, Hook, Wake},
    },
};
use kernel::{bindings, prelude::*};

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_SIGNAL_FIRED,
    flags: 0,
    maker: Maker::Numbered(add),
};

struct Signals {
    signal: Signal,
    owner: Pid,
    /// What is pending is for particular threads. It is written under the owner's `siglock`.
    directed: Unguarded<bool>,
    /// `held` is a signal that has been consumed but not delivered.
    holding: SetUnder<Table, bool>,
    held: [Under<Table, u64>; 3],
}

type Catcher = Node<Signals, Hook<Arrivals>>;

fn add(request: &Request<'_>, number: u32) -> Result<Added> {
    let signals = Signals {
        signal: Signal::new(number)?,
        owner: Pid::current(Scope::Process),
        directed: Unguarded::new(false),
        holding: SetUnder::new(false),
        held: [0; 3].map(Under::new),
    };
    let hook = Hook::new(Arrivals::new()?);
    request.install(Traits::Tied, (signals, hook), |new| {
        Ok(new.attach().ready_bits())
    })
}

impl Catcher {
    /// For a thread of the owner.
    fn look(&self, lock: &Siglock) -> Peeked {
        if self.holding.get() {
            Peeked::Ready(1)
        } else if lock.is_forced(self.signal) {
            Peeked::Stale
        } else if self.signal.is_pending_for(Task::current()) {
            Peeked::Ready(1)
        } else if lock.is_pending_for_a_thread(self.signal) {
            Peeked::Foreign
        } else {
            Peeked::Stale
        }
    }

    fn ready_bits(&self) -> u32 {
        let is_owner = self.owner.is_of(Task::current(), Scope::Process);
        match is_owner.then(|| self.peek(0)) {
            Some(Peeked::Ready(_)) => return KEVENT_SIGNAL_FIRED,
            Some(Peeked::Stale) => {}
            Some(Peeked::Foreign) | None => self.watch().raise(Relay::NOW),
        }
        0
    }

    /// Keeps the fields of `siginfo` that this signal has.
    fn hold(&self, table: &Table, info: kevent_siginfo) {
        let from_child = self.signal.number() == bindings::SIGCHLD
            && (1..bindings::SI_KERNEL as i32).contains(&info.code);
        let (has_sender, value) = match info.code {
            _ if from_child => (true, i64::from(info.status) as u64),
            bindings::SI_TIMER => (false, info.value),
            bindings::SI_SIGIO | 1.. => (false, 0),
            0 => (true, 0),
            _ => (true, info.value),
        };
        let sender = u64::from(info.uid) << 32 | u64::from(info.pid);
        let words = [
            if has_sender { sender } else { 0 },
            i64::from(info.code) as u64,
            value,
        ];
        self.held
            .iter()
            .zip(words)
            .for_each(|(held, word)| held.set(table, word));
        self.holding.set(table, true);
    }
}

impl Wake for Catcher {
    fn wake(&self, key: u32) {
        if key & poll::FREE != 0 {
            return self.watch().retire();
        }
        self.directed.set(false);
        self.watch().raise(Relay::LATER);
    }
}

impl Source for Catcher {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        Ok(self.ready_bits())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Siglock::with(|lock| self.look(lock))
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        Siglock::with(|lock| {
            match self.look(lock) {
                Peeked::Stale => return Taken::Stale,
                Peeked::Foreign => {
                    self.directed.set(true);
                    return Taken::Foreign;
                }
                Peeked::Ready(_) if self.holding.get() => {}
                Peeked::Ready(_) => match lock.dequeue(self.signal) {
                    Some(info) => self.hold(table, info),
                    // It came from a timer that has been deleted. Look again.
                    None => return Taken::Again,
                },
            }
            event.event = KEVENT_SIGNAL_FIRED;
            event.set_word(self.held[0].get(table));
            event.ext = [self.held[1].get(table), self.held[2].get(table)];
            let more = self.signal.is_pending_for(Task::current())
                || lock.is_pending_for_a_thread(self.signal);
            self.directed.set(false);
            Taken::Event(if more { After::More } else { After::Rest })
        })
    }

    fn commit(&self, table: &Table) {
        self.holding.set(table, false);
    }

    fn suits(&self, task: &Task) -> bool {
        self.owner.is_of(task, Scope::Process)
            && (!self.directed.get() || self.signal.is_pending_for(task))
    }
}
