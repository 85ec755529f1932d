// SPDX-License-Identifier: GPL-2.0

//! The limit on one user's watches.

use super::{Queue, Table, TableGuard};
use crate::sys::{
    global::GlobalMap,
    lock::{class, KillableMutex},
    param, task,
};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::{
    prelude::*,
    sync::{Arc, ArcBorrow},
};

type Enrolment = (Arc<Queue>, Arc<Account>);

/// Every open queue that has had a watch, by its user and serial number.
static QUEUES: GlobalMap<(u32, u64), Enrolment> = GlobalMap::new(c"kevent.accounts");

/// What the queues of one real uid share.
#[pin_data]
pub(crate) struct Account {
    uid: u32,
    watches: AtomicU32,
    /// Has the user's queues come to watch one another one at a time.
    #[pin]
    pub(super) nesting: KillableMutex<()>,
}

impl Account {
    pub(super) fn of(table: &Table) -> Result<&Self> {
        table.ledger().as_deref().ok_or(EINVAL)
    }

    /// Gives a queue the account of its opener, unless it has it.
    #[cold]
    pub(super) fn enrol(table: &mut TableGuard<'_>, queue: &ArcBorrow<'_, Queue>) -> Result {
        if table.ledger().is_some() {
            return Ok(());
        }
        let uid = queue.opener.uid();
        let fresh = pin_init!(Self {
            uid,
            watches: AtomicU32::new(0),
            nesting <- KillableMutex::new((), class!(c"kevent.nesting")),
        });
        let (fresh, node) = (Arc::pin_init(fresh, GFP_KERNEL_ACCOUNT)?, QUEUES.reserve()?);
        *table.ledger_mut() = Some(QUEUES.with(|queues| {
            let first = queues.cursor_lower_bound(&(uid, 0));
            let found = first.as_ref().map(|first| &first.current().1 .1);
            let account = found
                .filter(|found| found.uid == uid)
                .unwrap_or(&fresh)
                .clone();
            queues.insert(node.into_node((uid, queue.serial), ((*queue).into(), account.clone())));
            account
        }));
        Ok(())
    }

    pub(super) fn leave(&self, queue: &Queue) {
        QUEUES.remove(&(self.uid, queue.serial));
    }

    #[inline]
    pub(super) fn charge(&self) -> Result {
        if self.watches.fetch_add(1, Relaxed) >= param::max_user_watches() {
            self.refund();
            return Err(ENOSPC);
        }
        Ok(())
    }

    pub(super) fn refund(&self) {
        self.watches.fetch_sub(1, Relaxed);
    }

    /// Frees the finished watches in all of the user's queues. The caller holds no `table`.
    #[cold]
    pub(super) fn sweep(&self) -> Result {
        let mut serial = 0;
        while let Some(queue) = self.queue_from(serial) {
            queue.table(0)?.sweep();
            serial = queue.serial + 1;
            task::yield_or_die()?;
        }
        Ok(())
    }

    fn queue_from(&self, serial: u64) -> Option<Arc<Queue>> {
        QUEUES.with(|queues| {
            let next = queues.cursor_lower_bound(&(self.uid, serial))?;
            let (&(uid, _), (queue, _)) = next.current();
            (uid == self.uid).then(|| queue.clone())
        })
    }
}
