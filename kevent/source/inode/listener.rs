// SPDX-License-Identifier: GPL-2.0

//! What the mark on an inode calls, in the task that made the change.

use super::{store::Store, Watcher, CHANGES, ENDINGS};
use crate::{
    abi::*,
    sys::{
        fsnotify::{Event, Mark, Observer},
        lock::class,
        roster::{Club, Members, Roster, Row},
    },
};
use kernel::{
    prelude::*,
    sync::{Arc, SpinLock},
};

/// The cgroups from which one change may try in vain to reclaim memory, which is slow.
const MAX_FAILURES: usize = 4;
/// The watches for which it may try at all.
const MAX_RECLAIMS: usize = 64;

/// The addresses of watches that had no memory, and their stores.
type Retries = KVec<(usize, Arc<Store>)>;

#[pin_data]
pub(super) struct Listener {
    /// Whoever uses the inode takes its lock, so no holder may sleep or be preempted.
    #[pin]
    watches: Roster<Mark<Self>>,
}

impl Club for Mark<Listener> {
    type Node = Watcher;
    type Lock = SpinLock<()>;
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
        let mut retries = Retries::new();
        self.watches.with(|watches: &mut Members<'_, _>| {
            for node in watches.row(Row::Main) {
                if !tell(node, true) {
                    put_off(&mut retries, node, &tell);
                }
            }
        });
        if !retries.is_empty() {
            self.retry(&retries, &tell);
        }
    }

    #[cold]
    fn retry(&self, retries: &Retries, tell: &dyn Fn(&Watcher, bool) -> bool) {
        let mut starved: [Option<&Store>; MAX_FAILURES] = Default::default();
        for (turn, (address, store)) in retries.iter().enumerate() {
            let is_starved = starved
                .iter()
                .flatten()
                .any(|other| other.shares_payer(store));
            let free = starved.iter_mut().find(|place| place.is_none());
            if let Some(free) = free.filter(|_| turn < MAX_RECLAIMS) {
                *free = (!is_starved && !store.reclaim()).then_some(&**store);
            }
            self.watches.with(|watches| {
                let mut nodes = watches.row(Row::Main);
                if let Some(node) = nodes.find(|node| node.watch().address() == *address) {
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
fn put_off(retries: &mut Retries, node: &Watcher, tell: &dyn Fn(&Watcher, bool) -> bool) {
    let watch = node.watch();
    let retry = Store::of(watch.queue()).map(|store| (watch.address(), store.clone()));
    if retry.is_none_or(|retry| retries.push(retry, GFP_NOWAIT).is_err()) {
        tell(node, false);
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
