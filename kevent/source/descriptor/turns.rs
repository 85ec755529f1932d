// SPDX-License-Identifier: GPL-2.0

//! The turns that the `KEVENT_REQ_WAKEUP_ONE` watches of one file take.

use super::{shared::Subscriber, subscribers::Subscription};
use crate::{
    abi::*,
    queue::Relay,
    sys::{
        roster::{Members, Row},
        wait::poll,
    },
};
use kernel::prelude::*;

/// Wake-one watches of one file. Giving a turn visits them all, and so may each removal.
const MAX_TAKERS: u32 = 4096;

pub(super) const PLAIN: Row = Row::Main;
/// The subscribers whose `takes_turns` is set. Whoever has had a turn goes to the back.
pub(super) const TAKERS: Row = Row::Other;

#[derive(Default)]
pub(crate) struct Turns {
    takers: u32,
    /// The address of the level watch that answers for `claimed` while those bits stay ready.
    claimant: usize,
    claimed: u32,
}

impl<'a> Members<'a, Subscription> {
    pub(super) fn has_takers(&self) -> bool {
        self.takers != 0
    }

    pub(super) fn set_takes_turns(&mut self, node: &Subscriber, takes: bool) -> Result {
        let (row, takers) = match (node.takes_turns.get(), takes) {
            (false, true) if self.takers == MAX_TAKERS => return Err(EMLINK),
            (false, true) => (TAKERS, self.takers + 1),
            (true, false) => (PLAIN, self.takers - 1),
            _ => return Ok(()),
        };
        self.move_to(row, node.binding());
        self.takers = takers;
        node.takes_turns.set(self, takes);
        Ok(())
    }

    /// Readies one wake-one watch for each of `bits`, telling it `key`.
    pub(super) fn give_turns(&mut self, mut bits: u32, key: u32, relay: Relay) {
        while let Some((node, asleep)) = self.choose(bits) {
            self.move_to(TAKERS, node.binding());
            let as_epoll = |node: &Subscriber| node.watch().has(KEVENT_REQ_POLL_EPOLL);
            let claims = asleep && node.watch().is_level() && !as_epoll(node);
            self.claimant = node.watch().address();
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

    fn candidates(&self, bits: u32) -> impl Iterator<Item = &'a Subscriber> + use<'_, 'a> {
        let all = self.row(TAKERS).take_while(move |_| bits != 0);
        all.filter(move |node| node.watch().is_enabled() && node.interest.mask() & bits != 0)
    }

    /// Whose turn it is, and whether a thread is asleep on its queue.
    fn choose(&self, bits: u32) -> Option<(&'a Subscriber, bool)> {
        let asleep = self
            .candidates(bits)
            .find(|node| node.watch().queue().has_sleeper());
        let chosen = asleep
            .or_else(|| {
                self.candidates(bits)
                    .find(|node| !node.watch().is_pending())
            })
            .or_else(|| self.candidates(bits).next())?;
        Some((chosen, asleep.is_some()))
    }

    /// Ends any claim of `node`, and gives another watch the turn that it held for `bits`.
    pub(super) fn pass_on(&mut self, node: &Subscriber, bits: u32, relay: Relay) {
        if self.claimant == node.watch().address() {
            self.claimed = 0;
        }
        self.give_turns(bits & !(poll::ERR | poll::HUP), 0, relay);
    }

    /// Whether another watch than `node` answers for all of `bits`.
    pub(super) fn is_claimed_from(&self, node: &Subscriber, bits: u32) -> bool {
        self.claimant != node.watch().address() && bits & !self.claimed == 0
    }
}

fn with_synonyms(bits: u32) -> u32 {
    let both = |pair: u32| if bits & pair != 0 { pair } else { 0 };
    bits | both(poll::READ) | both(poll::WRITE)
}
