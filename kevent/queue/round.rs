// SPDX-License-Identifier: GPL-2.0

//! One round of delivery.
//!
//! It picks a batch from the front of one line, has each source give its event, copies that out,
//! and only then moves the watches on. So a watch is in line for as long as anything could go
//! wrong, and no other thread ever finds it missing.

use super::{
    watch::{mark, Place},
    After, Call, Locked, News, Queue, Relay, RingUse, Sink, Table, Taken, Traits, Watch,
};
use crate::{abi::*, ring::Fill, sys::array::ArrayVec};
use core::mem;

/// The most watches in a round.
const BATCH: usize = 64;
/// The most in one for the ring, whose events wait on the stack.
const RING_BATCH: usize = 16;

/// The watches of a round, and what their sources said.
type Batch<'t> = ArrayVec<(&'t Watch, Taken), BATCH>;

/// What follows a round.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
    Round,
    Done,
    Fault,
}

/// How things stood when a round began.
#[derive(Clone, Copy)]
struct Start {
    fill: Fill,
    /// The events that the call could still take.
    room: usize,
    /// Another group might have an older event, should the first watch prove stale.
    contested: bool,
}

impl Watch {
    /// Whether an unconsumed slot keeps its next event out of the ring.
    pub(super) fn has_slot_in(&self, fill: Fill) -> bool {
        self.traits != Traits::Queued && fill.holds(self.slot.get())
    }
}

impl Queue {
    #[inline(never)]
    pub(super) fn round<S: Sink>(&self, table: &Table, call: &mut Call, sink: &mut S) -> Next {
        let mut batch = Batch::new();
        let start = self.lock(
            #[inline(always)]
            |locked| locked.pick::<S>(table, call, &mut batch),
        );
        if batch.is_empty() {
            return Next::Done;
        }
        let mut for_ring = ArrayVec::<Record, RING_BATCH>::new();
        let (tag, mut free) = (call.class.tag(), start.fill.free);
        let (mut events, mut next) = (0usize, Next::Round);
        for (watch, taken) in &mut *batch {
            let has_slot = S::RING != RingUse::No && watch.has_slot_in(start.fill);
            let mut event = watch.blank_event(tag);
            *taken = if !watch.suits_caller() {
                Taken::Foreign
            } else if has_slot && S::RING == RingUse::Only {
                call.blocked = true;
                Taken::Foreign
            } else {
                watch.body().take(table, &mut event)
            };
            let after = match *taken {
                Taken::Event(after) => after,
                _ if events == 0 && start.contested => break,
                _ => continue,
            };
            match free.checked_sub(1) {
                _ if S::RING == RingUse::No => {}
                Some(left) if !has_slot => free = left,
                _ => event.ret_flags |= KEVENT_RET_COPY_FAILED,
            }
            if sink.put(&event).is_err() {
                watch.body().put_back(table);
                watch.keep_pending();
                (*taken, next) = (Taken::Again, Next::Fault);
                break;
            }
            if after != After::Recheck {
                watch.body().commit(table);
            }
            if S::RING != RingUse::No {
                for_ring.push(event);
            }
            events = events.wrapping_add(1);
        }
        call.delivered = call.delivered.wrapping_add(events);
        self.lock(
            #[inline(always)]
            |locked| {
                match S::RING {
                    RingUse::No => {
                        locked.unrecorded = locked.unrecorded.wrapping_add(events as u64)
                    }
                    _ => locked.publish_round(call, &batch, &for_ring, start.fill),
                }
                let goes_on = events < start.room && next == Next::Round;
                for &(watch, taken) in &*batch {
                    locked.settle::<S>(call, watch, taken, goes_on, start.fill);
                }
                locked.end_round(call, next, goes_on)
            },
        )
    }
}

impl Locked<'_> {
    /// Fills the batch. The first event of a call settles its class.
    #[inline(always)]
    fn pick<'t, S: Sink>(
        &mut self,
        table: &'t Table,
        call: &mut Call,
        batch: &mut Batch<'t>,
    ) -> Start {
        self.check_in(call);
        call.parked_news.get_or_insert(self.parked_news);
        let mut contested = false;
        if call.delivered == 0 {
            (call.class, contested) = self.top();
            call.end_ticket = self.lines.ticket;
        }
        let (fill, limit) = match S::RING {
            RingUse::No => (Fill::default(), BATCH),
            RingUse::Also | RingUse::Only => (self.fill(), RING_BATCH),
        };
        let (room, end_ticket) = (call.room::<S>(fill), call.end_ticket);
        for watch in self.members(table, call.class.line(), room.min(limit)) {
            if watch.ticket.get(self) >= end_ticket {
                break;
            }
            watch.marks.set(self, watch.marks.get(self) | mark::PICKED);
            batch.push((watch, Taken::Again));
        }
        self.delivering = !batch.is_empty();
        if batch.is_empty() {
            self.hand_on(call);
        } else if let (RingUse::Only, Some(ring)) = (S::RING, &mut self.ring) {
            ring.reserve(batch.len() as u32);
        }
        Start {
            fill,
            room,
            contested,
        }
    }

    /// Puts the round's events in the ring, but for those that have no slot.
    #[inline]
    fn publish_round(
        &mut self,
        call: &mut Call,
        batch: &[(&Watch, Taken)],
        events: &[Record],
        fill: Fill,
    ) {
        self.ring.iter_mut().for_each(|ring| ring.reserve(0));
        if call.slots == 0 {
            call.first_slot = fill.written;
        }
        let fired = batch
            .iter()
            .filter(|(_, taken)| matches!(taken, Taken::Event(_)));
        for ((watch, _), event) in fired.zip(events) {
            if event.ret_flags & KEVENT_RET_COPY_FAILED == 0 {
                call.slots = call.slots.wrapping_add(1);
                self.record(watch, event, fill);
            } else {
                self.unrecorded = self.unrecorded.wrapping_add(1);
            }
        }
        if mem::take(&mut self.scan_missed) && !events.is_empty() {
            // The scan may have come between an event's leaving its source and entering the ring.
            self.registry().tell(News::AGAIN, Relay::LATER);
        }
    }

    /// Moves a watch of the round on.
    #[inline(always)]
    fn settle<S: Sink>(
        &mut self,
        call: &mut Call,
        watch: &Watch,
        taken: Taken,
        goes_on: bool,
        fill: Fill,
    ) {
        // It is still in the lowest line, and nothing has happened to it since it was picked.
        if watch.marks.get(self) == mark::PICKED {
            const MODES: u32 = KEVENT_REQ_ET | SPENT | KEVENT_REQ_WAKEUP_ONE;
            match (taken, watch.req_flags.get() & MODES) {
                (Taken::Event(After::Recheck), 0) => return self.requeue_lowest(watch),
                (Taken::Event(After::Recheck), KEVENT_REQ_DISPATCH) => {
                    return self.rest_lowest(watch, Place::Off)
                }
                (Taken::Event(After::Recheck | After::Rest), KEVENT_REQ_ET | 0)
                | (Taken::Stale, _) => return self.rest_lowest(watch, Place::Idle),
                _ => {}
            }
        }
        let blocked = S::RING == RingUse::Only && watch.has_slot_in(fill);
        self.settle_any(call, watch, taken, goes_on, blocked);
    }

    #[inline(never)]
    fn settle_any(
        &mut self,
        call: &mut Call,
        watch: &Watch,
        taken: Taken,
        goes_on: bool,
        blocked: bool,
    ) {
        let marks = watch.marks.get(self);
        let untouched = marks & mark::PICKED != 0;
        match taken {
            Taken::Event(After::Remove) => self.shift(watch, Place::Dead),
            Taken::Event(after) if after == After::Disable || watch.has(SPENT) => {
                self.shift(watch, watch.place_when_spent())
            }
            _ if watch.place.get() != Place::Ready => {}
            // It stays at the front, for the next round of this call.
            Taken::Event(After::More) if goes_on => {}
            Taken::Event(after)
                if after == After::More || after == After::Recheck && watch.is_level() =>
            {
                self.shift(watch, Place::Ready);
                let quiet = untouched && watch.has(KEVENT_REQ_WAKEUP_ONE);
                call.quiet = call.quiet.wrapping_add(quiet.into());
            }
            Taken::Event(_) | Taken::Stale if untouched => self.shift(watch, Place::Idle),
            Taken::Event(_) | Taken::Stale => {
                self.shift(watch, Place::Ready);
                self.arrive(1);
            }
            Taken::StillForeign if untouched => self.shift(watch, Place::Parked),
            Taken::Foreign if untouched => self.park(call, watch, blocked),
            _ => watch.marks.set(self, marks & !mark::PICKED),
        }
    }

    /// Sets a watch aside, and finds a thread that can take it.
    #[cold]
    fn park(&mut self, call: &mut Call, watch: &Watch, blocked: bool) {
        self.shift(watch, Place::Parked);
        if watch.traits == Traits::Plain && !blocked {
            // Only by taking can a thread find out whether such a watch is for it.
            self.wake_all();
        } else {
            self.wake_for_parked(watch, blocked && watch.suits_caller());
        }
        self.parked_news = self.parked_news.wrapping_add(1);
        // That is no news to the call itself.
        call.parked_news = call.parked_news.map(|seen| seen.wrapping_add(1));
    }

    #[inline(always)]
    fn end_round(&mut self, call: &mut Call, next: Next, goes_on: bool) -> Next {
        self.delivering = false;
        self.show_more();
        let next = match next {
            Next::Round if !goes_on || !self.has_more_for(call) => Next::Done,
            next => next,
        };
        if next != Next::Round {
            self.hand_on(call);
        }
        next
    }

    #[inline(always)]
    fn has_more_for(&self, call: &Call) -> bool {
        let due = |first: &Watch| first.ticket.get(self) < call.end_ticket;
        self.ready() != 0 && (call.delivered == 0 || self.first(call.class.line()).is_some_and(due))
    }

    /// Ends a delivery, and leaves the rest to the next thread.
    #[inline]
    fn hand_on(&mut self, call: &Call) {
        if self.registry().has_sleeper() {
            self.wake_next(call.quiet);
        }
    }
}
