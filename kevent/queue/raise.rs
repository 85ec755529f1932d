// SPDX-License-Identifier: GPL-2.0

//! What a source can do to its watch. All of it works in any context and allocates nothing.

use super::{
    announce::{News, Relay},
    ready::{Class, Place},
    watch::{flag, Traits, Watch, NO_CLASS},
    Queue, State,
};
use crate::abi::*;
use kernel::prelude::*;

/// Whether a raise is more than a repetition, for a watch that had these flags.
#[inline(always)]
pub(super) fn is_news(flags: u8) -> bool {
    flags & (flag::FRESH | flag::DOUBTED) != flag::FRESH
}

impl Watch {
    /// Runs `change` under `state`, and then announces what it returns.
    #[inline(always)]
    pub(super) fn update(
        &self,
        relay: Relay,
        change: impl FnOnce(&mut State, &Queue) -> Option<News>,
    ) {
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
            // It may have jumped over a scan.
            state.arrivals = state.arrivals.wrapping_add(rose.into());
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
        watch
            .flags
            .set(flags & !flag::DOUBTED | flag::FRESH | flag::TOUCHED);
        if self.ready.enqueue(watch) {
            if self.ready.len() == 1 {
                self.show_work(queue);
            }
        } else if watch.place() == Place::Parked {
            // It stays parked, to keep its place, but whoever can take it must look again.
            self.parkings = self.parkings.wrapping_add(1);
        }
        self.arrivals = self.arrivals.wrapping_add(is_news(flags).into());
        if !queue.has_listener() && watch.traits == Traits::Plain {
            return None;
        }
        self.spread(queue, watch, flags)
    }

    #[inline(never)]
    pub(super) fn raise_slowly(&mut self, queue: &Queue, watch: &Watch) -> Option<News> {
        self.raise(queue, watch)
    }

    /// Wakes a thread for a watch that has been raised, and finds what to tell others.
    #[inline(never)]
    fn spread(&mut self, queue: &Queue, watch: &Watch, old_flags: u8) -> Option<News> {
        let first = is_news(old_flags);
        let further = match watch.traits {
            // A watch that comes back into line may bring a whole backlog with it.
            Traits::Queued if first => watch.source().backlog().saturating_sub(1),
            Traits::Queued => 1,
            Traits::Plain | Traits::Tied => 0,
        };
        self.arrivals = self.arrivals.wrapping_add(further.into());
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

    #[inline(always)]
    pub(super) fn spend(&mut self, watch: &Watch) {
        if watch.has(KEVENT_REQ_ONESHOT) {
            self.ready.shift(watch, Place::Dead);
        } else {
            self.ready.dequeue(watch, flag::MUTED);
        }
    }
}
