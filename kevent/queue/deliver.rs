// SPDX-License-Identifier: GPL-2.0

//! Turning pending watches into events.
//!
//! Delivery goes in rounds. Each picks a batch from the front of one line, asks the sources for
//! their events, copies those out, and only then moves the watches on. So a watch is on its list
//! for as long as anything could go wrong, and no other thread ever finds it missing.

use super::{
    ready::{Class, Place},
    table::Table,
    watch::{flag, Traits, Watch},
    work, Queue, State,
};
use crate::{
    abi::*,
    ring::Fill,
    source::{After, ErrandRef, Occasion, Taken},
    sys::{
        array::ArrayVec,
        task::{self, Task},
        user::UserAddr,
    },
};
use kernel::prelude::*;

/// The most events that a sink is given at once.
pub(crate) const BATCH: usize = 16;

/// Where a call's events go.
pub(crate) enum Sink<'a> {
    Array(UserAddr),
    /// An array, and the ordered ring as well.
    ArrayAndRing(UserAddr),
    /// Takes events and returns how many it took.
    Stream(&'a mut dyn FnMut(&[Record]) -> usize),
    Ring,
}

/// One call that collects events.
pub(crate) struct Call<'a> {
    pub(super) sink: Sink<'a>,
    pub(super) max: usize,
    pub(super) delivered: usize,
    /// The ring counts of the events that it has put there.
    pub(crate) first_slot: u64,
    pub(crate) slots: u32,
    /// Its class, and the first ticket given out after it chose that.
    class: Class,
    horizon: u64,
    /// Wake-one watches that it requeued, which are no reason to wake another thread.
    quiet: u32,
    /// It is counted among the threads on their way to take an event.
    pub(super) woken: bool,
    /// `State::parkings` when it last looked at the parked watches.
    pub(super) parkings: Option<u64>,
    /// It left a watch parked for the sake of an unconsumed slot.
    pub(super) blocked: bool,
}

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(sink: Sink<'a>, max: usize) -> Self {
        Self {
            sink,
            max,
            delivered: 0,
            first_slot: 0,
            slots: 0,
            class: Class::default(),
            horizon: 0,
            quiet: 0,
            woken: false,
            parkings: None,
            blocked: false,
        }
    }

    #[inline]
    pub(super) fn is_for_ring(&self) -> bool {
        matches!(self.sink, Sink::Ring)
    }

    #[inline]
    fn uses_ring(&self) -> bool {
        matches!(self.sink, Sink::Ring | Sink::ArrayAndRing(_))
    }

    #[inline]
    fn copy_out(&mut self, events: &[Record]) -> usize {
        match &mut self.sink {
            _ if events.is_empty() => 0,
            Sink::Array(array) | Sink::ArrayAndRing(array) => {
                let offset = self.delivered.wrapping_mul(size_of::<Record>());
                array.plus(offset).write_slice(events)
            }
            Sink::Stream(put) => put(events),
            Sink::Ring => events.len(),
        }
    }
}

/// What becomes of a watch at the end of a round.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    /// It keeps its place.
    Keep,
    Stale,
    /// It is for another thread.
    Foreign,
    /// It must wait for its slot to be consumed.
    Blocked,
    Delivered(After),
}

/// What follows a round.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Round,
    Errands,
    Done,
    Fault,
}

struct Round<'t> {
    batch: ArrayVec<(&'t Watch, Fate), BATCH>,
    events: ArrayVec<Record, BATCH>,
    fill: Fill,
    /// The events that the call could still take.
    room: usize,
    /// Another group might have an older event, should the first watch prove stale.
    contested: bool,
    next: Next,
}

impl Queue {
    /// Delivers what is pending, in one class, without waiting for more.
    pub(super) fn deliver(&self, call: &mut Call<'_>) -> Result {
        call.quiet = 0;
        loop {
            let mut table = self.table.lock()?;
            if self.work.get() & work::PARKED != 0 {
                self.reclaim(call)?;
            }
            let mut next = self.round(&table, call);
            while next == Next::Round {
                task::yield_or_die()?;
                next = self.round(&table, call);
            }
            self.reap(&mut table);
            match next {
                Next::Errands => self.run_errands(table, call)?,
                Next::Fault => return Err(EFAULT),
                Next::Done | Next::Round => return Ok(()),
            }
        }
    }

    /// Puts the parked watches that this call can take back in line. The caller holds `table`.
    #[cold]
    fn reclaim(&self, call: &mut Call<'_>) -> Result {
        let (task, for_ring) = (Task::current(), call.is_for_ring());
        self.state.with(|state| state.ready.start_reclaim());
        while self.state.with(|state| {
            let fill = state.fill();
            let mut wanted = |watch: &Watch| {
                let (suits, blocked) = (watch.suits(task), for_ring && watch.has_slot_in(fill));
                call.blocked |= suits && blocked;
                suits && !blocked
            };
            let more = (0..BATCH).all(|_| state.ready.reclaim_next(&mut wanted));
            state.show_work(self);
            more
        }) {
            task::yield_or_die()?;
        }
        Ok(())
    }

    /// Runs the errands of the watches at the front of the call's line, without `table`.
    #[inline(never)]
    fn run_errands(&self, table: impl core::ops::Deref<Target = Table>, call: &Call<'_>) -> Result {
        let mut front = ArrayVec::<&Watch, BATCH>::new();
        self.state.with(|state| {
            let line = state.ready.line(call.class).iter();
            for watch in line.take(state.room(call, state.fill()).min(BATCH)) {
                // SAFETY: It is on one of this queue's lists.
                front.push(unsafe { table.lend(watch) });
            }
        });
        let task = Task::current();
        let mut errands = [const { None::<ErrandRef> }; BATCH];
        for (errand, watch) in errands.iter_mut().zip(&*front) {
            if watch.traits != Traits::Plain && watch.suits(task) {
                *errand = watch.source().errand(Occasion::Delivery);
            }
        }
        drop(table);
        for errand in errands.iter().flatten() {
            errand.run(None);
        }
        task::yield_or_die()
    }

    #[inline]
    fn round(&self, table: &Table, call: &mut Call<'_>) -> Next {
        let mut round = Round {
            batch: ArrayVec::new(),
            events: ArrayVec::new(),
            fill: Fill::default(),
            room: 0,
            contested: false,
            next: Next::Round,
        };
        self.state.with(|state| {
            state.pick(table, call, &mut round);
            if round.batch.is_empty() {
                state.finish(self, call);
            }
        });
        if round.batch.is_empty() {
            return Next::Done;
        }
        round.take(call);
        round.commit(call);
        self.state.with(|state| state.settle(self, call, &round))
    }
}

impl Watch {
    /// Whether an unconsumed slot keeps its next event out of the ring.
    #[inline]
    fn has_slot_in(&self, fill: Fill) -> bool {
        self.traits != Traits::Queued && fill.holds(self.slot.get())
    }
}

impl Round<'_> {
    /// Asks each source for its event.
    #[inline]
    fn take(&mut self, call: &mut Call<'_>) {
        let (uses_ring, for_ring) = (call.uses_ring(), call.is_for_ring());
        let mut free = self.fill.free;
        for (index, (watch, fate)) in self.batch.iter_mut().enumerate() {
            if self.contested && index > 0 && self.events.is_empty() {
                break;
            }
            if watch.traits != Traits::Plain && !watch.suits(Task::current()) {
                *fate = Fate::Foreign;
                continue;
            }
            let has_slot = uses_ring && watch.has_slot_in(self.fill);
            if has_slot && for_ring {
                (*fate, call.blocked) = (Fate::Blocked, true);
                continue;
            }
            let Some(event) = self.events.push(watch.blank_event(call.class)) else {
                break;
            };
            let after = match watch.source().take(event) {
                Taken::Event(after) => after,
                Taken::Errand => {
                    self.events.pop();
                    self.next = Next::Errands;
                    break;
                }
                other => {
                    self.events.pop();
                    *fate = match other {
                        Taken::Stale => Fate::Stale,
                        Taken::Foreign => Fate::Foreign,
                        _ => Fate::Keep,
                    };
                    continue;
                }
            };
            *fate = Fate::Delivered(after);
            if uses_ring {
                match free.checked_sub(1) {
                    Some(left) if !has_slot => free = left,
                    _ => event.ret_flags |= KEVENT_RET_COPY_FAILED,
                }
            }
        }
    }

    /// Copies the events out, and tells the sources of those that arrived.
    #[inline]
    fn commit(&mut self, call: &mut Call<'_>) {
        let mut copied = call.copy_out(&self.events);
        if copied < self.events.len() {
            self.next = Next::Fault;
        }
        call.delivered = call.delivered.wrapping_add(copied);
        self.room = self.room.wrapping_sub(copied);
        for (watch, fate) in self.batch.iter_mut() {
            if let Fate::Delivered(_) = fate {
                match copied.checked_sub(1) {
                    Some(left) => copied = left,
                    None => {
                        *fate = Fate::Keep;
                        watch.source().put_back();
                        continue;
                    }
                }
                watch.source().commit();
            }
        }
    }
}

impl State {
    #[inline]
    fn room(&self, call: &Call<'_>, fill: Fill) -> usize {
        let room = call.max.saturating_sub(call.delivered);
        if call.is_for_ring() {
            return room.min(fill.free as usize);
        }
        room
    }

    /// Fills the round's batch. The first event of a call settles its class.
    #[inline]
    fn pick<'t>(&mut self, table: &'t Table, call: &mut Call<'_>, round: &mut Round<'t>) {
        self.waiters.check_in(call);
        if call.delivered == 0 {
            let Some(top) = self.ready.top() else { return };
            (call.class, round.contested) = top;
            call.horizon = self.ready.ticket();
        }
        if call.uses_ring() {
            round.fill = self.fill();
        }
        round.room = self.room(call, round.fill);
        let line = self
            .ready
            .line(call.class)
            .iter()
            .take(round.room.min(BATCH));
        for watch in line.take_while(|watch| watch.ticket.get() < call.horizon) {
            watch
                .flags
                .set(watch.flags.get() & !flag::FRESH | flag::TAKEN);
            // SAFETY: It is on one of this queue's lists.
            round.batch.push((unsafe { table.lend(watch) }, Fate::Keep));
        }
        if call.is_for_ring() {
            self.reserved = round.batch.len() as u32;
        }
    }

    /// Publishes the round's events if they go into the ring, and moves its watches on.
    #[inline]
    fn settle(&mut self, queue: &Queue, call: &mut Call<'_>, round: &Round<'_>) -> Next {
        if call.uses_ring() {
            self.publish(call, round);
        }
        for &(watch, fate) in &*round.batch {
            let flags = watch.flags.get();
            watch.flags.set(flags & !flag::TAKEN);
            let fresh = flags & flag::FRESH != 0;
            match fate {
                Fate::Delivered(after) => {
                    self.delivered = self.delivered.wrapping_add(1);
                    self.after_event(call, watch, after, fresh, round.room > 0);
                }
                _ if watch.place() != Place::Ready => {}
                Fate::Stale => self.rest(watch, fresh),
                Fate::Foreign | Fate::Blocked if !fresh => self.park(queue, watch, fate),
                _ => watch.flags.set(watch.flags.get() | flag::FRESH),
            }
        }

        let next = match round.next {
            // The slots of one call are adjacent, and an errand would let other calls in between.
            Next::Errands if call.slots > 0 && !call.is_for_ring() => Next::Done,
            Next::Round if round.room == 0 || !self.has_more_for(call) => Next::Done,
            next => next,
        };
        match next {
            Next::Done | Next::Fault => self.finish(queue, call),
            Next::Round | Next::Errands => self.show_work(queue),
        }
        next
    }

    #[inline]
    fn publish(&mut self, call: &mut Call<'_>, round: &Round<'_>) {
        self.reserved = 0;
        let delivered = round
            .batch
            .iter()
            .filter(|(_, fate)| matches!(fate, Fate::Delivered(_)));
        for ((watch, _), event) in delivered.zip(&*round.events) {
            if event.ret_flags & KEVENT_RET_COPY_FAILED == 0 {
                if call.slots == 0 {
                    call.first_slot = round.fill.written;
                }
                call.slots = call.slots.wrapping_add(1);
                self.record(watch, event);
            }
        }
    }

    #[inline(always)]
    fn after_event(
        &mut self,
        call: &mut Call<'_>,
        watch: &Watch,
        after: After,
        fresh: bool,
        room: bool,
    ) {
        match after {
            After::Remove => self.ready.shift(watch, Place::Dead),
            After::Disable => self.spend(watch),
            _ if watch.has(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH) => self.spend(watch),
            After::Rest => self.rest(watch, fresh),
            After::Recheck if watch.has(KEVENT_REQ_ET) => self.rest(watch, fresh),
            // It stays at the front, for the next round of this call.
            After::More if room => {}
            After::Recheck | After::More => {
                self.ready.requeue(watch);
                if watch.has(KEVENT_REQ_WAKEUP_ONE) && !fresh {
                    call.quiet = call.quiet.wrapping_add(1);
                }
            }
        }
    }

    /// Takes a watch out of line, unless it was raised again during the round.
    #[inline(always)]
    fn rest(&mut self, watch: &Watch, fresh: bool) {
        if fresh {
            self.ready.requeue(watch);
            self.arrivals = self.arrivals.wrapping_add(1);
        } else {
            self.ready.shift(watch, Place::Idle);
        }
    }

    #[cold]
    fn park(&mut self, queue: &Queue, watch: &Watch, fate: Fate) {
        self.ready.shift(watch, Place::Parked);
        self.parkings = self.parkings.wrapping_add(1);
        self.wake_for_parked(queue, watch, fate == Fate::Blocked);
    }

    #[inline]
    fn has_more_for(&self, call: &Call<'_>) -> bool {
        if call.delivered == 0 {
            return self.ready.len() != 0;
        }
        let first = self.ready.line(call.class).first();
        first.is_some_and(|watch| watch.ticket.get() < call.horizon)
    }

    /// Ends a delivery, and hands what is left to the next thread.
    #[inline]
    fn finish(&mut self, queue: &Queue, call: &mut Call<'_>) {
        call.parkings = Some(self.parkings);
        self.show_work(queue);
        if queue.has_sleeper() {
            self.wake_next(queue, call.quiet);
        }
    }
}
