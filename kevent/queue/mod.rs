// SPDX-License-Identifier: GPL-2.0

//! The queue. It knows sources only through [`Source`](crate::source::Source).
//!
//! # Locks
//!
//! | lock    | kind         | guards                                                       |
//! |---------|--------------|--------------------------------------------------------------|
//! | `table` | mutex        | the set of watches and their lives; changes; delivery        |
//! | `scan`  | mutex        | the one walk that checks pending watches and delivers none   |
//! | `state` | IRQ spinlock | ready lists, waiters, ring, and the place and flags of watches |
//!
//! The order is `table`, an epoll's mutex, `scan` (outer queue before inner), a source's own
//! locks, `state`. Under `state` only the scheduler's locks are taken.
//!
//! Delivery polls epoll descriptors with `table` held, and epoll polls queues with its mutex held.
//! So the queue's `poll` takes `scan` and not `table`, and `scan` is never held while an epoll is
//! polled. Nor do `mmap`, wake-ups or a file's closing take `table`.
//!
//! A watch's settings are written with `table` and `state` held, and can be read with either.

mod account;
mod announce;
mod call;
mod change;
mod deliver;
mod eager;
mod fdinfo;
mod nest;
mod raise;
mod ready;
mod round;
mod table;
mod verify;
mod wait;
mod watch;

pub(crate) use self::{
    announce::Relay,
    call::{Call, Sink},
    change::{Outcome, Request},
    nest::{Edge, MAX_DEPTH},
    ready::Class,
    round::BATCH,
    verify::Readable,
    wait::Timeout,
    watch::{Added, Node, Traits, Watch, WatchPtr},
};

use self::{account::Account, announce::Announcer, ready::Ready, table::Table, wait::Waiters};
use crate::{
    ring::{Fill, Memory, Ring},
    source::Commons,
    sys::{
        block::Spares,
        cell::Once,
        lock::{class, IrqLock, KillableMutex},
    },
};
use core::{
    cell::UnsafeCell,
    sync::atomic::{AtomicU64, Ordering},
};
use kernel::{prelude::*, sync::Arc};

/// # Safety
///
/// Called once, before there is a queue.
pub(crate) unsafe fn init() {
    // SAFETY: The caller's promise.
    unsafe {
        account::ACCOUNTS.init();
        nest::GRAPH.init();
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RingMode {
    None,
    Ordered,
    Eager,
}

/// The bits of `Queue::work`.
mod work {
    pub(super) const READY: u8 = 1;
    pub(super) const PARKED: u8 = 2;
    pub(super) const DEAD: u8 = 4;
}

/// In `Queue::listeners`: at some time the queue has been polled, or had `O_ASYNC`.
const OBSERVED: u32 = 1 << 31;

#[pin_data]
pub(crate) struct Queue {
    #[pin]
    state: IrqLock<State>,
    /// Which of the lists in `state` have members. Like the next two fields, it is written under
    /// `state` to be read without.
    work: Once<u8>,
    ring_mode: Once<u8>,
    /// The number of sleeping threads, and `OBSERVED`.
    listeners: Once<u32>,
    #[pin]
    table: KillableMutex<Table>,
    spares: UnderTable<Spares>,
    commons: UnderTable<Commons>,
    #[pin]
    scan: KillableMutex<()>,
    #[pin]
    announcer: Announcer,
    closed: Once<bool>,
    /// Another queue has watched it.
    nested: Once<bool>,
    calls: AtomicU64,
    account: Arc<Account>,
    /// Never the same for two queues.
    serial: u64,
}

/// What `table` guards for code that runs under it but is not given the guard.
#[derive(Default)]
struct UnderTable<T>(UnsafeCell<T>);

// SAFETY: Only the holder of `table` uses the value.
unsafe impl<T: Send> Sync for UnderTable<T> {}

impl<T> UnderTable<T> {
    fn get(&self) -> *mut T {
        self.0.get()
    }
}

struct State {
    ready: Ready,
    waiters: Waiters,
    ring: Option<Ring>,
    /// The top priority published since the ring was last empty, while `O_ASYNC` is on.
    ring_top: u8,
    /// Counts reports, for the threads that wait for several.
    arrivals: u64,
    /// Counts parkings, so that a thread does not sleep on one that it has not looked at.
    parkings: u64,
    /// The address of the watch that the holder of `scan` is using.
    peeking: usize,
    /// It may have come between an event's leaving its source and entering the ring.
    scan_missed: bool,
    /// Counts the events that were delivered and did not go through the ring.
    unrecorded: u64,
}

impl State {
    /// Brings `Queue::work` and the ring's flag into line with the lists.
    #[inline]
    fn show_work(&self, queue: &Queue) {
        let now = self.ready.work();
        if now != queue.work.get() {
            queue.work.set(now);
            if let Some(ring) = &self.ring {
                ring.set_more(now & !work::DEAD != 0);
            }
        }
    }

    #[inline]
    fn reserve_slots(&mut self, slots: usize) {
        self.ring
            .iter_mut()
            .for_each(|ring| ring.reserve(slots as u32));
    }

    #[inline]
    fn fill(&self) -> Fill {
        self.ring.as_ref().map(Ring::fill).unwrap_or_default()
    }
}

impl Queue {
    /// The caller must [`Self::close`] it.
    pub(crate) fn open() -> Result<Arc<Self>> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);

        let state = State {
            ready: Ready::new()?,
            waiters: Waiters::new(),
            ring: None,
            ring_top: 0,
            arrivals: 0,
            parkings: 0,
            peeking: 0,
            scan_missed: false,
            unrecorded: 0,
        };
        let queue = Account::enrol(|account| {
            let queue = pin_init!(Self {
                state <- IrqLock::new(state, class!(c"kevent.state")),
                work: Once::new(0),
                ring_mode: Once::new(RingMode::None as u8),
                listeners: Once::new(0),
                table <- KillableMutex::new(Table::new(), class!(c"kevent.table")),
                spares: UnderTable::default(),
                commons: UnderTable::default(),
                scan <- KillableMutex::new((), class!(c"kevent.scan")),
                announcer <- Announcer::new(),
                closed: Once::new(false),
                nested: Once::new(false),
                calls: AtomicU64::new(0),
                account,
                serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            });
            Arc::pin_init(queue, GFP_KERNEL_ACCOUNT)
        })?;
        // SAFETY: The queue is pinned in its `Arc`, which the account keeps until `close`, and it
        // has no watch yet.
        unsafe { queue.announcer.start() };
        Ok(queue)
    }

    /// Drops every watch, after the last call. Outer queues may keep the empty shell for a while.
    pub(crate) fn close(&self) {
        self.closed.set(true);
        let mut table = self.table.lock_unkillable();
        table.retain(|_| false);
        // SAFETY: `table` is held, and no watch is left to refer to either.
        unsafe { (*self.spares.get(), *self.commons.get()) = Default::default() };
        drop(table);
        drop(self.state.with(|state| state.ring.take()));
        nest::forget(self);
        self.announcer.finish();
        self.account.leave(self);
    }

    /// What the sources keep for this queue. It stays until the last watch has gone.
    ///
    /// # Safety
    ///
    /// The caller holds `table`, and does not keep the reference.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    pub(crate) unsafe fn commons(&self) -> &mut Commons {
        // SAFETY: The caller's promise.
        unsafe { &mut *self.commons.get() }
    }

    /// The user whom its watches count against.
    pub(crate) fn uid(&self) -> u32 {
        self.account.uid
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Whether a thread is asleep in a call on this queue.
    #[inline]
    pub(crate) fn has_sleeper(&self) -> bool {
        self.sleepers() != 0
    }

    #[inline]
    fn sleepers(&self) -> u32 {
        self.listeners.get() & !OBSERVED
    }

    /// Whether a raise may have to wake or tell anybody.
    #[inline(always)]
    fn has_listener(&self) -> bool {
        self.listeners.get() != 0
    }

    /// Makes every later raise look for pollers and for `O_ASYNC`.
    pub(crate) fn observe(&self) {
        self.state
            .with(|_| self.listeners.set(self.listeners.get() | OBSERVED));
    }

    #[inline]
    pub(crate) fn count_call(&self) {
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    #[inline(always)]
    pub(crate) fn ring_is(&self, mode: RingMode) -> bool {
        self.ring_mode.get() == mode as u8
    }

    pub(crate) fn set_ring(&self, ring: Ring, mode: RingMode) -> Result {
        // A delivery that began without a ring must end without one.
        let _table = self.table.lock()?;
        let mut ring = Some(ring);
        self.state.with(|state| {
            if state.ring.is_some() {
                return Err(EBUSY);
            }
            let more = self.work.get() & !work::DEAD != 0;
            state.ring = ring.take().inspect(|ring| ring.set_more(more));
            self.ring_mode.set(mode as u8);
            // From here on, all who sleep on an eager queue wait for the ring.
            state.wake_all(self);
            Ok(())
        })
    }

    pub(crate) fn ring_memory(&self) -> Option<Arc<Memory>> {
        self.state
            .with(|state| state.ring.as_ref().map(Ring::memory))
    }
}
