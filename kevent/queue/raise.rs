// SPDX-License-Identifier: GPL-2.0

//! What a source can do to its watch. All of it works in any context and allocates nothing.

use super::{
    announce::{News, Relay},
    ready::{Class, Place},
    watch::{flag, Traits, Watch, NO_CLASS},
    Queue, RingMode, State,
};
use crate::{abi::*, ring::Fill, sys::wait::poll};
use kernel::prelude::*;

/// What an eager event of a descriptor can say.
const READABLE: u8 = 1;
const WRITABLE: u8 = 2;

#[inline]
fn hints_in(bits: u32) -> u8 {
    let hint = |mask: u32, hint: u8| if bits & mask != 0 { hint } else { 0 };
    hint(poll::READ, READABLE) | hint(poll::WRITE, WRITABLE)
}

impl Watch {
    /// Runs `change` under `state`, and then announces what it returns.
    #[inline(always)]
    fn update(&self, relay: Relay, change: impl FnOnce(&mut State, &Queue) -> Option<News>) {
        let queue = self.queue();
        if let Some(news) = queue.state.with(|state| change(state, queue)) {
            queue.announcer.tell(news, relay);
        }
    }

    /// Makes the watch pending, if it is enabled.
    #[inline(never)]
    pub(crate) fn raise(&self, relay: Relay) {
        self.update(
            relay,
            #[inline(always)]
            |state, queue| state.raise(queue, self),
        );
    }

    /// Sees to it that the watch is looked at again. If it will be anyway, and no scan has been
    /// told that it has nothing, nobody is disturbed.
    pub(crate) fn keep_pending(&self) {
        self.update(Relay::NOW, |state, queue| {
            if self.place() != Place::Ready || self.flags.get() & flag::TOUCHED == 0 {
                return state.raise_slowly(queue, self);
            }
            self.flags.set(self.flags.get() | flag::FRESH);
            None
        });
    }

    /// Reports the readable and writable `bits` straight into an eager ring, or else raises.
    #[inline(never)]
    pub(crate) fn hint(&self, bits: u32, relay: Relay) {
        self.update(
            relay,
            #[inline(always)]
            |state, queue| {
                let Some(fill) = state.eager_fill(self) else {
                    return state.raise_in_turn(queue, self);
                };
                if fill.holds(self.slot.get()) && self.has_told(bits, fill) {
                    return None;
                }
                if fill.free <= state.reserved {
                    return state.overflow(queue, self);
                }
                let mut event = self.blank_event(self.class().tag());
                event.event = bits;
                state.publish_eagerly(queue, self, &event, fill)
            },
        );
    }

    /// Whether the watch's slots, of which the newest is unconsumed, report these bits.
    #[cold]
    fn has_told(&self, bits: u32, fill: Fill) -> bool {
        let other = self.other_slot.get();
        let both = other != 0 && fill.holds(self.slot.get().wrapping_sub(other.into()));
        both || hints_in(bits) & !hints_in(self.hints.get().into()) == 0
    }

    /// Notes where the last slot is, if it has the hint that a new one with these bits lacks.
    #[cold]
    fn link_slots(&self, slot: u64, bits: u32) {
        let complete = hints_in(bits) ^ hints_in(self.hints.get().into()) == READABLE | WRITABLE;
        let gap = u32::try_from(slot.wrapping_sub(self.slot.get())).unwrap_or(0);
        self.other_slot.set(if complete { gap } else { 0 });
    }

    /// Puts the event that `fill_in` describes straight into an eager ring and returns true. If
    /// it cannot, it lets `store` keep the event in the source, and raises.
    #[inline(always)]
    pub(crate) fn publish(&self, fill_in: impl FnOnce(&mut Record), store: impl FnOnce()) -> bool {
        if !self.queue().ring_is(RingMode::Eager) {
            store();
            self.raise(Relay::NOW);
            return false;
        }
        let mut published = false;
        self.update(
            Relay::NOW,
            #[inline(always)]
            |state, queue| match state.eager_fill(self) {
                Some(fill) if !fill.holds(self.slot.get()) && fill.free > state.reserved => {
                    let mut event = self.blank_event(self.class().tag());
                    fill_in(&mut event);
                    published = true;
                    state.publish_eagerly(queue, self, &event, fill)
                }
                fill => {
                    store();
                    match fill {
                        Some(fill) if fill.free <= state.reserved => state.overflow(queue, self),
                        _ => state.raise_in_turn(queue, self),
                    }
                }
            },
        );
        published
    }

    fn shift(&self, to: Place) {
        self.update(Relay::NOW, |state, queue| {
            state.ready.shift(self, to);
            state.show_work(queue);
            None
        });
    }

    /// Ends the watch without an event. A later call on the queue frees it.
    pub(crate) fn retire(&self) {
        self.shift(Place::Dead);
    }

    /// Takes back a pending event. The source must be unable to raise one meanwhile.
    #[inline]
    pub(crate) fn withdraw(&self) {
        if self.is_pending() {
            self.shift(Place::Idle);
        }
    }

    /// Disables the watch, or ends it if it is one-shot, as if an event had been delivered.
    pub(crate) fn spend(&self) {
        self.update(Relay::NOW, |state, queue| {
            state.spend(self);
            state.show_work(queue);
            None
        });
    }

    /// Gives the class for the watch to take if it inherits, and says whether that changed its own.
    pub(crate) fn supply(&self, class: Class, relay: Relay) -> bool {
        let mut changed = false;
        self.update(relay, |state, queue| {
            self.supplied.set(class.index());
            let before = self.class().priority();
            changed = self.has(KEVENT_REQ_INHERIT) && state.ready.reclassify(self, class);
            let rose = changed && class.priority() > before && self.place() == Place::Ready;
            rose.then(|| state.news_of(queue, self, true))
        });
        changed
    }

    /// Takes over the settings of a MODIFY, for a caller that holds `table`. It fails if the watch
    /// has just ended.
    #[inline(always)]
    pub(crate) fn configure(&self, record: &Record) -> Result {
        let queue = self.queue();
        queue.state.with(
            #[inline(always)]
            |state| {
                if self.is_dead() {
                    return Err(ENOENT);
                }
                self.event.set(record.event);
                self.req_flags.set(record.req_flags);
                self.ext[0].set(record.ext[0]);
                self.ext[1].set(record.ext[1]);
                let class = Class::of(record);
                self.own_class.set(class.index());
                if class != self.class() || record.has(KEVENT_REQ_INHERIT | KEVENT_REQ_DISABLED) {
                    state.reconsider(queue, self, record);
                } else {
                    self.flags.set(self.flags.get() & !flag::MUTED);
                }
                Ok(())
            },
        )
    }
}

impl State {
    /// The part of [`Watch::configure`] that can move the watch.
    #[inline(never)]
    fn reconsider(&mut self, queue: &Queue, watch: &Watch, record: &Record) {
        let class = match watch.supplied.get() {
            index if index != NO_CLASS && record.has(KEVENT_REQ_INHERIT) => index,
            _ => watch.own_class.get(),
        };
        if self.ready.reclassify(watch, Class::from_index(class)) {
            // The caller raises it if it is ready, and then that is news.
            watch.flags.set(watch.flags.get() & !flag::FRESH);
        }
        if record.has(KEVENT_REQ_DISABLED) {
            self.ready.dequeue(watch, flag::MUTED);
            self.show_work(queue);
        } else {
            watch.flags.set(watch.flags.get() & !flag::MUTED);
        }
    }

    #[inline(always)]
    fn raise(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        let flags = watch.flags.get();
        if flags & flag::MUTED != 0 {
            return None;
        }
        watch.flags.set(flags | flag::FRESH | flag::TOUCHED);
        let first = flags & (flag::FRESH | flag::TAKEN) != flag::FRESH;
        if self.ready.enqueue(watch) {
            if self.ready.len() == 1 {
                self.show_work(queue);
            }
        } else if watch.place() == Place::Parked {
            // It stays parked, to keep its place, but whoever can take it must look again.
            self.parkings = self.parkings.wrapping_add(1);
        }
        self.arrivals = self.arrivals.wrapping_add(first.into());
        if watch.traits == Traits::Plain && !queue.has_sleeper() && !queue.announcer.has_audience()
        {
            return None;
        }
        self.spread(queue, watch, first)
    }

    #[inline(never)]
    fn raise_slowly(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        self.raise(queue, watch)
    }

    /// Wakes a thread for a watch that has been raised, and finds what to tell others.
    #[inline(never)]
    fn spread(&mut self, queue: &Queue, watch: &Watch, first: bool) -> Option<News> {
        if watch.traits != Traits::Plain {
            // A watch that comes back into line may bring a whole backlog with it.
            let events = if first {
                watch.source().backlog().saturating_sub(1)
            } else {
                1
            };
            self.arrivals = self.arrivals.wrapping_add(events.into());
        }
        if queue.has_sleeper() {
            self.wake_for(queue, watch);
        }
        let audience = queue.announcer.has_audience();
        audience.then(|| self.news_of(queue, watch, first))
    }

    #[inline(never)]
    fn news_of(&self, queue: &Queue, watch: &Watch, first: bool) -> News {
        let announcer = &queue.announcer;
        let top = self.ready.top().map_or(0, |(class, _)| class.priority());
        announcer.top.set(top);
        News {
            pollers: announcer.pollers.any(),
            first,
            signal: first && announcer.fasync.is_on() && !self.ready.has_news_above(watch),
        }
    }

    /// The ring's fill, if the next event of `watch` may go straight into it.
    #[inline(always)]
    fn eager_fill(&self, watch: &Watch) -> Option<Fill> {
        if watch.place() != Place::Idle || !watch.is_enabled() || self.ready.has_overflow() {
            return None;
        }
        Some(self.ring.as_ref()?.fill_after_barrier())
    }

    /// Raises an eager event that found the ring full. Later ones must not overtake it.
    #[cold]
    fn overflow(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        let news = self.raise_slowly(queue, watch);
        self.ready.set_overflow(watch);
        news
    }

    /// Raises an eager event, behind those that overflowed if there are any.
    #[cold]
    fn raise_in_turn(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        if self.ready.has_overflow() {
            return self.overflow(queue, watch);
        }
        self.raise_slowly(queue, watch)
    }

    #[inline(always)]
    fn publish_eagerly(
        &mut self,
        queue: &Queue,
        watch: &Watch,
        event: &Record,
        fill: Fill,
    ) -> Option<News> {
        self.record(watch, event, fill);
        self.delivered = self.delivered.wrapping_add(1);
        let spent = event.has(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH);
        if !spent && !queue.has_sleeper() && !queue.announcer.has_audience() {
            return None;
        }
        self.spread_from_ring(queue, watch)
    }

    #[inline(never)]
    fn spread_from_ring(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        if watch.has(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH) {
            self.spend(watch);
            self.show_work(queue);
        }
        if queue.has_sleeper() {
            self.wake_for_ring(queue, 0);
        }
        let audience = queue.announcer.has_audience();
        audience.then(|| self.news_of_ring(queue, watch.class().priority()))
    }

    #[inline(never)]
    fn news_of_ring(&mut self, queue: &Queue, priority: u8) -> News {
        let fill = self.ring.as_ref().map(|ring| ring.fill_after_barrier());
        let first = fill.is_some_and(|fill| fill.unconsumed <= 1);
        let urgent = first || priority > self.ring_top;
        if urgent {
            self.ring_top = priority;
        }
        queue.announcer.top.set(self.ring_top);
        News {
            pollers: queue.announcer.pollers.any(),
            first,
            signal: urgent && queue.announcer.fasync.is_on(),
        }
    }

    /// Writes an event into the ring, in which `fill` showed room for it.
    #[inline(always)]
    pub(super) fn record(&mut self, watch: &Watch, event: &Record, fill: Fill) {
        let Some(ring) = &mut self.ring else { return };
        let slot = ring.push(event);
        if fill.holds(watch.slot.get()) {
            watch.link_slots(slot, event.event);
        } else {
            watch.other_slot.set(0);
        }
        watch.hints.set(event.event as u16);
        watch.slot.set(slot);
    }

    #[inline(always)]
    pub(super) fn spend(&mut self, watch: &Watch) {
        if watch.has(KEVENT_REQ_ONESHOT) {
            self.ready.shift(watch, Place::Dead);
        } else {
            self.ready.dequeue(watch, flag::MUTED);
        }
    }
}
