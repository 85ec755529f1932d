// SPDX-License-Identifier: GPL-2.0

//! The lazy unmounting of a file's mount.
//!
//! fsnotify says only that some mount has left a namespace. The watches are kept by mount, so that
//! asking one of each finds out which. A worker asks, as fsnotify calls for each mount of a tree
//! while every other mount and unmount on the machine waits.

use super::Watcher;
use crate::{
    abi::*,
    sys::{
        chore::{Chore, Run},
        fsnotify::{Event, Mark, Observer},
        lock::{class, KillableMutex},
        path::Path,
        roster::{Club, Roster, Row},
        task,
    },
};
use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
    sync::Arc,
};

/// The watches whose mounts are in place, and those that have nothing more to hear.
const WAITING: Row = Row::Main;
const DONE: Row = Row::Other;

struct Mount {
    seats: u64,
    watches: Arc<Roster<KBox<Seat>>>,
}

#[pin_data]
struct Namespace {
    /// By address. If one is used again, the watches of the old mount have closed files.
    #[pin]
    mounts: KillableMutex<RBTree<usize, Mount>>,
}

impl Observer for Chore<Namespace> {
    const SCOPE: kevent_scope = KEVENT_SCOPE_UNMOUNTS;
    const MASK: u32 = 0;

    fn new() -> impl PinInit<Self> {
        Chore::new(pin_init!(Namespace {
            mounts <- KillableMutex::new(RBTree::new(), class!(c"kevent.mounts")),
        }))
    }

    fn event(&self, _event: &Event<'_>) {
        self.request();
    }
}

impl Run for Namespace {
    fn run(&self) {
        for mount in self.mounts.lock_unkillable().values() {
            mount.watches.with(|watches| {
                while let Some(node) = watches.first() {
                    match node.file.file().map(|file| file.path().is_unmounted()) {
                        Some(false) => break,
                        Some(true) => node.gather(KEVENT_FILE_UNMOUNTED),
                        None => {}
                    }
                    watches.move_to(DONE, &node.binding().1);
                    task::yield_now();
                }
            });
            task::yield_now();
        }
    }
}

/// A watch's share in the list of its mount.
pub(super) struct Seat {
    namespace: Mark<Chore<Namespace>>,
    address: usize,
    watches: Arc<Roster<KBox<Seat>>>,
}

impl Seat {
    pub(super) fn new(path: &Path) -> Result<KBox<Self>> {
        let (namespace, address) = (Mark::<Chore<Namespace>>::on(path)?, path.mount_address());
        let node = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;
        let new = Roster::new((), class!(c"kevent.mount"));
        let mut watches = Arc::pin_init(new, GFP_KERNEL_ACCOUNT)?;
        let mut mounts = namespace.mounts.lock()?;
        if let Some(mount) = mounts.get_mut(&address) {
            mount.seats += 1;
            watches = mount.watches.clone();
        } else {
            let watches = watches.clone();
            mounts.insert(node.into_node(address, Mount { seats: 1, watches }));
        }
        drop(mounts);
        let seat = Self {
            namespace,
            address,
            watches,
        };
        Ok(KBox::new(seat, GFP_KERNEL_ACCOUNT)?)
    }
}

/// Where a new watch belongs.
pub(super) fn row_for(path: &Path) -> Row {
    if path.is_unmounted() {
        DONE
    } else {
        WAITING
    }
}

impl Club for KBox<Seat> {
    type Node = Watcher;
    type Lock = KillableMutex<()>;
    type Data = ();

    fn roster(&self) -> &Roster<Self> {
        &self.watches
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut mounts = self.namespace.mounts.lock_unkillable();
        if let Some(mount) = mounts.get_mut(&self.address) {
            mount.seats -= 1;
            if mount.seats == 0 {
                mounts.remove(&self.address);
            }
        }
    }
}
