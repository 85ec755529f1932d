// SPDX-License-Identifier: GPL-2.0

//! Which queues watch which. The limits bound the depth of recursion, and the wake-ups that one
//! event can cause.
//!
//! The graph is all users', so it is locked for one step at a time. An edge is added first and
//! checked afterwards: of several that break a limit between them, the last sees them all.

use super::{account::Account, Queue, Table};
use crate::sys::{errno::ELOOP, global::GlobalMap, task};
use kernel::prelude::*;

/// Watches in a chain of queues.
pub(crate) const MAX_DEPTH: usize = 4;
/// Chains of one to four watches that may lead to one queue.
const MAX_CHAINS: [u64; MAX_DEPTH] = [500, 100, 50, 10];
/// Edges that one check may visit.
const MAX_STEPS: u32 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    Inward,
    Outward,
}

/// An edge as seen from one end: its direction, and the serial numbers of this end and the other.
type Key = (Way, u64, u64);

/// Each edge in both directions, with the number of watches that it stands for.
static GRAPH: GlobalMap<Key, u64> = GlobalMap::new(c"kevent.graph");

fn keys(outer: u64, inner: u64) -> [Key; 2] {
    [(Way::Inward, outer, inner), (Way::Outward, inner, outer)]
}

/// One queue's watch of another.
pub(crate) struct Edge {
    outer: u64,
    inner: u64,
}

impl Edge {
    /// Fails with `ELOOP` for a cycle or too long a chain, and `EINVAL` for too many chains.
    pub(crate) fn new(outer: &Table, inner: &Queue) -> Result<Self> {
        let nodes = [GRAPH.reserve()?, GRAPH.reserve()?];
        let _one_at_a_time = Account::of(outer)?.nesting.lock()?;
        inner.nested.set(true);
        let (outer, inner) = (outer.registry().serial, inner.serial);
        GRAPH.with(|graph| {
            for (key, node) in keys(outer, inner).into_iter().zip(nodes) {
                match graph.get_mut(&key) {
                    Some(watches) => *watches += 1,
                    None => drop(graph.insert(node.into_node(key, 1))),
                }
            }
        });
        let edge = Self { outer, inner };
        let mut check = Check { steps: 0 };
        let below = check.depth(Way::Inward, inner, MAX_DEPTH - 1)?;
        check.depth(Way::Outward, outer, MAX_DEPTH - 1 - below)?;
        Check { steps: 0 }.fan_out(inner, MAX_DEPTH)?;
        Ok(edge)
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        GRAPH.with(|graph| {
            for key in keys(self.outer, self.inner) {
                match graph.get_mut(&key) {
                    Some(watches) if *watches > 1 => *watches -= 1,
                    _ => drop(graph.remove(&key)),
                }
            }
        });
    }
}

/// Removes the edges that lead to a queue which has closed.
pub(super) fn forget(inner: &Queue) {
    if !inner.nested.get() {
        return;
    }
    while let Some((outer, _)) = neighbour(Way::Outward, inner.serial, 0) {
        for key in keys(outer, inner.serial) {
            GRAPH.remove(&key);
        }
    }
}

/// The first neighbour of `queue` from serial number `from` on, and the watches between them.
fn neighbour(way: Way, queue: u64, from: u64) -> Option<(u64, u64)> {
    GRAPH.with(|graph| {
        let cursor = graph.cursor_lower_bound(&(way, queue, from))?;
        let (&(found_way, found_queue, other), &watches) = cursor.current();
        (found_way == way && found_queue == queue).then_some((other, watches))
    })
}

/// Walks over the graph, which may have cycles while edges are being checked.
struct Check {
    steps: u32,
}

impl Check {
    fn each(
        &mut self,
        way: Way,
        queue: u64,
        mut visit: impl FnMut(&mut Self, u64, u64) -> Result,
    ) -> Result {
        let mut from = 0;
        while let Some((other, watches)) = neighbour(way, queue, from) {
            self.steps += 1;
            if self.steps > MAX_STEPS {
                return Err(EINVAL);
            }
            task::yield_or_die()?;
            visit(self, other, watches)?;
            from = other + 1;
        }
        Ok(())
    }

    /// The longest chain from `queue`, which must not be longer than `limit`. A cycle is.
    fn depth(&mut self, way: Way, queue: u64, limit: usize) -> Result<usize> {
        let mut depth = 0;
        self.each(way, queue, |check, other, _| {
            depth = depth.max(1 + check.depth(way, other, limit.checked_sub(1).ok_or(ELOOP)?)?);
            Ok(())
        })?;
        Ok(depth)
    }

    /// Checks the chains that lead to `queue` and to every queue inside it, `limit` levels in all.
    fn fan_out(&mut self, queue: u64, limit: usize) -> Result {
        let limit = limit.checked_sub(1).ok_or(ELOOP)?;
        self.chains(queue, 1, &mut { MAX_CHAINS })?;
        self.each(Way::Inward, queue, |check, inner, _| {
            check.fan_out(inner, limit)
        })
    }

    /// Takes the chains outward from `queue`, which `ways` chains have reached, off an allowance.
    fn chains(&mut self, queue: u64, ways: u64, allowance: &mut [u64]) -> Result {
        let Some((here, further)) = allowance.split_first_mut() else {
            return Ok(());
        };
        self.each(Way::Outward, queue, |check, outer, watches| {
            let ways = ways.saturating_mul(watches);
            *here = here.checked_sub(ways).ok_or(EINVAL)?;
            check.chains(outer, ways, further)
        })
    }
}
