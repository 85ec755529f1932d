// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which accesses are worth a preemption.
//!
//! The order of two accesses can matter only if they are to one address, from two threads, under no
//! common lock, and one of them writes. The search learns those as it goes, and starts over when an
//! access that it has passed by turns out to be one.

use crate::{cpu, heap, lock};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

#[derive(Clone, Copy, PartialEq, Eq)]
struct Access {
    thread: usize,
    writes: bool,
    locks: u128,
}

impl Access {
    fn races_with(self, other: Self) -> bool {
        self.thread != other.thread
            && (self.writes || other.writes)
            && self.locks & other.locks == 0
    }
}

thread_local! {
    /// The accesses to each address in all schedules so far, and whether each is racy.
    static SEEN: RefCell<BTreeMap<usize, Vec<(Access, bool)>>> = RefCell::default();
    static LEARNED: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn is_racy(address: usize, writes: bool) -> bool {
    // Only the heap gives an object the same address in every schedule.
    if !heap::contains(address) {
        return true;
    }
    let access = Access {
        thread: cpu::current(),
        writes,
        locks: lock::held_set(),
    };
    SEEN.with_borrow_mut(|seen| {
        let seen = seen.entry(address).or_default();
        if let Some(&(_, racy)) = seen.iter().find(|(other, _)| *other == access) {
            return racy;
        }
        let mut racy = false;
        for (_, known) in seen.iter_mut().filter(|(it, _)| it.races_with(access)) {
            LEARNED.set(LEARNED.get() || !*known);
            (racy, *known) = (true, true);
        }
        seen.push((access, racy));
        racy
    })
}

/// Whether an old access has become racy since the last call.
pub(crate) fn take_learned() -> bool {
    LEARNED.take()
}

pub(crate) fn has_learned() -> bool {
    LEARNED.get()
}
