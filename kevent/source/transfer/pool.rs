// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_POOL`: buffers that the standing receives of a queue share.
//!
//! The program hands a buffer in with a store to its own memory, which nothing announces. So while
//! any receive waits for one, the pool's watch stays pending and every call has it look. For the
//! sake of threads that sleep meanwhile, each look that leaves some waiting starts a timeout.
//!
//! No receive waits on a lower priority than its own: the pool's watch rises to the most urgent,
//! serves that first, and takes back for it a buffer that a less urgent one has yet to fill.

use super::{
    check_allowed, check_always_on,
    pooled::Receive,
    turns::{Turn, Turns},
    Owner,
};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Request, Source, Table, Taken, Traits, Watch},
    source::{Kind, Maker},
    sys::{
        alarm::{Expire, Timeout},
        cell::{SetUnder, Unguarded},
        clock::Clock,
        registry::TableCell,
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
    /// The receives that wait for a buffer.
    waiters: TableCell<Turns>,
    /// Those that were then granted one.
    granted: TableCell<Turns>,
    /// How many still wait.
    waiting: SetUnder<Table, u32>,
    /// The number of the last turn.
    last_turn: SetUnder<Table, u32>,
    /// The buffers with data whose event could not be copied out.
    pub(super) unreported: SetUnder<Table, u32>,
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
        waiters: TableCell::new(table, Turns::default()),
        granted: TableCell::new(table, Turns::default()),
        waiting: SetUnder::new(0),
        last_turn: SetUnder::new(0),
        unreported: SetUnder::new(0),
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

    /// The memory is the program's again once the pool is removed, so every address comes from here.
    #[inline(always)]
    fn address(&self, start: UserAddr, offset: usize) -> Result<UserAddr> {
        (!self.removed.get())
            .then(|| start.plus(offset))
            .ok_or(ENOBUFS)
    }

    #[inline(always)]
    pub(super) fn buffer(&self, index: u32) -> Result<UserAddr> {
        self.address(
            self.buffers,
            (index as usize).wrapping_mul(self.size as usize),
        )
    }

    #[inline(always)]
    fn slot(&self, number: u32) -> Result<UserAddr> {
        self.address(self.slots, number as usize * 4)
    }

    /// About how many receives could stop waiting. It must not wait for a page, as a scan would
    /// hold up those of other processes.
    fn prospects(&self) -> u32 {
        let (waiting, next) = (self.waiting.get(), self.next.get());
        if self.spare.get() != 0 {
            return waiting;
        }
        let turns = Iterator::chain(next..self.count, 0..next).take(waiting as usize);
        let glance = |turn| self.slot(turn).and_then(UserAddr::glance_at_word);
        let filled = turns.take_while(|&turn| glance(turn) != Ok(0));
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
        if self.spare.get() != 0 {
            return Ok(self.take_spare(table));
        }
        let Some(index) = self.slot(self.next.get())?.take_word()?.checked_sub(1) else {
            return Ok(None);
        };
        // The program had finished with the buffer before it filled the slot.
        fence(Ordering::Acquire);
        let next = self.next.get().wrapping_add(1);
        self.next
            .set(table, if next == self.count { 0 } else { next });
        (index < self.count).then_some(Some(index)).ok_or(EINVAL)
    }

    #[inline(never)]
    fn take_spare(&self, table: &Table) -> Option<u32> {
        let index = self.spare.get().checked_sub(1);
        let another = self.spares.with(table, KVVec::pop).ok().flatten();
        self.spare.set(table, another.unwrap_or(0));
        index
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

    /// Has a receive [granted](Receive::grant) a buffer in its turn, and gives the number of that.
    #[cold]
    pub(super) fn wait(&self, table: &Table, receive: &Watch) -> Result<u32> {
        let keeper = watch_of(table, self.id)?;
        let (key, number) = (table.key(receive), self.last_turn.get().wrapping_add(1));
        self.last_turn.set(table, number);
        let holds = |turn| Receive::waiting(table, self, turn).is_some();
        self.waiters.with(table, |waiters| {
            waiters.push(receive.class().priority(), Turn { key, number }, holds)
        })??;
        self.waiting.set(table, self.waiting.get() + 1);
        let (watch, is_first) = (keeper.watch(), self.waiting.get() == 1);
        if is_first {
            keeper.told.set(table, false);
            // The call may end before it comes to the pool's watch.
            keeper.look_soon();
            watch.join_class(table, watch.own_class());
        }
        let is_urgent = receive.class().priority() > watch.class().priority();
        if is_urgent {
            watch.join_class(table, receive.class());
        }
        if is_first || is_urgent {
            watch.raise_anew();
        }
        Ok(number)
    }

    /// Notes that a receive waits no longer.
    pub(super) fn leave(&self, table: &Table) {
        self.waiting
            .set(table, self.waiting.get().saturating_sub(1));
        if self.waiting.get() == 0 {
            let _ = self.waiters.with(table, Turns::clear);
        }
    }

    /// Ends the wait of the first receive that is still there, and says whether there was one.
    fn serve(&self, table: &Table, buffer: Result<u32>) -> bool {
        while let Ok(Some(turn)) = self.waiters.with(table, Turns::pop_most_urgent) {
            task::yield_now();
            if let Some(receive) = Receive::waiting(table, self, turn) {
                receive.grant(table, buffer);
                let priority = receive.watch().class().priority();
                let holds = |turn| Receive::granted(table, self, turn).is_some();
                // Without the memory for this, it keeps the buffer whoever else needs one.
                let _ = self
                    .granted
                    .with(table, |all| all.push(priority, turn, holds));
                self.leave(table);
                return true;
            }
        }
        self.waiting.set(table, 0);
        false
    }

    /// Takes a buffer back from a receive that is less urgent than the first waiter, if one has any.
    fn recall(&self, table: &Table) -> bool {
        let Ok(Some(top)) = self.waiters.with(table, |waiters| waiters.top()) else {
            return false;
        };
        while let Ok(Some(turn)) = self.granted.with(table, |all| all.pop_below(top)) {
            task::yield_now();
            if let Some(receive) = Receive::granted(table, self, turn) {
                // It is still pending, and so will ask for another.
                receive.disarm(table);
                return true;
            }
        }
        false
    }
}

impl PoolWatch {
    /// Gives the receives that wait the buffers that have come back, or the errors.
    fn share_out(&self, table: &Table) {
        let (pool, before) = (&*self.pool, self.pool.waiting.get());
        while pool.waiting.get() != 0 {
            let buffer = match pool.take(table).transpose() {
                Some(buffer) => buffer,
                None if pool.recall(table) => continue,
                None => break,
            };
            if let (false, Ok(index)) = (pool.serve(table, buffer), buffer) {
                pool.put_back(table, index);
            }
        }
        if (1..before).contains(&pool.waiting.get()) {
            self.look_soon();
        }
    }

    /// Starts the pauses over.
    fn look_soon(&self) {
        self.pause.set(FIRST_PAUSE);
        self.reset(Clock::Monotonic.after(FIRST_PAUSE));
        self.look_again();
    }

    fn look_again(&self) {
        self.start(Clock::Monotonic);
    }

    fn has_news(&self) -> bool {
        !self.told.get() && self.watch().event() != 0
    }
}

impl Expire for PoolWatch {
    fn expire(&self) -> bool {
        if self.pool.waiting.get() != 0 {
            let pause = (self.pause.get() * 2).clamp(FIRST_PAUSE, LAST_PAUSE);
            self.pause.set(pause);
            self.timeout().deadline().set(Clock::Monotonic.after(pause));
            self.watch().raise_anew();
        }
        false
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
        self.look_again();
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
        self.look_again();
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

    fn release(&self, _table: &Table) -> Result {
        (self.pool.unreported.get() == 0).then_some(()).ok_or(EBUSY)
    }

    /// Any sleeper must look, as only that starts the next pause.
    fn backlog(&self) -> u32 {
        MAX_RECORDS
    }
}
