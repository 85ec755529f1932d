// SPDX-License-Identifier: GPL-2.0

//! A watch that hears of its file through an anchor, and the turns of `KEVENT_REQ_WAKEUP_ONE`.

use super::{
    anchor::AnchorRef, fill_in, interest, notify, poll_key, ready_bits, reconfigure, reported,
};
use crate::{
    abi::*,
    queue::{Added, Class, Node, Relay, Request, Traits},
    source::{Peeked, Source, Taken},
    sys::{
        cell::Once,
        file::File,
        list::{Link, Linked, List},
        wait::poll,
    },
};
use core::ptr::NonNull;
use kernel::prelude::*;

/// It is among its anchor's subscribers from its start to [`Source::stop`].
struct Shared {
    anchor: AnchorRef,
    link: Link<Node<Shared>>,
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
    let shared = Shared {
        anchor: AnchorRef::new(file)?,
        link: Link::default(),
        turn: Once::new(false),
    };
    request.install(Traits::Plain, shared, |node| {
        node.anchor.subscribers.with(|all| {
            // SAFETY: The node is new, and stays put until `stop` has removed it.
            unsafe { all.list.push_back(node) }
        });
        let polled = node.anchor.hook_and_poll(file, poll_key(&node.watch))?;
        Ok(node.start_over(reported(&node.watch, file, polled)))
    })
}

/// The watches of one anchor. Whoever has had a turn goes to the back.
pub(super) struct Subscribers {
    list: List<Node<Shared>>,
    /// The address of the level watch that answers for `claimed` while those bits stay ready.
    claimant: usize,
    claimed: u32,
}

impl Subscribers {
    pub(super) fn new() -> Self {
        Self {
            list: List::new(),
            claimant: 0,
            claimed: 0,
        }
    }

    pub(super) fn retire(&self) {
        self.list.iter().for_each(|node| node.watch.retire());
    }

    pub(super) fn wake(&mut self, key: u32, class: Option<Class>, relay: Relay) {
        let for_all = key & poll::READINESS == 0 || key & (poll::ERR | poll::HUP) != 0;
        let mut by_turns = false;
        for node in self.list.iter() {
            if let Some(class) = class {
                node.watch.supply(class, relay);
            }
            if for_all || !node.watch.has(KEVENT_REQ_WAKEUP_ONE) {
                node.turn.set(true);
                notify(&node.watch, key, relay);
            } else {
                by_turns = true;
            }
        }
        if by_turns {
            self.give_turns(key & poll::READINESS, key, relay);
        }
    }

    /// Readies one wake-one watch for each of `bits`, telling it `key`.
    fn give_turns(&mut self, mut bits: u32, key: u32, relay: Relay) {
        while let Some((chosen, asleep)) = self.choose(bits) {
            // SAFETY: It is in the list, and only leaves it under the lock that the caller holds.
            let node = unsafe {
                self.list.move_to_back(chosen.as_ref());
                chosen.as_ref()
            };
            let as_epoll = node.watch.has(KEVENT_REQ_POLL_EPOLL);
            let claims = asleep && node.watch.is_level() && !as_epoll;
            self.claimant = node.watch.address();
            self.claimed = if claims { interest(&node.watch) } else { 0 };
            node.turn.set(true);
            notify(&node.watch, key, relay);
            if as_epoll && !asleep {
                // epoll does not stop before it has woken somebody.
                let others = self
                    .candidates(bits)
                    .filter(|other| other.watch.address() != self.claimant);
                others
                    .filter(|other| other.watch.has(KEVENT_REQ_POLL_EPOLL))
                    .for_each(|other| notify(&other.watch, key, relay));
            }
            bits &= !with_synonyms(interest(&node.watch));
        }
    }

    fn candidates(&self, bits: u32) -> impl Iterator<Item = &Node<Shared>> {
        self.list.iter().filter(move |node| {
            let watch = &node.watch;
            watch.has(KEVENT_REQ_WAKEUP_ONE) && watch.is_enabled() && interest(watch) & bits != 0
        })
    }

    /// Whose turn it is, and whether a thread is asleep on its queue.
    fn choose(&self, bits: u32) -> Option<(NonNull<Node<Shared>>, bool)> {
        let asleep = self
            .candidates(bits)
            .find(|node| node.watch.queue().has_sleeper());
        let chosen = asleep
            .or_else(|| self.candidates(bits).find(|node| !node.watch.is_pending()))
            .or_else(|| self.candidates(bits).next())?;
        Some((chosen.into(), asleep.is_some()))
    }

    /// Ends any claim of `node`, and gives another watch the turn that it held for `bits`.
    fn pass_on(&mut self, node: &Node<Shared>, bits: u32) {
        if self.claimant == node.watch.address() {
            self.claimed = 0;
        }
        self.give_turns(bits & !(poll::ERR | poll::HUP), 0, node.anchor.relay);
    }
}

fn with_synonyms(bits: u32) -> u32 {
    let both = |pair: u32| if bits & pair != 0 { pair } else { 0 };
    bits | both(poll::READ) | both(poll::WRITE)
}

impl Node<Shared> {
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

    /// The bits for which the watch holds a turn.
    fn held(&self, pending: bool) -> u32 {
        let holds = self.watch.has(KEVENT_REQ_WAKEUP_ONE) && (pending || self.turn.get());
        if holds {
            interest(&self.watch)
        } else {
            0
        }
    }

    /// The ready bits, unless the watch has no turn and another answers for them all.
    fn look(&self, file: &File, turn: bool) -> u32 {
        let polled = ready_bits(&self.watch, file);
        if turn || !self.watch.has(KEVENT_REQ_WAKEUP_ONE) {
            return polled;
        }
        let bits = if polled & KEVENT_SOCKET_ACCEPT != 0 {
            polled | poll::IN
        } else {
            polled
        };
        let yields = self.anchor.subscribers.with(|all| {
            all.claimant != self.watch.address() && bits & poll::READINESS & !all.claimed == 0
        });
        if yields {
            0
        } else {
            polled
        }
    }

    /// Lends the file, or ends all its watches if it has closed.
    fn with_file<R>(&self, use_it: impl FnOnce(&File) -> R) -> Option<R> {
        let result = self.anchor.with_file(use_it);
        if result.is_none() {
            self.anchor.subscribers.with(|all| all.retire());
        }
        result
    }
}

impl Source for Node<Shared> {
    fn modify(&self, record: &Record) -> Result<u32> {
        if record.has(KEVENT_REQ_POLL_EPOLL) && self.watch.has(KEVENT_REQ_WAKEUP_ONE) {
            return Err(EINVAL);
        }
        let modify = |file: &File| {
            // Hooking is what can fail, so it comes first, and only if new bits may need it.
            if record.event & !self.watch.event() != 0 {
                self.anchor
                    .hook_and_poll(file, record.event | poll::ERR | poll::HUP)?;
            }
            let held = self.held(self.watch.is_pending());
            reconfigure(&self.watch, record)?;
            let kept = if self.watch.is_enabled() {
                interest(&self.watch)
            } else {
                0
            };
            self.anchor
                .subscribers
                .with(|all| all.pass_on(self, held & !kept));
            self.turn.set(false);
            Ok(self.start_over(ready_bits(&self.watch, file)))
        };
        self.with_file(modify).unwrap_or(Err(ENOENT))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        if !self.anchor.is_epoll {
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
        let take = |file: &File| fill_in(&self.watch, file, self.look(file, turn), event);
        self.with_file(take).unwrap_or(Taken::Stale)
    }

    fn put_back(&self) {
        self.turn.set(true);
    }

    fn stop(&self, was_pending: bool) {
        self.anchor.subscribers.with(|all| {
            // SAFETY: It has been in this list since it started.
            unsafe { all.list.remove(self) };
            all.pass_on(self, self.held(was_pending));
        });
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        self.anchor
            .with_file(|file| super::watch(request, file))
            .transpose()
    }

    fn is_closed(&self) -> bool {
        self.anchor.is_closed()
    }

    fn is_on(&self, file: &File) -> bool {
        self.anchor.is_on(file)
    }
}
