// SPDX-License-Identifier: GPL-2.0

//! The limit on one user's watches.

use super::Queue;
use crate::sys::{lock::StaticTree, param, task};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::{
    prelude::*,
    rbtree::RBTreeNodeReservation,
    sync::{global_lock, Arc},
};

global_lock! {
    /// Every open queue, by its user and serial number.
    // SAFETY: `queue::init` initialises it before there is a queue.
    pub(super) unsafe(uninit) static ACCOUNTS: Mutex<StaticTree<(u32, u64), Arc<Queue>>> =
        StaticTree::new();
}

/// What the queues of one real uid share.
pub(super) struct Account {
    pub(super) uid: u32,
    watches: AtomicU32,
}

impl Account {
    /// Registers the queue that `make` builds for the caller's account.
    pub(super) fn enrol(make: impl FnOnce(Arc<Self>) -> Result<Arc<Queue>>) -> Result<Arc<Queue>> {
        let uid = task::current_uid();
        let watches = AtomicU32::new(0);
        let fresh = Arc::new(Self { uid, watches }, GFP_KERNEL_ACCOUNT)?;
        let node = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;

        let mut accounts = ACCOUNTS.lock();
        let first = accounts.tree().cursor_lower_bound(&(uid, 0));
        let account = first.map(|first| first.current().1.account.clone());
        let queue = make(
            account
                .filter(|account| account.uid == uid)
                .unwrap_or(fresh),
        )?;
        accounts
            .tree()
            .insert(node.into_node((uid, queue.serial), queue.clone()));
        Ok(queue)
    }

    pub(super) fn leave(&self, queue: &Queue) {
        ACCOUNTS.lock().tree().remove(&(self.uid, queue.serial));
    }

    #[inline]
    pub(super) fn charge(&self) -> Result {
        if self.watches.fetch_add(1, Relaxed) >= param::max_user_watches() {
            self.refund();
            return Err(ENOSPC);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn refund(&self) {
        self.watches.fetch_sub(1, Relaxed);
    }

    /// Frees the finished watches in all of the user's queues. The caller holds no `table`.
    #[cold]
    pub(super) fn sweep(&self) -> Result {
        let mut serial = 0;
        while let Some(queue) = self.queue_from(serial) {
            queue.table.lock()?.sweep();
            serial = queue.serial + 1;
            task::yield_or_die()?;
        }
        Ok(())
    }

    fn queue_from(&self, serial: u64) -> Option<Arc<Queue>> {
        let mut accounts = ACCOUNTS.lock();
        let next = accounts.tree().cursor_lower_bound(&(self.uid, serial))?;
        let (&(uid, _), queue) = next.current();
        (uid == self.uid).then(|| queue.clone())
    }
}
