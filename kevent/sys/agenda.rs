// SPDX-License-Identifier: GPL-2.0

//! Timeouts in order of deadline.
//!
//! Those of one length arrive in order, and only join the end of a line. A tree takes the rest.

use super::{
    cell::Unguarded,
    clock::Clock,
    list::Link,
    tree::{Branch, Tree},
};
use core::{cell::Cell, ptr, sync::atomic::AtomicU8};
use kernel::container_of;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stand {
    Stopped,
    InLine,
    InTree(Clock),
}

/// A deadline, and the binding through which it reaches its node.
///
/// # Invariants
///
/// `stand` says whether `link` is in the line of an agenda, or `branch` in the tree of one. All
/// three are under the lock of the registry's alarms.
#[repr(C)]
pub(crate) struct Timeout {
    branch: Branch,
    /// While it is not in a line, the alarms may put it among their listeners or retire it.
    pub(super) link: Link,
    stand: Cell<Stand>,
    /// For the node's own use, in space that would be padding.
    pub(crate) notes: AtomicU8,
}

// SAFETY: What is not `Sync` is used under a lock.
unsafe impl Sync for Timeout {}
// SAFETY: As above.
unsafe impl Send for Timeout {}

impl Timeout {
    pub(crate) fn new(deadline: i64) -> Self {
        Self {
            branch: Branch::new(deadline),
            link: Link::new(),
            stand: Cell::new(Stand::Stopped),
            notes: AtomicU8::new(0),
        }
    }

    /// It is for setting while the timeout is stopped or expiring.
    pub(crate) fn deadline(&self) -> &Unguarded<i64> {
        &self.branch.key
    }

    /// # Safety
    ///
    /// `link` is that of a timeout that lives for `'a`.
    pub(super) unsafe fn of<'a>(link: *const Link) -> &'a Self {
        // SAFETY: The caller's promise.
        unsafe { &*container_of!(link.cast_mut(), Self, link) }
    }

    pub(super) fn is_running(&self) -> bool {
        self.stand.get() != Stand::Stopped
    }

    /// # Safety
    ///
    /// If it is running, it is in the one of `agendas` that has the number of its clock.
    #[inline(always)]
    pub(super) unsafe fn stop(&self, agendas: &mut [Agenda; 3]) {
        match self.stand.replace(Stand::Stopped) {
            Stand::Stopped => {}
            Stand::InLine => self.link.unlink(),
            // SAFETY: The caller's promise.
            Stand::InTree(clock) => unsafe { agendas[clock as usize].tree.remove(&self.branch) },
        }
    }
}

/// The running timeouts of one clock. Those with equal deadlines keep the order of their starts.
///
/// # Invariants
///
/// `line` is free or a head, and its members and the branches of `tree` are parts of live timeouts.
pub(super) struct Agenda {
    line: Link,
    tree: Tree,
    /// When the hrtimer goes off, which is no later than the first deadline; or `i64::MAX`.
    pub(super) set_for: i64,
}

// SAFETY: It is a set of shared references to timeouts, which are `Sync`.
unsafe impl Send for Agenda {}

impl Agenda {
    pub(super) const fn new() -> Self {
        Self {
            line: Link::new(),
            tree: Tree::new(),
            set_for: i64::MAX,
        }
    }

    /// # Safety
    ///
    /// It is new, never moves again, and outlives its timeouts.
    pub(super) unsafe fn open(&self) {
        // SAFETY: The caller's promise.
        unsafe { self.line.make_head() }
    }

    fn in_line(&self, end: fn(&Link) -> *const Link) -> Option<&Timeout> {
        let link = end(&self.line);
        // SAFETY: The invariant. A member leaves only through `&mut self`.
        (!link.is_null() && !ptr::eq(link, &self.line)).then(|| unsafe { Timeout::of(link) })
    }

    fn in_tree(&self, end: fn(&Tree) -> Option<ptr::NonNull<Branch>>) -> Option<&Timeout> {
        // SAFETY: As above, and a branch starts its timeout.
        end(&self.tree).map(|branch| unsafe { branch.cast().as_ref() })
    }

    pub(super) fn first(&self) -> Option<&Timeout> {
        let fronts = [self.in_line(Link::next), self.in_tree(Tree::first)];
        let fronts = fronts.into_iter().flatten();
        fronts.min_by_key(|timeout| timeout.deadline().get())
    }

    /// # Safety
    ///
    /// This is the open agenda of `clock`. `timeout` is stopped, and neither moves nor dies before
    /// it is stopped again.
    #[inline(always)]
    pub(super) unsafe fn insert(&mut self, timeout: &Timeout, clock: Clock) {
        let deadline = timeout.deadline().get();
        // The line wins a tie, so it takes none that has an equal in the tree.
        let comes_last = (self.in_line(Link::prev))
            .is_none_or(|last| last.deadline().get() <= deadline)
            && (self.in_tree(Tree::last)).is_none_or(|last| last.deadline().get() < deadline);
        // SAFETY: The caller's promise.
        unsafe {
            if comes_last && timeout.link.is_free() {
                timeout.link.insert_before(&self.line);
                timeout.stand.set(Stand::InLine);
            } else {
                self.tree.insert(&timeout.branch);
                timeout.stand.set(Stand::InTree(clock));
            }
        }
    }
}
