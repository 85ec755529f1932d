// SPDX-License-Identifier: GPL-2.0

//! Events that a wake-up writes straight into the ring, and the record of a watch's slots.

use super::{
    announce::{News, Relay},
    ready::Place,
    watch::Watch,
    Queue, RingMode, State,
};
use crate::{
    abi::*,
    ring::{Fill, Ring},
    sys::wait::poll,
};
use core::mem::offset_of;

/// An event's bits and `ret_data`.
type Payload = (u32, [u32; 2]);

/// What an eager event of a descriptor can say.
const READABLE: u8 = 1;
const WRITABLE: u8 = 2;

#[inline]
fn hints_in(bits: u32) -> u8 {
    let hint = |mask: u32, hint: u8| if bits & mask != 0 { hint } else { 0 };
    hint(poll::READ, READABLE) | hint(poll::WRITE, WRITABLE)
}

impl Watch {
    /// Reports the readable and writable `bits` straight into an eager ring, or else raises.
    #[inline(never)]
    pub(crate) fn hint(&self, bits: u32, relay: Relay) {
        if !self.try_quietly(|| (bits, [0; 2])) {
            self.hint_with_care(bits, relay);
        }
    }

    /// Publishes an event if that is all there is to do, as it is while consumers keep up.
    #[inline(always)]
    fn try_quietly(&self, payload: impl FnOnce() -> Payload) -> bool {
        let queue = self.queue();
        queue.state.with(
            #[inline(always)]
            |state| {
                let flags = self.req_flags.get();
                if queue.has_listener() || flags & SPENT != 0 || !state.is_in_turn(self) {
                    return false;
                }
                let Some(ring) = state
                    .ring
                    .as_mut()
                    .filter(|ring| ring.is_clear(self.slot.get()))
                else {
                    return false;
                };
                let (bits, data) = payload();
                self.hints.set(bits as u16);
                self.other_slot.set(0);
                // The same as `blank_event`, without going by way of the stack.
                self.slot.set(ring.push_with(
                    #[inline(always)]
                    |slot| {
                        slot.put(offset_of!(Record, event), bits);
                        slot.put(offset_of!(Record, req_flags), flags);
                        slot.put(offset_of!(Record, ret_flags), KEVENT_RET_DONE);
                        slot.put(offset_of!(Record, ret_data), data);
                        slot.put(offset_of!(Record, id), self.id);
                        slot.put(offset_of!(Record, kind), self.kind());
                        slot.put(offset_of!(Record, user), self.user);
                        slot.put(offset_of!(Record, tag), self.class().tag());
                        slot.put(offset_of!(Record, ext), self.ext[0].get());
                        slot.put(offset_of!(Record, ext) + 8, self.ext[1].get());
                    },
                ));
                true
            },
        )
    }

    #[inline(never)]
    fn hint_with_care(&self, bits: u32, relay: Relay) {
        self.update(relay, |state, queue| state.hint(queue, self, bits));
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

    /// Puts an event with this `payload` straight into an eager ring and returns true. If
    /// it cannot, it lets `store` keep the event in the source, and raises.
    #[inline(always)]
    pub(crate) fn publish(&self, payload: impl Fn() -> Payload, store: impl FnOnce()) -> bool {
        if !self.queue().ring_is(RingMode::Eager) {
            store();
            self.raise(Relay::NOW);
            return false;
        }
        self.try_quietly(&payload) || self.publish_with_care(payload, store)
    }

    #[inline(never)]
    fn publish_with_care(&self, payload: impl Fn() -> Payload, store: impl FnOnce()) -> bool {
        let mut published = false;
        self.update(
            Relay::NOW,
            #[inline(always)]
            |state, queue| {
                if !state.has_clear_run(self) {
                    store();
                    return state.raise_for_ring(queue, self);
                }
                let mut event = self.blank_event(self.class().tag());
                (event.event, event.ret_data) = payload();
                published = true;
                state.publish_eagerly(queue, self, &event, Fill::default())
            },
        );
        published
    }
}

impl State {
    /// Whether the order of events allows the next one of `watch` straight into the ring.
    #[inline(always)]
    fn is_in_turn(&self, watch: &Watch) -> bool {
        watch.place() == Place::Idle && watch.is_enabled() && !self.ready.has_overflow()
    }

    fn has_room(&self) -> bool {
        self.ring.as_ref().is_some_and(|ring| ring.is_clear(0))
    }

    /// Whether `watch` is in turn, and the ring has room and no unconsumed slot of it.
    #[inline(always)]
    fn has_clear_run(&self, watch: &Watch) -> bool {
        let clear = |ring: &Ring| ring.is_clear(watch.slot.get());
        self.is_in_turn(watch) && self.ring.as_ref().is_some_and(clear)
    }

    fn hint(&mut self, queue: &Queue, watch: &Watch, bits: u32) -> Option<News> {
        let ring = self.ring.as_ref().filter(|_| self.is_in_turn(watch));
        match ring.map(Ring::fill_after_barrier) {
            Some(fill) if fill.holds(watch.slot.get()) && watch.has_told(bits, fill) => None,
            Some(fill) if self.has_room() => {
                let mut event = watch.blank_event(watch.class().tag());
                event.event = bits;
                self.publish_eagerly(queue, watch, &event, fill)
            }
            _ => self.raise_for_ring(queue, watch),
        }
    }

    /// Raises an event that could not go into the eager ring. If that was for lack of room, later
    /// ones must not overtake it.
    #[cold]
    fn raise_for_ring(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        let full = watch.place() == Place::Idle && !self.has_room();
        let news = self.raise_slowly(queue, watch);
        if full || self.ready.has_overflow() {
            self.ready.set_overflow(watch);
        }
        news
    }

    fn publish_eagerly(
        &mut self,
        queue: &Queue,
        watch: &Watch,
        event: &Record,
        fill: Fill,
    ) -> Option<News> {
        self.record(watch, event, fill);
        if watch.has(SPENT) {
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

    /// Writes an event into the ring, which has room. `fill` shows any slot that the watch still has.
    #[inline(always)]
    pub(super) fn record(&mut self, watch: &Watch, event: &Record, fill: Fill) {
        let Some(ring) = &mut self.ring else { return };
        let slot = ring.push(event);
        if fill.unconsumed != 0 && fill.holds(watch.slot.get()) {
            watch.link_slots(slot, event.event);
        } else {
            watch.other_slot.set(0);
        }
        watch.hints.set(event.event as u16);
        watch.slot.set(slot);
    }
}
