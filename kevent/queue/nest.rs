// SPDX-License-Identifier: GPL-2.0

//! Which queues watch which. The limits bound the depth of recursion, and the wake-ups that one
//! event can cause.

use super::Queue;
use crate::sys::{lock::StaticTree, task};
use kernel::{prelude::*, rbtree::RBTreeNodeReservation, sync::global_lock};

/// Watches in a chain of queues.
pub(crate) const MAX_DEPTH: usize = 4;
/// Chains of one to four watches that may lead to one queue.
const MAX_CHAINS: [u64; MAX_DEPTH] = [500, 100, 50, 10];
/// Edges that one check may visit while it holds the global lock.
const MAX_STEPS: u32 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Way {
    Inward,
    Outward,
}

/// An edge as seen from one end: its direction, and the serial numbers of this end and the other.
type Key = (Way, u64, u64);

global_lock! {
    /// Each edge in both directions, with the number of watches that it stands for.
    // SAFETY: `queue::init` initialises it before there is a queue.
    pub(super) unsafe(uninit) static GRAPH: Mutex<StaticTree<Key, u64>> = StaticTree::new();
}

type Tree = kernel::rbtree::RBTree<Key, u64>;

/// One queue's watch of another.
pub(crate) struct Edge {
    outer: u64,
    inner: u64,
}

impl Edge {
    /// Fails with `ELOOP` for a cycle or too long a chain, and `EINVAL` for too many chains.
    pub(crate) fn new(outer: &Queue, inner: &Queue) -> Result<Self> {
        let reserve = || RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT);
        let nodes = [reserve()?, reserve()?];
        inner.nested.set(true);
        let (outer, inner) = (outer.serial, inner.serial);

        let mut graph = GRAPH.lock();
        let tree = graph.tree();
        let mut check = Check::new(tree);
        let below = check.depth(Way::Inward, inner, outer)?;
        if check.depth(Way::Outward, outer, inner)? + 1 + below > MAX_DEPTH {
            return Err(ELOOP);
        }
        for (key, node) in keys(outer, inner).into_iter().zip(nodes) {
            match tree.get_mut(&key) {
                Some(watches) => *watches += 1,
                None => drop(tree.insert(node.into_node(key, 1))),
            }
        }
        let checked = Check::new(tree).fan_out(inner);
        checked.inspect_err(|_| subtract(tree, outer, inner))?;
        Ok(Self { outer, inner })
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        subtract(GRAPH.lock().tree(), self.outer, self.inner);
    }
}

/// Removes the edges that lead to a queue which has closed.
pub(super) fn forget(inner: &Queue) {
    if !inner.nested.get() {
        return;
    }
    let mut graph = GRAPH.lock();
    while let Some((outer, _)) = neighbour(graph.tree(), Way::Outward, inner.serial, 0) {
        for key in keys(outer, inner.serial) {
            graph.tree().remove(&key);
        }
    }
}

fn keys(outer: u64, inner: u64) -> [Key; 2] {
    [(Way::Inward, outer, inner), (Way::Outward, inner, outer)]
}

fn subtract(tree: &mut Tree, outer: u64, inner: u64) {
    for key in keys(outer, inner) {
        match tree.get_mut(&key) {
            Some(watches) if *watches > 1 => *watches -= 1,
            _ => drop(tree.remove(&key)),
        }
    }
}

/// The first neighbour of `queue` from serial number `from` on, and the watches between them.
fn neighbour(tree: &Tree, way: Way, queue: u64, from: u64) -> Option<(u64, u64)> {
    let cursor = tree.cursor_lower_bound(&(way, queue, from))?;
    let (&(found_way, found_queue, other), &watches) = cursor.current();
    (found_way == way && found_queue == queue).then_some((other, watches))
}

/// Walks over a graph that has no cycle and no chain longer than `MAX_DEPTH`.
struct Check<'a> {
    tree: &'a Tree,
    steps: u32,
}

impl<'a> Check<'a> {
    fn new(tree: &'a Tree) -> Self {
        Self { tree, steps: 0 }
    }

    fn each(
        &mut self,
        way: Way,
        queue: u64,
        mut visit: impl FnMut(&mut Self, u64, u64) -> Result,
    ) -> Result {
        let mut from = 0;
        while let Some((other, watches)) = neighbour(self.tree, way, queue, from) {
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

    /// The longest chain from `queue`, which must not meet `avoid`.
    fn depth(&mut self, way: Way, queue: u64, avoid: u64) -> Result<usize> {
        if queue == avoid {
            return Err(ELOOP);
        }
        let mut depth = 0;
        self.each(way, queue, |check, other, _| {
            depth = depth.max(1 + check.depth(way, other, avoid)?);
            Ok(())
        })?;
        Ok(depth)
    }

    /// Checks the chains that lead to `queue` and to every queue inside it.
    fn fan_out(&mut self, queue: u64) -> Result {
        self.chains(queue, 1, &mut { MAX_CHAINS })?;
        self.each(Way::Inward, queue, |check, inner, _| check.fan_out(inner))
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
