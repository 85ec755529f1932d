// SPDX-License-Identifier: GPL-2.0

//! The watches of one anchor, and the turns of `KEVENT_REQ_WAKEUP_ONE`.

use super::shared::Shared;
use crate::{
    abi::*,
    queue::{Class, Node, Relay},
    sys::{list::List, wait::poll},
};
use core::ptr::NonNull;
use kernel::prelude::*;

/// Wake-one watches of one file. Giving a turn visits them all, and so may each removal.
const MAX_TAKERS: u32 = 4096;

type Subscriber = Node<Shared>;

/// # Invariants
///
/// A subscriber is in `takers` if its `takes_turns` is set, and otherwise in `plain`.
pub(super) struct Subscribers {
    plain: List<Subscriber>,
    /// Whoever has had a turn goes to the back.
    takers: List<Subscriber>,
    taker_count: u32,
    /// The address of the level watch that answers for `claimed` while those bits stay ready.
    claimant: usize,
    claimed: u32,
}

impl Subscribers {
    pub(super) fn new() -> Self {
        Self {
            plain: List::new(),
            takers: List::new(),
            taker_count: 0,
            claimant: 0,
            claimed: 0,
        }
    }

    /// # Safety
    ///
    /// `node` is new, and stays put until [`Self::remove`].
    pub(super) unsafe fn add(&mut self, node: &Subscriber) {
        // SAFETY: The caller's promise; a new node does not take turns.
        unsafe { self.plain.push_back(node) }
    }

    /// # Safety
    ///
    /// `node` is a subscriber here.
    pub(super) unsafe fn remove(&mut self, node: &Subscriber) {
        // SAFETY: The invariant says which list it is in. Leaving the takers cannot fail.
        unsafe {
            let _ = self.set_takes_turns(node, false);
            self.plain.remove(node);
        }
    }

    /// # Safety
    ///
    /// `node` is a subscriber here.
    pub(super) unsafe fn set_takes_turns(&mut self, node: &Subscriber, takes: bool) -> Result {
        let (from, to, count) = match (node.takes_turns.get(), takes) {
            (false, true) if self.taker_count == MAX_TAKERS => return Err(EMLINK),
            (false, true) => (&mut self.plain, &mut self.takers, self.taker_count + 1),
            (true, false) => (&mut self.takers, &mut self.plain, self.taker_count - 1),
            _ => return Ok(()),
        };
        // SAFETY: By the invariant it is in `from`, and its promise to stay put still holds.
        unsafe {
            from.remove(node);
            to.push_back(node);
        }
        self.taker_count = count;
        node.takes_turns.set(takes);
        Ok(())
    }

    fn each(&self, visit: impl Fn(&Subscriber)) {
        self.plain.iter().for_each(&visit);
        self.takers.iter().for_each(&visit);
    }

    pub(super) fn retire(&self) {
        self.each(|node| node.watch.retire());
    }

    pub(super) fn wake(&mut self, key: u32, class: Option<Class>, relay: Relay) {
        if let Some(class) = class {
            self.each(|node| {
                node.watch.supply(class, relay);
            });
        }
        if key & poll::READINESS == 0 || key & (poll::ERR | poll::HUP) != 0 {
            return self.each(|node| node.give_turn(key, relay));
        }
        self.plain
            .iter()
            .for_each(|node| node.interest.notify(&node.watch, key, relay));
        if !self.takers.is_empty() {
            self.give_turns(key & poll::READINESS, key, relay);
        }
    }

    /// Readies one wake-one watch for each of `bits`, telling it `key`.
    fn give_turns(&mut self, mut bits: u32, key: u32, relay: Relay) {
        while let Some((chosen, asleep)) = self.choose(bits) {
            // SAFETY: It is in the list, and only leaves it under the lock that the caller holds.
            let node = unsafe {
                self.takers.move_to_back(chosen.as_ref());
                chosen.as_ref()
            };
            let as_epoll = |node: &Subscriber| node.watch.has(KEVENT_REQ_POLL_EPOLL);
            let claims = asleep && node.watch.is_level() && !as_epoll(node);
            self.claimant = node.watch.address();
            self.claimed = if claims { node.interest.mask() } else { 0 };
            if as_epoll(node) && !asleep {
                // epoll does not stop before it has woken somebody.
                let all = self.candidates(bits).filter(|node| as_epoll(node));
                all.for_each(|node| node.give_turn(key, relay));
            } else {
                node.give_turn(key, relay);
            }
            bits &= !with_synonyms(node.interest.mask());
        }
    }

    fn candidates(&self, bits: u32) -> impl Iterator<Item = &Subscriber> {
        let all = self.takers.iter().take_while(move |_| bits != 0);
        all.filter(move |node| node.watch.is_enabled() && node.interest.mask() & bits != 0)
    }

    /// Whose turn it is, and whether a thread is asleep on its queue.
    fn choose(&self, bits: u32) -> Option<(NonNull<Subscriber>, bool)> {
        let asleep = self
            .candidates(bits)
            .find(|node| node.watch.queue().has_sleeper());
        let chosen = asleep
            .or_else(|| self.candidates(bits).find(|node| !node.watch.is_pending()))
            .or_else(|| self.candidates(bits).next())?;
        Some((chosen.into(), asleep.is_some()))
    }

    /// Ends any claim of `node`, and gives another watch the turn that it held for `bits`.
    pub(super) fn pass_on(&mut self, node: &Subscriber, bits: u32, relay: Relay) {
        if self.claimant == node.watch.address() {
            self.claimed = 0;
        }
        self.give_turns(bits & !(poll::ERR | poll::HUP), 0, relay);
    }

    /// Whether another watch than `node` answers for all of `bits`.
    pub(super) fn is_claimed_from(&self, node: &Subscriber, bits: u32) -> bool {
        self.claimant != node.watch.address() && bits & !self.claimed == 0
    }
}

fn with_synonyms(bits: u32) -> u32 {
    let both = |pair: u32| if bits & pair != 0 { pair } else { 0 };
    bits | both(poll::READ) | both(poll::WRITE)
}
