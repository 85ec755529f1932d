// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_POOL`: buffers that the standing receives of a queue share.
//!
//! The program hands a buffer in with a store to its own memory, which nothing announces. So while
//! any receive waits for one, the pool's watch stays pending and every call has it look. For the
//! sake of threads that sleep meanwhile, a timeout raises it now and then.

use super::{check_allowed, check_always_on, pooled, Owner};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits, Watch},
    source::{Kind, Maker},
    sys::{
        alarm::{Expire, Timeout},
        array::Fifo,
        cell::{SetUnder, Unguarded},
        clock::Clock,
        registry::{Key, TableCell},
        task::{self, Task},
        user::{Plain, UserAddr},
    },
};
use core::{
    any::Any,
    sync::atomic::{fence, Ordering},
};
use kernel::{prelude::*, sync::Arc};

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_POOL_EMPTY,
    flags: 0,
    maker: Maker::Named(add),
};

/// Nanoseconds between looks at an empty pool. They double from the first to the last.
const FIRST_PAUSE: u64 = 250_000;
const LAST_PAUSE: u64 = 32_000_000;

pub(super) struct Pool {
    pub(super) owner: Owner,
    /// Of its watch.
    id: u64,
    slots: UserAddr,
    buffers: UserAddr,
    count: u32,
    pub(super) size: u32,
    /// The slot to look in next.
    next: SetUnder<Table, u32>,
    /// A buffer that was taken and not filled, plus 1; or 0. Any more are in `spares`.
    spare: SetUnder<Table, u32>,
    spares: TableCell<KVVec<u32>>,
    /// The receives that wait for a buffer, in turn. Some may have gone.
    waiters: TableCell<Fifo<Key>>,
    /// How many of them still wait.
    waiting: SetUnder<Table, u32>,
    removed: SetUnder<Table, bool>,
}

struct Keeper {
    pool: Arc<Pool>,
    pause: Unguarded<u64>,
    /// `KEVENT_POOL_EMPTY` has been delivered since the last time that no receive waited.
    told: SetUnder<Table, bool>,
}

type PoolWatch = Node<Keeper, Timeout>;

fn add(request: &Request<'_>) -> Result<Added> {
    let (record, table) = (request.record, request.table);
    let [address, shape] = record.ext;
    let (count, size) = ((shape >> 32) as u32, shape as u32);
    check_allowed()?;
    check_always_on(record)?;
    let fits =
        (1..=KEVENT_POOL_MAX_BUFFERS).contains(&count) && (1..=i32::MAX as u32).contains(&size);
    if !fits || record.user != 0 || address % 4 != 0 {
        return Err(EINVAL);
    }
    let (slots, offset) = (
        UserAddr::new(address),
        (count as usize * 4).next_multiple_of(64),
    );
    let bytes = u64::from(count) * u64::from(size) + offset as u64;
    slots.check(usize::try_from(bytes).map_err(|_| EFAULT)?)?;
    slots.read_word()?;
    PoolWatch::prepare(table, false)?;
    let pool = Pool {
        owner: Owner::current()?,
        id: record.id,
        slots,
        buffers: slots.plus(offset),
        count,
        size,
        next: SetUnder::new(0),
        spare: SetUnder::new(0),
        spares: TableCell::new(
            table,
            KVVec::with_capacity(count as usize, GFP_KERNEL_ACCOUNT)?,
        ),
        waiters: TableCell::new(table, Fifo::default()),
        waiting: SetUnder::new(0),
        removed: SetUnder::new(false),
    };
    let keeper = Keeper {
        pool: Arc::new(pool, GFP_KERNEL_ACCOUNT)?,
        pause: Unguarded::new(0),
        told: SetUnder::new(false),
    };
    request.install(Traits::Queued, (keeper, Timeout::new(0)), |_| Ok(0))
}

fn watch_of(table: &Table, id: u64) -> Result<&PoolWatch> {
    let name = Record {
        kind: KEVENT_POOL,
        id,
        ..Record::zeroed()
    };
    table
        .find(&name, None)
        .ok()
        .and_then(|(watch, _)| watch.downcast())
        .ok_or(ENOBUFS)
}

impl Pool {
    /// The caller's pool with this `id`.
    pub(super) fn find(table: &Table, id: u64) -> Result<Arc<Self>> {
        let pool = &watch_of(table, id)?.pool;
        pool.owner.check().map(|()| pool.clone())
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    pub(super) fn buffer(&self, index: u32) -> UserAddr {
        self.buffers
            .plus((index as usize).wrapping_mul(self.size as usize))
    }

    fn slot(&self, number: u32) -> UserAddr {
        self.slots.plus(number as usize * 4)
    }

    /// About how many receives could stop waiting. It must not wait for a page, as a scan would
    /// hold up those of other processes.
    fn prospects(&self) -> u32 {
        let (waiting, next) = (self.waiting.get(), self.next.get());
        if self.spare.get() != 0 {
            return waiting;
        }
        let turns = Iterator::chain(next..self.count, 0..next).take(waiting as usize);
        let filled = turns.take_while(|&turn| self.slot(turn).glance_at_word() != Ok(0));
        filled.count() as u32
    }

    /// A free buffer, unless there is none or others have been waiting for one.
    #[inline]
    pub(super) fn take_in_turn(&self, table: &Table) -> Result<Option<u32>> {
        match self.waiting.get() {
            0 => self.take(table),
            _ => Ok(None),
        }
    }

    #[inline(always)]
    fn take(&self, table: &Table) -> Result<Option<u32>> {
        if self.removed.get() {
            return Err(ENOBUFS);
        }
        if let Some(index) = self.spare.get().checked_sub(1) {
            let another = self.spares.with(table, KVVec::pop)?;
            self.spare.set(table, another.unwrap_or(0));
            return Ok(Some(index));
        }
        let slot = self.slot(self.next.get());
        let Some(index) = slot.read_word()?.checked_sub(1) else {
            return Ok(None);
        };
        // The program had finished with the buffer before it filled the slot.
        fence(Ordering::Acquire);
        slot.clear_word()?;
        let next = self.next.get().wrapping_add(1);
        self.next
            .set(table, if next == self.count { 0 } else { next });
        (index < self.count).then_some(Some(index)).ok_or(EINVAL)
    }

    /// Takes back a buffer that no event has named.
    pub(super) fn put_back(&self, table: &Table, index: u32) {
        match self.spare.get() {
            0 => self.spare.set(table, index + 1),
            // There is room, unless the program has handed a buffer in twice.
            _ => drop(
                self.spares
                    .with(table, |spares| spares.push_within_capacity(index + 1)),
            ),
        }
    }

    /// Has a receive [granted](pooled::grant) a buffer when its turn has come.
    #[cold]
    pub(super) fn wait(&self, table: &Table, receive: &Watch) -> Result {
        let keeper = watch_of(table, self.id)?;
        let is_waiting = |key| table.get(key).is_some_and(pooled::is_waiting);
        self.waiters.with(table, |waiters| {
            waiters.push_among(table.key(receive), is_waiting)
        })??;
        self.waiting.set(table, self.waiting.get() + 1);
        if self.waiting.get() == 1 {
            keeper.told.set(table, false);
            // The call may end before it comes to the pool's watch.
            keeper.look_soon();
            keeper.watch().raise(Relay::NOW);
        }
        Ok(())
    }

    /// Notes that a receive waits no longer.
    pub(super) fn leave(&self, table: &Table) {
        self.waiting
            .set(table, self.waiting.get().saturating_sub(1));
        if self.waiting.get() == 0 {
            let _ = self.waiters.with(table, Fifo::clear);
        }
    }

    /// Ends the wait of the first receive that is still there, and says whether there was one.
    fn serve(&self, table: &Table, buffer: Result<u32>) -> bool {
        while let Ok(Some(key)) = self.waiters.with(table, Fifo::pop) {
            task::yield_now();
            if table
                .get(key)
                .is_some_and(|watch| pooled::grant(table, watch, self, buffer))
            {
                self.leave(table);
                return true;
            }
        }
        self.waiting.set(table, 0);
        false
    }
}

impl PoolWatch {
    /// Gives the receives that wait the buffers that have come back, or the errors.
    fn share_out(&self, table: &Table) {
        let (pool, before) = (&*self.pool, self.pool.waiting.get());
        while pool.waiting.get() != 0 {
            let Some(buffer) = pool.take(table).transpose() else {
                break;
            };
            if let (false, Ok(index)) = (pool.serve(table, buffer), buffer) {
                pool.put_back(table, index);
            }
        }
        if (1..before).contains(&pool.waiting.get()) {
            self.look_soon();
        }
    }

    /// Starts the pauses over. They go on for as long as a receive waits.
    fn look_soon(&self) {
        self.cancel();
        self.pause.set(FIRST_PAUSE);
        let deadline = Clock::Monotonic.after(FIRST_PAUSE);
        self.timeout().deadline().set(deadline);
        self.start(Clock::Monotonic);
    }

    fn has_news(&self) -> bool {
        !self.told.get() && self.watch().event() != 0
    }
}

impl Expire for PoolWatch {
    fn expire(&self) -> bool {
        let waits = self.pool.waiting.get() != 0;
        if waits {
            self.pause
                .set((self.pause.get() * 2).clamp(FIRST_PAUSE, LAST_PAUSE));
            self.timeout()
                .deadline()
                .set(Clock::Monotonic.after(self.pause.get()));
            self.watch().raise(Relay::NOW);
        }
        waits
    }
}

impl Source for PoolWatch {
    fn modify(&self, _table: &Table, _record: &Record) -> Result<u32> {
        Err(EINVAL)
    }

    fn peek(&self, _depth: u32) -> Peeked {
        if self.pool.waiting.get() == 0 {
            return Peeked::Stale;
        }
        match self.pool.prospects() + u32::from(self.has_news()) {
            0 => Peeked::Foreign,
            events => Peeked::Ready(events),
        }
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        self.share_out(table);
        let waiting = self.pool.waiting.get();
        if waiting == 0 {
            return Taken::Stale;
        }
        if !self.has_news() {
            return Taken::StillForeign;
        }
        (event.event, event.ret_data) = (KEVENT_POOL_EMPTY, [waiting, 0]);
        Taken::Event(After::More)
    }

    fn commit(&self, table: &Table) {
        self.told.set(table, true);
    }

    fn stop(&self, table: &Table, _was_pending: bool) {
        self.pool.removed.set(table, true);
        while self.pool.serve(table, Err(ENOBUFS)) {}
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn suits(&self, task: &Task) -> bool {
        self.pool.owner.is(task)
    }

    fn backlog(&self) -> u32 {
        self.pool.waiting.get().saturating_add(1)
    }
}
