// SPDX-License-Identifier: GPL-2.0

//! The queue. It knows sources only through [`Source`].
//!
//! # Locks
//!
//! | lock    | kind         | shown by             | guards                                        |
//! |---------|--------------|----------------------|-----------------------------------------------|
//! | `table` | mutex        | [`Table`]            | the lives of the watches; changes; delivery   |
//! | `scan`  | mutex        |                      | the one walk that checks and delivers nothing |
//! | `state` | IRQ spinlock | [`Locked`], [`State`] | ready lists, sleepers, ring, watches' places  |
//!
//! The order is `table`, an epoll's mutex, `scan` (outer queue before inner), a source's own
//! locks, `state`. Under `state` only the scheduler's locks are taken.
//!
//! Delivery polls epoll descriptors with `table` held, and epoll polls queues with its mutex held.
//! So the queue's `poll` takes `scan` and not `table`, and `scan` is never held while an epoll is
//! polled. Nor do POST, `mmap`, wake-ups or a file's closing take `table`.

#![forbid(unsafe_code)]

mod account;
mod call;
mod change;
mod class;
mod deliver;
mod eager;
mod fdinfo;
mod lookup;
mod nest;
mod notify;
mod raise;
mod ready;
mod round;
mod scan;
mod source;
mod wait;
mod watch;

pub(crate) use self::{
    call::{Call, RingUse, Sink},
    change::{Added, Changes, Outcome, Request, MAX_HALTED},
    class::Class,
    nest::{Edge, MAX_DEPTH},
    notify::{News, Relay},
    scan::Readable,
    source::{After, Job, Peeked, Posted, Source, Taken},
    wait::Timeout,
    watch::Traits,
};

use self::{
    account::Account,
    notify::Notifier,
    ready::Lines,
    wait::{Waiters, Wish},
    watch::Head,
};
use crate::{
    ring::{Fill, Memory, Ring},
    sys::{
        cell::{scalar_enum, SetUnder, Unguarded},
        defer::Deferred,
        file::Backlink,
        lock::class,
        registry::{self, Classes, Registry, Schema},
        task::Identity,
    },
};
use core::sync::atomic::{AtomicU64, Ordering};
use kernel::{prelude::*, sync::Arc};

pub(crate) type Queue = Registry<Kevent>;
/// The queue's part of a watch.
pub(crate) type Watch = registry::Entry<Kevent>;
/// A whole watch, with its source's part `S`, which reaches it through `B`.
pub(crate) type Node<S, B = ()> = registry::Node<Kevent, S, B>;
pub(crate) type Table = registry::Table<Kevent>;
pub(crate) type Locked<'a> = registry::Locked<'a, Kevent>;
type TableGuard<'a> = registry::TableGuard<'a, Kevent>;

/// What makes a registry a queue.
pub(crate) struct Kevent;

impl Schema for Kevent {
    type Shared = Shared;
    type State = State;
    /// A queue gets its account with its first watch.
    type Ledger = Option<Arc<Account>>;
    type Head = Head;
    type Body = dyn Source;
    type Wish = Wish;

    #[inline]
    fn leave(locked: &mut Locked<'_>, watch: &Watch) -> bool {
        locked.forget(watch)
    }

    #[inline]
    fn stop(table: &Table, watch: &Watch, was_pending: bool) {
        watch.body().stop(table, was_pending);
        table.ledger().iter().for_each(|account| account.refund());
    }
}

scalar_enum! {
    pub(crate) enum RingMode {
        None,
        Ordered,
        Eager,
    }
}

/// What needs no lock to be read.
#[pin_data]
pub(crate) struct Shared {
    /// The watches that are `Ready` or `Parked`. It does not dip while one moves.
    pending: SetUnder<State, u32>,
    parked: SetUnder<State, u32>,
    dead: SetUnder<State, u32>,
    ring_mode: SetUnder<State, RingMode>,
    pub(crate) file: Backlink,
    /// Another queue has watched it.
    nested: Unguarded<bool>,
    /// The calls that [`State::calls`] lacks.
    calls: AtomicU64,
    /// Never the same for two queues.
    serial: u64,
    opener: Identity,
    #[pin]
    notifier: Deferred<Notifier>,
}

/// What `state` guards, besides the lists.
#[derive(Default)]
pub(crate) struct State {
    lines: Lines,
    waiters: Waiters,
    ring: Option<Ring>,
    /// The top priority published since the ring was last empty, while `O_ASYNC` is on.
    ring_top: u8,
    /// At some time it has been polled, or had `O_ASYNC`.
    observed: bool,
    /// A round has picked watches and has yet to settle them.
    delivering: bool,
    /// Meanwhile, a scan has found a source empty.
    scan_missed: bool,
    /// Counts reports, for the threads that wait for several.
    arrivals: u64,
    /// Counts news of parked watches, so that a thread does not sleep on any that it has not seen.
    parked_news: u64,
    calls: u64,
    /// Counts the events that were delivered and did not go through the ring.
    unrecorded: u64,
}

impl State {
    fn fill(&self) -> Fill {
        self.ring.as_ref().map(Ring::fill).unwrap_or_default()
    }
}

impl Queue {
    /// The caller must [`Self::close`] it.
    pub(crate) fn open() -> Result<Arc<Self>> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);

        let shared = pin_init!(Shared {
            pending: SetUnder::new(0),
            parked: SetUnder::new(0),
            dead: SetUnder::new(0),
            ring_mode: SetUnder::new(RingMode::None),
            file: Backlink::new(),
            nested: Unguarded::new(false),
            calls: AtomicU64::new(0),
            serial: SERIAL.fetch_add(1, Ordering::Relaxed),
            opener: Identity::current(),
            notifier <- Deferred::new(Notifier::new()),
        });
        let classes = Classes {
            table: class!(c"kevent.table"),
            scan: class!(c"kevent.scan"),
            state: class!(c"kevent.state"),
        };
        Self::new(shared, State::default(), None, classes)
    }

    /// Drops every watch, after the last call. Outer queues may keep the empty shell for a while.
    pub(crate) fn close(&self) {
        let mut table = self.table_unkillable();
        table.clear();
        let account = table.ledger_mut().take();
        drop(table);
        if !self.ring_is(RingMode::None) {
            drop(self.lock(|locked| locked.ring.take()));
        }
        nest::forget(self);
        self.notifier.hang_up();
        self.notifier.finish();
        account.inspect(|account| account.leave(self));
    }

    pub(crate) fn opener(&self) -> &Identity {
        &self.opener
    }

    pub(crate) fn is_closed(&self) -> bool {
        !self.file.is_open()
    }

    /// Whether a thread is asleep in a call on this queue.
    pub(crate) fn has_sleeper(&self) -> bool {
        self.sleeping() != 0
    }

    pub(crate) fn pending(&self) -> u32 {
        self.pending.get()
    }

    pub(crate) fn count_call(&self) {
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn ring_is(&self, mode: RingMode) -> bool {
        self.ring_mode.get() == mode
    }

    pub(crate) fn set_ring(&self, ring: Ring, mode: RingMode) -> Result {
        // A delivery that began without a ring must end without one.
        let _table = self.table(0)?;
        if !self.ring_is(RingMode::None) {
            return Err(EBUSY);
        }
        self.lock(|locked| {
            locked.ring = Some(ring);
            locked.show_more();
            self.ring_mode.set(locked, mode);
            // From here on, all who sleep on an eager queue wait for the ring.
            locked.wake_all();
        });
        Ok(())
    }

    pub(crate) fn ring_memory(&self) -> Option<Memory> {
        self.lock(|locked| locked.ring.as_ref().map(|ring| ring.memory().clone()))
    }
}
