// SPDX-License-Identifier: GPL-2.0

//! An anchor's entries in wait queues. Most files name one or two, and some name ever more.

use crate::sys::wait::{Head, RawHook, Wake};
use kernel::prelude::*;

/// Room for some entries, and perhaps for more.
///
/// Only shared references are made to it once a hook is attached, as wait queues write there.
pub(super) struct Hooks {
    hooks: [RawHook; 2],
    more: core::cell::OnceCell<KBox<Hooks>>,
}

impl Hooks {
    pub(super) fn new() -> Self {
        Self {
            hooks: [RawHook::new(), RawHook::new()],
            more: core::cell::OnceCell::new(),
        }
    }

    fn blocks(&self) -> impl Iterator<Item = &Self> {
        core::iter::successors(Some(self), |block| block.more.get().map(|more| &**more))
    }

    fn all(&self) -> impl Iterator<Item = &RawHook> {
        self.blocks().flat_map(|block| &block.hooks)
    }

    /// Sees to it that one hook is on `head`. Returns false if there is no room.
    ///
    /// # Safety
    ///
    /// As for [`RawHook::attach`], until [`Self::detach`].
    pub(super) unsafe fn attach(&self, head: Head<'_>, target: &impl Wake) -> bool {
        if self.all().any(|hook| hook.is_on(head)) {
            return true;
        }
        // One whose wait queue has been freed is used again.
        let free = self.all().find(|hook| hook.is_detached());
        // SAFETY: The caller's promise, and `self` is not `Sync`.
        free.map(|hook| unsafe { hook.attach(head, target) })
            .is_some()
    }

    pub(super) fn extend(&self, more: KBox<Self>) {
        if let Some(last) = self.blocks().last() {
            let _ = last.more.set(more);
        }
    }

    pub(super) fn detach(&self) {
        // SAFETY: `self` is not `Sync`.
        self.all().for_each(|hook| unsafe { hook.detach() });
    }
}

impl Drop for Hooks {
    /// Frees the chain without recursion.
    fn drop(&mut self) {
        let mut next = self.more.take();
        while let Some(mut block) = next {
            next = block.more.take();
        }
    }
}
