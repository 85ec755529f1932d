// SPDX-License-Identifier: GPL-2.0

//! The four `ext` words of the few kevents that use them, for which a watch has no room.
//!
//! An entry can outlive its watch. Those are dropped when they have become the majority.

use crate::{
    queue::{Queue, Table},
    sys::{
        lock::{class, KillableMutex},
        task,
    },
};
use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNode},
};

type Name = [u64; 2];
type Words = [u64; 4];

#[derive(Default)]
struct Entries {
    tree: RBTree<Name, Words>,
    len: usize,
}

/// Its lock is only taken under `table`.
struct Extras(Pin<KBox<KillableMutex<Entries>>>);

/// Memory for an entry, got before the change so that nothing can fail after it.
pub(super) struct Pending(RBTreeNode<Name, Words>);

#[cold]
pub(super) fn prepare(table: &Table, name: Name, words: Words) -> Result<Pending> {
    let extras = table.extension_or(|| {
        let entries = KillableMutex::new(Entries::default(), class!(c"kevent.extras"));
        let entries = KBox::pin_init(entries, GFP_KERNEL_ACCOUNT)?;
        Ok(KBox::pin(Extras(entries), GFP_KERNEL_ACCOUNT)?)
    })?;
    let mut entries = extras.0.lock()?;
    if entries.len > 2 * table.len() + 16 {
        entries.prune(table);
    }
    RBTreeNode::new(name, words, GFP_KERNEL_ACCOUNT).map(Pending)
}

/// Whether the queue has ever had any.
#[inline(always)]
pub(super) fn are_in_use(queue: &Queue) -> bool {
    queue.extension::<Extras>().is_some()
}

/// Replaces the words of a kevent, with zeros if none are `pending`.
#[cold]
pub(super) fn store(queue: &Queue, name: Name, pending: Option<Pending>) {
    if let Some(extras) = queue.extension::<Extras>() {
        let mut entries = extras.0.lock_unkillable();
        entries.len -= usize::from(entries.tree.remove(&name).is_some());
        if let Some(Pending(node)) = pending {
            entries.tree.insert(node);
            entries.len += 1;
        }
    }
}

#[cold]
pub(super) fn load(queue: &Queue, name: Name) -> Words {
    let find = |extras: &Extras| extras.0.lock_unkillable().tree.get(&name).copied();
    queue.extension().and_then(find).unwrap_or_default()
}

impl Entries {
    fn prune(&mut self, table: &Table) {
        let mut next = self.tree.cursor_front_mut();
        while let Some(cursor) = next {
            let (&name, _) = cursor.current();
            next = if table.named(table.name(name)).next().is_some() {
                cursor.move_next()
            } else {
                self.len -= 1;
                cursor.remove_current().0
            };
            task::yield_now();
        }
    }
}
