// SPDX-License-Identifier: GPL-2.0

//! A watch that hears of its file through an anchor.

use super::{anchor::AnchorRef, fill_in_from, Interest};
use crate::{
    abi::*,
    queue::{Added, Node, Relay, Request, Traits},
    source::{Peeked, Source, Taken},
    sys::{
        cell::Once,
        file::File,
        list::{Link, Linked},
        wait::poll,
    },
};
use kernel::prelude::*;

/// It is among its anchor's subscribers from its start to [`Source::stop`].
pub(super) struct Shared {
    anchor: AnchorRef,
    link: Link<Node<Shared>>,
    pub(super) interest: Interest,
    pub(super) takes_turns: Once<bool>,
    /// It was given a turn that no delivery has looked at yet.
    turn: Once<bool>,
}

// SAFETY: Always the same field.
unsafe impl Linked for Node<Shared> {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

pub(super) fn watch(request: &Request<'_>, file: &File) -> Result<Added> {
    subscribe(request, file, AnchorRef::new(file)?)
}

fn subscribe(request: &Request<'_>, file: &File, anchor: AnchorRef) -> Result<Added> {
    let shared = Shared {
        anchor,
        link: Link::default(),
        interest: Interest::new(request.record),
        takes_turns: Once::new(false),
        turn: Once::new(false),
    };
    request.install(Traits::Plain, shared, |node| {
        node.anchor.subscribers.with(|all| {
            // SAFETY: The node is new, and stays put until `stop` has removed it.
            unsafe {
                all.add(node);
                all.set_takes_turns(node, request.record.has(KEVENT_REQ_WAKEUP_ONE))
            }
        })?;
        let polled = node.anchor.hook_and_poll(file, node.interest.key())?;
        Ok(node.start_over(node.interest.reported(&node.watch, file, polled)))
    })
}

impl Node<Shared> {
    pub(super) fn give_turn(&self, key: u32, relay: Relay) {
        self.turn.set(true);
        self.interest.notify(&self.watch, key, relay);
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
        self.anchor
            .class()
            .is_some_and(|class| self.watch.supply(class, self.anchor.relay))
    }

    /// The ready bits, unless the watch has no turn and another answers for them all.
    fn look(&self, file: &File, turn: bool) -> u32 {
        let ready = self.interest.ready_bits(&self.watch, file);
        if turn || !self.takes_turns.get() {
            return ready;
        }
        let accept = if ready & KEVENT_SOCKET_ACCEPT != 0 {
            poll::IN
        } else {
            0
        };
        let bits = ready & poll::READINESS | accept;
        if self
            .anchor
            .subscribers
            .with(|all| all.is_claimed_from(self, bits))
        {
            return 0;
        }
        ready
    }

    /// Lends the file, or ends all its watches if it has closed.
    fn with_file<R>(&self, use_it: impl FnOnce(&File) -> R) -> Option<R> {
        let result = self.anchor.with_file(use_it);
        if result.is_none() {
            self.anchor.subscribers.with(|all| all.retire());
        }
        result
    }

    fn modify_open(&self, file: &File, record: &Record) -> Result<u32> {
        let subscribers = &self.anchor.subscribers;
        let (took, takes) = (self.takes_turns.get(), record.has(KEVENT_REQ_WAKEUP_ONE));
        // What can fail comes first.
        if record.event & !self.watch.event() != 0 {
            self.anchor
                .hook_and_poll(file, record.event | poll::ERR | poll::HUP)?;
        }
        if took != takes {
            // SAFETY: It has been a subscriber since it started.
            subscribers.with(|all| unsafe { all.set_takes_turns(self, takes) })?;
        }
        let (before, was_pending) = (self.interest.mask(), self.watch.is_pending());
        self.interest.reconfigure(&self.watch, record)?;
        if took {
            // A turn can have been given up to now, so it is read under the lock.
            subscribers.with(|all| {
                let held = if was_pending || self.turn.get() {
                    before
                } else {
                    0
                };
                let kept = if self.watch.is_enabled() {
                    self.interest.mask()
                } else {
                    0
                };
                self.turn.set(false);
                all.pass_on(self, held & !kept, self.anchor.relay);
            });
        }
        Ok(self.start_over(self.interest.ready_bits(&self.watch, file)))
    }
}

impl Source for Node<Shared> {
    fn modify(&self, record: &Record) -> Result<u32> {
        if record.has(KEVENT_REQ_POLL_EPOLL) && self.takes_turns.get() {
            return Err(EINVAL);
        }
        self.with_file(|file| self.modify_open(file, record))
            .unwrap_or(Err(ENOENT))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        if !self.anchor.is_epoll() {
            let bits = self.with_file(|file| self.look(file, self.turn.get()));
            Peeked::one_if(bits.is_some_and(|bits| bits != 0))
        } else if self.anchor.is_polled_by_caller() {
            Peeked::Unknown
        } else {
            // An epoll must not be polled under `scan`.
            Peeked::one_if(!self.anchor.is_closed())
        }
    }

    fn take(&self, event: &mut Record) -> Taken {
        if self.inherit() {
            return Taken::Moved;
        }
        let turn = self.turn.get();
        self.turn.set(false);
        let take = |file: &File| fill_in_from(file, self.look(file, turn), event);
        self.with_file(take).unwrap_or(Taken::Stale)
    }

    fn put_back(&self) {
        self.turn.set(true);
    }

    fn stop(&self, was_pending: bool) {
        self.anchor.subscribers.with(|all| {
            let holds = self.takes_turns.get() && (was_pending || self.turn.get());
            // SAFETY: It has been a subscriber since it started.
            unsafe { all.remove(self) };
            all.pass_on(
                self,
                if holds { self.interest.mask() } else { 0 },
                self.anchor.relay,
            );
        });
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        // A second anchor on a held file would take the first one's reference for a user's.
        let copy = |file: &File| subscribe(request, file, self.anchor.clone());
        self.anchor.with_file(copy).transpose()
    }

    fn is_closed(&self) -> bool {
        self.anchor.is_closed()
    }

    fn is_on(&self, file: &File) -> bool {
        self.anchor.is_on(file)
    }
}
