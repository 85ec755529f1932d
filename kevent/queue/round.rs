// SPDX-License-Identifier: GPL-2.0

//! One round of delivery.
//!
//! It picks a batch from the front of one line, asks the sources for their events, copies those
//! out, and only then moves the watches on. So a watch is on its list for as long as anything could
//! go wrong, and no other thread ever finds it missing.

use super::{
    call::Call,
    ready::Place,
    table::Table,
    watch::{flag, Traits, Watch},
    Queue, State,
};
use crate::{
    abi::*,
    ring::Fill,
    source::{After, Taken},
    sys::{array::ArrayVec, task::Task},
};
use core::mem;

/// The most events that a sink is given at once.
pub(crate) const BATCH: usize = 16;

/// What becomes of a watch that gave no event.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    /// It keeps its place.
    Keep,
    Stale,
    Foreign,
    StillForeign,
    /// It must wait for its slot to be consumed.
    Blocked,
}

/// What follows a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Round,
    Errands,
    Done,
    Fault,
}

/// `RING` says that the call puts its events in the ring.
struct Round<'t, const RING: bool> {
    /// The watches of `events`, and those that gave none.
    fired: ArrayVec<(&'t Watch, After), BATCH>,
    passed: ArrayVec<(&'t Watch, Fate), BATCH>,
    events: ArrayVec<Record, BATCH>,
    fill: Fill,
    /// The events that the call could still take.
    room: usize,
    /// Another group might have an older event, should the first watch prove stale.
    contested: bool,
    /// Some source wants to hear that its event arrived.
    commits: bool,
    next: Next,
}

impl Queue {
    #[inline(never)]
    pub(super) fn round<const RING: bool>(&self, table: &Table, call: &mut Call<'_>) -> Next {
        let mut batch = ArrayVec::new();
        let mut round = Round::<RING> {
            fired: ArrayVec::new(),
            passed: ArrayVec::new(),
            events: ArrayVec::new(),
            fill: Fill::default(),
            room: 0,
            contested: false,
            commits: false,
            next: Next::Round,
        };
        self.state.with(
            #[inline(always)]
            |state| {
                round.pick(state, table, call, &mut batch);
                if batch.is_empty() {
                    state.finish(self, call);
                }
            },
        );
        if batch.is_empty() {
            return Next::Done;
        }
        round.take(call, &batch);
        round.commit(call);
        self.state.with(
            #[inline(always)]
            |state| round.settle(state, self, call),
        )
    }
}

impl Watch {
    /// Whether an unconsumed slot keeps its next event out of the ring.
    #[inline(always)]
    pub(super) fn has_slot_in(&self, fill: Fill) -> bool {
        self.traits != Traits::Queued && fill.holds(self.slot.get())
    }
}

impl<'t, const RING: bool> Round<'t, RING> {
    /// Fills the batch. The first event of a call settles its class.
    #[inline(always)]
    fn pick(
        &mut self,
        state: &mut State,
        table: &'t Table,
        call: &mut Call<'_>,
        batch: &mut ArrayVec<&'t Watch, BATCH>,
    ) {
        state.waiters.check_in(call);
        call.parkings.get_or_insert(state.parkings);
        if call.delivered == 0 {
            let Some(top) = state.ready.top() else { return };
            (call.class, self.contested) = top;
            call.horizon = state.ready.ticket();
        }
        self.room = call.max.wrapping_sub(call.delivered);
        if RING {
            self.fill = state.fill();
            self.room = call.room(self.fill);
        }
        let (horizon, limit) = (call.horizon, self.room.min(BATCH));
        let mut len = 0;
        state.ready.line(call.class).visit_while(
            #[inline(always)]
            |watch| {
                if len >= limit || watch.ticket.get() >= horizon {
                    return false;
                }
                watch
                    .flags
                    .set(watch.flags.get() & !flag::FRESH | flag::TAKEN);
                // SAFETY: It is on one of this queue's lists.
                batch.push(unsafe { table.lend(watch) });
                len += 1;
                true
            },
        );
        if RING && call.is_for_ring() {
            state.reserve_slots(batch.len());
        }
    }

    /// Asks each source for its event.
    #[inline(always)]
    fn take(&mut self, call: &mut Call<'_>, batch: &[&'t Watch]) {
        let (tag, mut free) = (call.class.tag(), self.fill.free);
        let mut rest = batch.iter();
        for &watch in &mut rest {
            let has_slot = RING && watch.has_slot_in(self.fill);
            let taken = if watch.traits != Traits::Plain && !watch.suits(Task::current()) {
                Some(Taken::Foreign)
            } else if has_slot && call.is_for_ring() {
                None
            } else if let Some(event) = self.events.push(watch.blank_event(tag)) {
                let taken = watch.source().take(event);
                if let Taken::Event(after) = taken {
                    match free.checked_sub(1) {
                        _ if !RING => {}
                        Some(left) if !has_slot => free = left,
                        _ => event.ret_flags |= KEVENT_RET_COPY_FAILED,
                    }
                    self.commits |= after != After::Recheck;
                    self.fired.push((watch, after));
                    continue;
                }
                self.events.pop();
                Some(taken)
            } else {
                Some(Taken::Moved)
            };
            let fate = match taken {
                Some(Taken::Stale) => Fate::Stale,
                Some(Taken::Foreign) => Fate::Foreign,
                Some(Taken::StillForeign) => Fate::StillForeign,
                Some(Taken::Errand) => {
                    self.next = Next::Errands;
                    Fate::Keep
                }
                Some(_) => Fate::Keep,
                None => {
                    call.blocked = true;
                    Fate::Blocked
                }
            };
            self.passed.push((watch, fate));
            if self.next == Next::Errands || (self.contested && self.events.is_empty()) {
                break;
            }
        }
        for &watch in rest {
            self.passed.push((watch, Fate::Keep));
        }
    }

    /// Copies the events out, and tells the sources of those that arrived.
    #[inline(always)]
    fn commit(&mut self, call: &mut Call<'_>) {
        let copied = call.copy_out(&self.events);
        call.delivered = call.delivered.wrapping_add(copied);
        self.room = self.room.wrapping_sub(copied);
        while let Some(&(watch, _)) = self.fired.get(copied..).and_then(<[_]>::last) {
            self.fired.pop();
            self.passed.push((watch, Fate::Keep));
            self.next = Next::Fault;
            watch.source().put_back();
        }
        if self.commits {
            let stateful = self
                .fired
                .iter()
                .filter(|(_, after)| *after != After::Recheck);
            stateful.for_each(|(watch, _)| watch.source().commit());
        }
    }

    /// Publishes the events if they go into the ring, and moves the watches on.
    #[inline(always)]
    fn settle(&self, state: &mut State, queue: &Queue, call: &mut Call<'_>) -> Next {
        if RING {
            self.publish(state, call);
            if mem::take(&mut state.scan_missed) && !self.fired.is_empty() {
                queue.announcer.repeat();
            }
        }
        for &(watch, fate) in &*self.passed {
            if fate != Fate::Stale || !state.ready.pass_first(call.class, watch, Some(0)) {
                state.after_pass(queue, call, watch, fate);
            }
        }
        let goes_on = self.room > 0 && self.next == Next::Round;
        let class = call.class;
        for &(watch, after) in &*self.fired {
            const MODES: u32 =
                KEVENT_REQ_ET | KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH | KEVENT_REQ_WAKEUP_ONE;
            let passed = match (after, watch.req_flags.get() & MODES) {
                (After::Recheck, KEVENT_REQ_ET) => state.ready.pass_first(class, watch, Some(0)),
                (After::Recheck, 0) => state.ready.pass_first(class, watch, None),
                (After::Recheck, KEVENT_REQ_DISPATCH) => {
                    state.ready.pass_first(class, watch, Some(flag::MUTED))
                }
                _ => false,
            };
            if !passed {
                state.after_event(call, watch, after, goes_on);
            }
        }
        if !RING {
            state.unrecorded = state.unrecorded.wrapping_add(self.fired.len() as u64);
        }

        let next = match self.next {
            // The slots of one call are adjacent, and an errand would let other calls in between.
            Next::Errands if RING && call.slots > 0 && !call.is_for_ring() => Next::Done,
            Next::Round if !goes_on || !state.has_more_for(call) => Next::Done,
            next => next,
        };
        match next {
            Next::Done | Next::Fault => state.finish(queue, call),
            Next::Round | Next::Errands => state.show_work(queue),
        }
        next
    }

    #[inline(always)]
    fn publish(&self, state: &mut State, call: &mut Call<'_>) {
        state.reserve_slots(0);
        if call.slots == 0 {
            call.first_slot = self.fill.written;
        }
        for ((watch, _), event) in self.fired.iter().zip(&*self.events) {
            if event.ret_flags & KEVENT_RET_COPY_FAILED == 0 {
                call.slots = call.slots.wrapping_add(1);
                state.record(watch, event, self.fill);
            } else {
                state.unrecorded = state.unrecorded.wrapping_add(1);
            }
        }
    }
}

impl State {
    #[inline(never)]
    fn after_event(&mut self, call: &mut Call<'_>, watch: &Watch, after: After, goes_on: bool) {
        let mode = watch.req_flags.get();
        match after {
            After::Remove => self.ready.shift(watch, Place::Dead),
            _ if mode & SPENT != 0 || after == After::Disable => self.spend(watch),
            After::Recheck if mode & KEVENT_REQ_ET != 0 => self.rest(watch),
            After::Rest => self.rest(watch),
            _ => {
                let flags = watch.flags.get();
                watch.flags.set(flags & !flag::TAKEN);
                if after == After::More && goes_on {
                    // It stays at the front, for the next round of this call.
                    return;
                }
                self.ready.requeue(watch);
                if mode & KEVENT_REQ_WAKEUP_ONE != 0 && flags & flag::FRESH == 0 {
                    call.quiet = call.quiet.wrapping_add(1);
                }
            }
        }
    }

    #[inline(never)]
    fn after_pass(&mut self, queue: &Queue, call: &mut Call<'_>, watch: &Watch, fate: Fate) {
        if fate == Fate::Stale {
            return self.rest(watch);
        }
        let flags = watch.flags.get() & !flag::TAKEN;
        if watch.place() != Place::Ready {
            watch.flags.set(flags);
        } else if fate == Fate::Keep || flags & flag::FRESH != 0 {
            watch.flags.set(flags | flag::FRESH);
        } else {
            watch.flags.set(flags);
            self.park(queue, call, watch, fate);
        }
    }

    /// Takes a watch out of line, unless it was raised again during the round.
    #[inline(always)]
    fn rest(&mut self, watch: &Watch) {
        let flags = watch.flags.get();
        if flags & flag::FRESH == 0 {
            self.ready.dequeue(watch, flags & flag::MUTED);
        } else {
            self.go_round_again(watch);
        }
    }

    #[cold]
    fn go_round_again(&mut self, watch: &Watch) {
        watch.flags.set(watch.flags.get() & !flag::TAKEN);
        self.ready.requeue(watch);
        self.arrivals = self.arrivals.wrapping_add(1);
    }

    #[cold]
    fn park(&mut self, queue: &Queue, call: &mut Call<'_>, watch: &Watch, fate: Fate) {
        self.ready.shift(watch, Place::Parked);
        match fate {
            Fate::StillForeign => return,
            // Only by taking can a thread find out whether such a watch is for it.
            Fate::Foreign if watch.traits == Traits::Plain => self.wake_all(queue),
            _ => self.wake_for_parked(queue, watch, fate == Fate::Blocked),
        }
        self.parkings = self.parkings.wrapping_add(1);
        // That is no news to the call itself.
        call.parkings = call.parkings.map(|seen| seen.wrapping_add(1));
    }

    #[inline(always)]
    fn has_more_for(&self, call: &Call<'_>) -> bool {
        if call.delivered == 0 {
            return self.ready.len() != 0;
        }
        let first = self.ready.line(call.class).first();
        first.is_some_and(|watch| watch.ticket.get() < call.horizon)
    }

    /// Ends a delivery, and hands what is left to the next thread.
    #[inline(always)]
    fn finish(&mut self, queue: &Queue, call: &mut Call<'_>) {
        self.show_work(queue);
        if queue.has_sleeper() {
            self.wake_next(queue, call.quiet);
        }
    }
}
