// SPDX-License-Identifier: GPL-2.0

//! Events that a wake-up writes straight into the ring, and the record of a watch's slots.

use super::{
    watch::{mark, Place},
    Locked, News, Relay, RingMode, Watch,
};
use crate::{
    abi::*,
    ring::{Fill, Ring},
    sys::wait::poll,
};

/// An event's bits and `ret_data`.
type Payload = (u32, [u32; 2]);

/// What an eager event of a descriptor can say.
const READABLE: u8 = 1;
const WRITABLE: u8 = 2;

fn hints_in(bits: u32) -> u8 {
    let hint = |mask: u32, hint: u8| if bits & mask != 0 { hint } else { 0 };
    hint(poll::READ, READABLE) | hint(poll::WRITE, WRITABLE)
}

impl Watch {
    /// Reports the readable and writable `bits` straight into an eager ring, or else raises.
    #[inline(always)]
    pub(crate) fn hint(&self, bits: u32, relay: Relay) {
        self.update(
            relay,
            #[inline(always)]
            |locked| {
                if !locked.has_clear_run(self) {
                    return locked.hint_again(self, bits);
                }
                locked.publish_eagerly(self, (bits, [0; 2]), Fill::default())
            },
        );
    }

    /// [`Locked::publish`], for a caller that does not hold `state`.
    pub(crate) fn publish(&self, payload: impl FnOnce() -> Payload, store: impl FnOnce()) -> bool {
        let mut published = true;
        self.update(Relay::NOW, |locked| {
            locked.publish(self, Some(payload), |_| {
                published = false;
                store()
            })
        });
        published
    }
}

impl Locked<'_> {
    /// Puts an event with this `payload` straight into an eager ring. If it cannot, or is given
    /// none, it lets `store` keep the event in the source, and raises.
    #[inline(always)]
    pub(crate) fn publish(
        &mut self,
        watch: &Watch,
        payload: Option<impl FnOnce() -> Payload>,
        store: impl FnOnce(&Self),
    ) -> News {
        if !self.registry().ring_is(RingMode::Eager) {
            store(self);
            self.raise(watch)
        } else if let Some(payload) = payload.filter(|_| self.has_clear_run(watch)) {
            self.publish_eagerly(watch, payload(), Fill::default())
        } else {
            store(self);
            self.raise_for_ring(watch)
        }
    }

    /// Whether the order of events allows the next one of `watch` straight into the ring.
    fn is_in_turn(&self, watch: &Watch) -> bool {
        watch.place.get() == Place::Idle && self.lines.overflowed == 0
    }

    fn has_room(&self) -> bool {
        self.ring.as_ref().is_some_and(|ring| ring.is_clear(0))
    }

    /// Whether `watch` is in turn, and the ring has room and no unconsumed slot of it.
    #[inline]
    fn has_clear_run(&self, watch: &Watch) -> bool {
        let clear = |ring: &Ring| ring.is_clear(watch.slot.get());
        self.is_in_turn(watch) && self.ring.as_ref().is_some_and(clear)
    }

    /// A hint of a watch that may have a slot already.
    #[inline(never)]
    fn hint_again(&mut self, watch: &Watch, bits: u32) -> News {
        let ring = self.ring.as_ref().filter(|_| self.is_in_turn(watch));
        match ring.map(Ring::fill_after_barrier) {
            Some(fill) if self.has_told(watch, bits, fill) => News::NONE,
            Some(fill) if self.has_room() => self.publish_eagerly(watch, (bits, [0; 2]), fill),
            _ => self.raise_for_ring(watch),
        }
    }

    /// Whether the watch's unconsumed slots report these bits.
    fn has_told(&self, watch: &Watch, bits: u32, fill: Fill) -> bool {
        let (slot, other) = (watch.slot.get(), watch.other_slot.get(self));
        let both = other != 0 && fill.holds(slot.wrapping_sub(other.into()));
        fill.holds(slot) && (both || hints_in(bits) & !hints_in(watch.hints.get(self).into()) == 0)
    }

    /// Raises an event that could not go into the eager ring. If that was for lack of room, later
    /// ones must not overtake it.
    #[cold]
    fn raise_for_ring(&mut self, watch: &Watch) -> News {
        let full = watch.place.get() == Place::Idle && !self.has_room();
        let news = self.raise(watch);
        let marks = watch.marks.get(self);
        let unmarked = watch.place.get() == Place::Ready && marks & mark::OVERFLOW == 0;
        if unmarked && (full || self.lines.overflowed != 0) {
            watch.marks.set(self, marks | mark::OVERFLOW);
            self.lines.overflowed += 1;
        }
        news
    }

    #[inline(always)]
    fn publish_eagerly(&mut self, watch: &Watch, payload: Payload, fill: Fill) -> News {
        if watch.has(SPENT) {
            // Whoever finds the event in the ring must find the watch spent.
            self.shift(watch, watch.place_when_spent());
        }
        let mut event = watch.blank_event(watch.class().tag());
        (event.event, event.ret_data) = payload;
        self.record(watch, &event, fill);
        if !self.has_listener() {
            return News::NONE;
        }
        self.follow_up(watch)
    }

    /// Finds who must hear of an event that went straight into the ring.
    #[inline(never)]
    fn follow_up(&mut self, watch: &Watch) -> News {
        let queue = self.registry();
        if queue.has_sleeper() {
            self.wake_for_ring(0);
        }
        if !queue.notifier.has_audience() {
            return News::NONE;
        }
        let fill = self.ring.as_ref().map(Ring::fill_after_barrier);
        let first = fill.is_some_and(|fill| fill.unconsumed <= 1);
        let urgent = first || watch.class().priority() > self.ring_top;
        if urgent {
            self.ring_top = watch.class().priority();
        }
        queue.notifier.news(self, self.ring_top, first, || urgent)
    }

    /// Writes an event into the ring, which has room. `fill` shows any slot that the watch still has.
    #[inline(always)]
    pub(super) fn record(&mut self, watch: &Watch, event: &Record, fill: Fill) {
        let Some(ring) = &mut self.ring else { return };
        let slot = ring.push(event);
        // The last slot is worth remembering if it has the hint that this one lacks.
        let completes = || {
            hints_in(event.event) ^ hints_in(watch.hints.get(self).into()) == READABLE | WRITABLE
        };
        let gap = (fill.unconsumed != 0 && fill.holds(watch.slot.get()) && completes())
            .then(|| u32::try_from(slot.wrapping_sub(watch.slot.get())).ok());
        watch.other_slot.set(self, gap.flatten().unwrap_or(0));
        watch.hints.set(self, event.event as u16);
        watch.slot.set(self, slot);
    }
}
