// SPDX-License-Identifier: GPL-2.0

//! What the mark on an inode calls, in the task that made the change.

use super::{store::Store, Watcher, CHANGES, ENDINGS};
use crate::{
    abi::*,
    sys::{
        fsnotify::{Event, Mark, Observer},
        lock::{class, KillableMutex},
        roster::{Club, Members, Roster, Row},
    },
};
use kernel::{prelude::*, sync::Arc};

/// The watches for which one change may reclaim memory. Any others that have none overflow.
const MAX_RETRIES: usize = 4;

/// The addresses of watches that had no memory, and their stores.
type Retries = [Option<(usize, Arc<Store>)>; MAX_RETRIES];

#[pin_data]
pub(super) struct Listener {
    /// Nothing reclaims under its lock: other users need it, and reclaim can raise events.
    #[pin]
    watches: Roster<Mark<Self>>,
}

impl Club for Mark<Listener> {
    type Node = Watcher;
    type Lock = KillableMutex<()>;
    /// Why the inode is gone, or 0.
    type Data = u32;

    fn roster(&self) -> &Roster<Self> {
        &self.watches
    }
}

impl Listener {
    /// Calls `tell` for each watch, and again for those that were short of memory.
    #[inline(always)]
    fn tell_all(&self, tell: impl Fn(&Watcher, bool) -> bool) {
        let mut retries: Option<Retries> = None;
        self.watches.with(|watches: &mut Members<'_, _>| {
            for node in watches.row(Row::Main) {
                let can_retry = !matches!(retries, Some([.., Some(_)]));
                if !tell(node, can_retry) {
                    note(retries.get_or_insert_default(), node);
                }
            }
        });
        if let Some(retries) = retries {
            self.retry(retries, &tell);
        }
    }

    #[cold]
    fn retry(&self, retries: Retries, tell: &dyn Fn(&Watcher, bool) -> bool) {
        for (address, store) in retries.into_iter().flatten() {
            store.reclaim();
            self.watches.with(|watches| {
                let mut nodes = watches.row(Row::Main);
                if let Some(node) = nodes.find(|node| node.watch().address() == address) {
                    tell(node, false);
                }
            });
        }
    }

    #[cold]
    fn end(&self, ending: u32) {
        let ending = self.watches.with(|watches| {
            if **watches == 0 {
                **watches = ending;
            }
            **watches
        });
        self.tell_all(|node, can_retry| node.end(ending, can_retry));
    }
}

#[cold]
fn note(retries: &mut Retries, node: &Watcher) {
    let watch = node.watch();
    if let Some(free) = retries.iter_mut().find(|retry| retry.is_none()) {
        *free = Store::of(watch.queue()).map(|store| (watch.address(), store.clone()));
    }
}

impl Observer for Listener {
    const SCOPE: kevent_scope = KEVENT_SCOPE_INODE;
    const MASK: u32 = CHANGES | ENDINGS;

    fn new() -> impl PinInit<Self> {
        pin_init!(Self { watches <- Roster::new(0, class!(c"kevent.inode")) })
    }

    fn event(&self, event: &Event<'_>) {
        if event.mask & ENDINGS != 0 && event.name.is_none() {
            return self.end(event.mask & ENDINGS);
        }
        self.tell_all(|node, can_retry| node.hear(event, can_retry));
    }

    fn detached(&self) {
        self.end(KEVENT_INODE_DELETE_SELF);
    }
}
