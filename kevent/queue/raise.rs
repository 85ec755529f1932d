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

/// The bits of `Watch::hints`.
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
    pub(crate) fn raise(&self, relay: Relay) {
        self.update(relay, |state, queue| state.raise(queue, self));
    }

    /// Sees to it that the watch is looked at again, and disturbs nobody if it will be anyway.
    pub(crate) fn keep_pending(&self) {
        self.update(Relay::NOW, |state, queue| {
            if self.place() != Place::Ready {
                return state.raise(queue, self);
            }
            self.flags
                .set(self.flags.get() | flag::FRESH | flag::TOUCHED);
            None
        });
    }

    /// Whether [`Self::hint`] can do more than [`Self::raise`].
    #[inline]
    pub(crate) fn takes_hints(&self) -> bool {
        self.queue().ring_mode() == RingMode::Eager && !self.is_level()
    }

    /// Reports the readable and writable `bits` straight into an eager ring, or else raises.
    #[inline]
    pub(crate) fn hint(&self, bits: u32, relay: Relay) {
        self.update(relay, |state, queue| {
            let Some(fill) = state.eager_fill(self) else {
                return state.raise_in_turn(queue, self);
            };
            let hints = hints_in(bits);
            if fill.holds(self.slot.get()) && hints & !self.unconsumed_hints(fill) == 0 {
                return None;
            }
            if fill.free <= state.reserved {
                return state.overflow(queue, self);
            }
            let mut event = self.blank_event(self.class());
            event.event = bits;
            state.publish_eagerly(queue, self, &event)
        });
    }

    /// What the watch's slots still tell, given that the newest is unconsumed.
    fn unconsumed_hints(&self, fill: Fill) -> u8 {
        let other = self.other_slot.get();
        let both = other != 0 && fill.holds(self.slot.get().wrapping_sub(other.into()));
        self.hints.get() | if both { READABLE | WRITABLE } else { 0 }
    }

    /// Puts the event that `fill_in` describes straight into an eager ring and returns true. If
    /// it cannot, it lets `store` keep the event in the source, and raises.
    #[inline]
    pub(crate) fn publish(&self, fill_in: impl FnOnce(&mut Record), store: impl FnOnce()) -> bool {
        if self.queue().ring_mode() != RingMode::Eager {
            store();
            self.raise(Relay::NOW);
            return false;
        }
        let mut published = false;
        self.update(Relay::NOW, |state, queue| match state.eager_fill(self) {
            Some(fill) if !fill.holds(self.slot.get()) && fill.free > state.reserved => {
                let mut event = self.blank_event(self.class());
                fill_in(&mut event);
                published = true;
                state.publish_eagerly(queue, self, &event)
            }
            fill => {
                store();
                match fill {
                    Some(fill) if fill.free <= state.reserved => state.overflow(queue, self),
                    _ => state.raise_in_turn(queue, self),
                }
            }
        });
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
    #[inline]
    pub(crate) fn configure(&self, record: &Record) -> Result {
        let queue = self.queue();
        queue.state.with(|state| {
            if self.is_dead() {
                return Err(ENOENT);
            }
            self.event.set(record.event);
            self.req_flags.set(record.req_flags);
            self.ext[0].set(record.ext[0]);
            self.ext[1].set(record.ext[1]);
            self.own_class.set(Class::of(record).index());
            let class = match self.supplied.get() {
                index if index != NO_CLASS && record.has(KEVENT_REQ_INHERIT) => index,
                _ => self.own_class.get(),
            };
            if state.ready.reclassify(self, Class::from_index(class)) {
                // The caller raises it if it is ready, and then that is news.
                self.flags.set(self.flags.get() & !flag::FRESH);
            }
            if record.has(KEVENT_REQ_DISABLED) {
                state.mute(self);
                state.show_work(queue);
            } else {
                self.flags.set(self.flags.get() & !flag::MUTED);
            }
            Ok(())
        })
    }
}

impl State {
    #[inline]
    fn raise(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        let flags = watch.flags.get();
        if flags & flag::MUTED != 0 {
            return None;
        }
        watch.flags.set(flags | flag::FRESH | flag::TOUCHED);
        let joined = self.ready.enqueue(watch);
        if joined && (self.ready.len() == 1 || watch.traits != Traits::Plain) {
            self.show_work(queue);
        }
        let first = joined || flags & (flag::FRESH | flag::TAKEN) != flag::FRESH;
        if first || watch.traits != Traits::Plain {
            self.arrivals = self.arrivals.wrapping_add(1);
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
    #[inline]
    fn eager_fill(&self, watch: &Watch) -> Option<Fill> {
        let idle = watch.place() == Place::Idle && watch.is_enabled();
        let ring = self
            .ring
            .as_ref()
            .filter(|_| idle && !self.ready.has_overflow())?;
        Some(ring.fill_after_barrier())
    }

    /// Raises an eager event that found the ring full. Later ones must not overtake it.
    #[cold]
    fn overflow(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        let news = self.raise(queue, watch);
        self.ready.set_overflow(watch);
        news
    }

    /// Raises an eager event, behind those that overflowed if there are any.
    #[cold]
    fn raise_in_turn(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        if self.ready.has_overflow() {
            return self.overflow(queue, watch);
        }
        self.raise(queue, watch)
    }

    #[inline(always)]
    fn publish_eagerly(&mut self, queue: &Queue, watch: &Watch, event: &Record) -> Option<News> {
        self.record(watch, event);
        self.delivered = self.delivered.wrapping_add(1);
        if watch.has(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH) {
            self.spend(watch);
            self.show_work(queue);
        }
        if queue.has_sleeper() {
            self.wake_for_ring(queue, 0);
        }
        let audience = queue.announcer.has_audience();
        audience.then(|| self.news_of_ring(queue, event.priority))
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

    /// Writes an event, for which there is room, into the ring.
    #[inline(always)]
    pub(super) fn record(&mut self, watch: &Watch, event: &Record) {
        let Some(ring) = &mut self.ring else { return };
        let (slot, hints) = (ring.push(event), hints_in(event.event));
        if hints != watch.hints.get() || watch.other_slot.get() != 0 {
            let gap = u32::try_from(slot.wrapping_sub(watch.slot.get())).unwrap_or(0);
            let complete = hints ^ watch.hints.get() == READABLE | WRITABLE;
            watch.other_slot.set(if complete { gap } else { 0 });
            watch.hints.set(hints);
        }
        watch.slot.set(slot);
    }

    #[inline]
    pub(super) fn mute(&mut self, watch: &Watch) {
        self.ready.shift(watch, Place::Idle);
        watch.flags.set(flag::MUTED);
    }

    #[inline]
    pub(super) fn spend(&mut self, watch: &Watch) {
        if watch.has(KEVENT_REQ_ONESHOT) {
            self.ready.shift(watch, Place::Dead);
        } else {
            self.mute(watch);
        }
    }
}
