// SPDX-License-Identifier: GPL-2.0

//! Watches in line: by priority, and then in the order in which they came.

use crate::sys::{array::Fifo, registry::Key};
use kernel::prelude::*;

/// A place in line. It is void unless its watch is still there, and still has the number.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub(super) key: Key,
    pub(super) number: u32,
}

/// A line for each priority, up to the highest that has come.
#[derive(Default)]
pub(super) struct Turns(KVec<Fifo<Turn>>);

impl Turns {
    /// Before a line grows, it drops the turns that are void.
    pub(super) fn push(
        &mut self,
        priority: u8,
        turn: Turn,
        holds: impl Fn(Turn) -> bool,
    ) -> Result {
        while self.0.len() <= priority.into() {
            self.0.push(Fifo::default(), GFP_KERNEL_ACCOUNT)?;
        }
        let line = self.0.get_mut(usize::from(priority)).ok_or(EINVAL)?;
        line.push_among(turn, holds)
    }

    /// The highest priority in line.
    pub(super) fn top(&self) -> Option<usize> {
        self.0.iter().rposition(|line| line.len() != 0)
    }

    pub(super) fn pop_most_urgent(&mut self) -> Option<Turn> {
        self.0.iter_mut().rev().find_map(Fifo::pop)
    }

    /// The first of the lowest priority, if that is below `priority`.
    pub(super) fn pop_below(&mut self, priority: usize) -> Option<Turn> {
        self.0.iter_mut().take(priority).find_map(Fifo::pop)
    }

    pub(super) fn clear(&mut self) {
        self.0.iter_mut().for_each(Fifo::clear);
    }
}
