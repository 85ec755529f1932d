// SPDX-License-Identifier: GPL-2.0

//! A registry owns entries, finds them by name, keeps them on lists and has threads sleep for them.
//!
//! Entries have no reference count. What lets a caller use one is one of these:
//!
//! | the caller has | and so may use                      | because freeing an entry       |
//! |----------------|-------------------------------------|--------------------------------|
//! | a [`Table`]    | any entry                           | needs the table to itself      |
//! | a [`Locked`]   | those on the lists, or with a name  | takes it off them under that   |
//! | a [`Scan`]     | the one that it holds               | waits for the scan to end      |
//! | a [`Binding`]  | the entry that it is part of        | cuts the binding first         |

mod block;
mod cell;
mod extension;
mod index;
mod locked;
mod node;
mod scan;
mod sleep;
mod table;

pub(crate) use self::{
    cell::TableCell,
    index::{Key, Name},
    locked::{List, Locked, Search},
    node::{Binding, Entry, Erased, Node, Unbound},
    sleep::Sleeper,
    table::{Table, TableGuard},
};

use self::{block::Spares, extension::Extension, index::Index};
use super::{
    array::LazyVec,
    list::Link,
    lock::{Class, IrqLock, KillableMutex},
};
use core::{
    cell::{Cell, UnsafeCell},
    ops::Deref,
    ptr,
    sync::atomic::AtomicU32,
};
use kernel::{prelude::*, sync::Arc};

/// What the user of a registry keeps in it.
pub(crate) trait Schema: Sized + 'static {
    /// What any context may borrow.
    type Shared: Send + Sync;
    /// What the spinlock guards.
    type State: Send;
    /// What the table's mutex guards.
    type Ledger: Send;
    /// The part that all entries have.
    type Head: Send + Sync;
    /// A whole entry, whatever its type.
    type Body: ?Sized + Erased + Send + Sync;
    /// What a sleeping thread is waiting for.
    type Wish: Sync;

    /// An entry is about to be freed. The result is for [`Self::stop`].
    fn leave(locked: &mut Locked<'_, Self>, entry: &Entry<Self>) -> bool;

    /// Nothing else can reach the entry any more.
    fn stop(table: &Table<Self>, entry: &Entry<Self>, left: bool);
}

/// The lock classes of a registry, in the order in which the locks nest.
pub(crate) struct Classes {
    pub(crate) table: Class,
    pub(crate) scan: Class,
    pub(crate) state: Class,
}

/// # Invariants
///
/// It is pinned, and its links are heads. `index` owns `len` entries, whose `owner` it is. Only
/// those are on its lists, and only [`Sleeper`]s on `sleepers`.
#[pin_data(PinnedDrop)]
#[repr(C)]
pub(crate) struct Registry<K: Schema> {
    /// It comes first, which spares each of its holders a register.
    #[pin]
    spinlock: IrqLock<()>,
    // Under `spinlock`.
    state: UnsafeCell<K::State>,
    lists: [Link; List::INLINE],
    more_lists: UnsafeCell<LazyVec<Link>>,
    sleepers: Link,
    /// The length of `sleepers`, which may be read anywhere.
    sleeping: AtomicU32,
    /// What the holder of `scan` holds. It is only compared.
    scanned: Cell<*const Entry<K>>,

    #[pin]
    table: KillableMutex<()>,
    // Under `table`.
    ledger: UnsafeCell<K::Ledger>,
    spares: UnsafeCell<Spares>,
    len: Cell<usize>,
    /// Replaced only with a `&mut TableGuard` and under `spinlock`, and borrowed under either.
    index: UnsafeCell<Index<K>>,
    extension: Extension,

    #[pin]
    scan: KillableMutex<()>,
    #[pin]
    shared: K::Shared,
}

// SAFETY: Each field that is not `Sync` is used only under the lock named beside it, and is `Send`.
unsafe impl<K: Schema> Sync for Registry<K> {}
// SAFETY: The pointers stand for entries, which are `Send` and `Sync`.
unsafe impl<K: Schema> Send for Registry<K> {}

impl<K: Schema> Registry<K> {
    /// An empty registry, charged to the caller.
    pub(crate) fn new(
        shared: impl PinInit<K::Shared>,
        state: K::State,
        ledger: K::Ledger,
        classes: Classes,
    ) -> Result<Arc<Self>> {
        let registry = pin_init!(Self {
            spinlock <- IrqLock::new((), classes.state),
            state: UnsafeCell::new(state),
            lists: [const { Link::new() }; List::INLINE],
            more_lists: UnsafeCell::default(),
            sleepers: Link::new(),
            sleeping: AtomicU32::new(0),
            scanned: Cell::new(ptr::null()),
            table <- KillableMutex::new((), classes.table),
            ledger: UnsafeCell::new(ledger),
            spares: UnsafeCell::default(),
            len: Cell::new(0),
            index: UnsafeCell::new(Index::new()),
            extension: Extension::new(),
            scan <- KillableMutex::new((), classes.scan),
            shared <- shared,
        });
        let registry = Arc::pin_init(registry, GFP_KERNEL_ACCOUNT)?;
        for head in Iterator::chain(registry.lists.iter(), [&registry.sleepers]) {
            // SAFETY: The link is new and pinned. Sleepers borrow the registry, and its `drop`
            // frees the entries.
            unsafe { head.make_head() };
        }
        Ok(registry)
    }
}

impl<K: Schema> Deref for Registry<K> {
    type Target = K::Shared;

    fn deref(&self) -> &K::Shared {
        &self.shared
    }
}

#[pinned_drop]
impl<K: Schema> PinnedDrop for Registry<K> {
    fn drop(self: Pin<&mut Self>) {
        while self.len.get() != 0 {
            self.table_unkillable().retain(|_| false);
        }
    }
}
