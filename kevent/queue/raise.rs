// SPDX-License-Identifier: GPL-2.0

//! What a source can do to its watch. All but `configure` work in any context.

use super::{
    watch::{mark, Place},
    Class, Locked, News, Relay, Table, Traits, Watch,
};
use crate::abi::*;
use kernel::prelude::*;

impl Watch {
    /// Runs `change` under `state`, and then passes on what it returns.
    #[inline(always)]
    pub(super) fn update(&self, relay: Relay, change: impl FnOnce(&mut Locked<'_>) -> News) {
        let queue = self.queue();
        let news = queue.lock_irqs(relay.has_irqs_off(), change);
        queue.tell(news, relay);
    }

    /// Makes the watch pending, if it is enabled.
    #[inline(never)]
    pub(crate) fn raise(&self, relay: Relay) {
        self.raise_inline(relay);
    }

    /// The same for a socket's wake-up, which most events come through.
    #[inline(always)]
    pub(crate) fn raise_inline(&self, relay: Relay) {
        self.update(
            relay,
            #[inline(always)]
            |locked| locked.raise(self),
        );
    }

    /// Sees to it that the watch is looked at again. If it will be anyway, and no scan has been
    /// told that it has nothing, nobody is disturbed.
    pub(crate) fn keep_pending(&self) {
        self.update(Relay::NOW, |locked| {
            let marks = self.marks.get(locked);
            if self.place.get() != Place::Ready || marks & mark::SCANNED != 0 {
                return locked.raise(self);
            }
            self.marks.set(locked, marks & !mark::PICKED);
            News::NONE
        });
    }

    fn shift(&self, to: Place) {
        self.queue().lock(|locked| {
            locked.shift(self, to);
            locked.show_more();
        });
    }

    /// Ends the watch without an event. A later call on the queue frees it.
    pub(crate) fn retire(&self) {
        self.shift(Place::Dead);
    }

    /// Takes back a pending event. The source must be unable to raise one meanwhile.
    pub(crate) fn withdraw(&self, _table: &Table) {
        if self.is_pending() {
            self.shift(Place::Idle);
        }
    }

    /// Disables the watch, or ends it if it is one-shot, as if an event had been delivered.
    pub(crate) fn spend(&self) {
        self.shift(self.place_when_spent());
    }

    pub(super) fn place_when_spent(&self) -> Place {
        if self.has(KEVENT_REQ_ONESHOT) {
            Place::Dead
        } else {
            Place::Off
        }
    }

    /// Gives the class for the watch to take if it inherits, and says whether that changed its own.
    pub(crate) fn supply(&self, class: Class, relay: Relay) -> bool {
        let mut changed = false;
        self.update(relay, |locked| {
            self.supplied.set(locked, Some(class));
            let before = self.class().priority();
            changed = self.has(KEVENT_REQ_INHERIT) && locked.reclassify(self, class);
            if !changed || class.priority() <= before || self.place.get() != Place::Ready {
                return News::NONE;
            }
            // It may have jumped over a scan.
            locked.arrive(1);
            locked.news_of(self, true)
        });
        changed
    }

    /// Moves it to the class of a watch in its queue, which has a line for that reason. It may
    /// jump over a scan, so [`Self::raise_anew`] must follow.
    pub(crate) fn join_class(&self, _table: &Table, class: Class) {
        self.queue().lock(|locked| locked.reclassify(self, class));
    }

    /// A raise that is news even if the watch is pending.
    pub(crate) fn raise_anew(&self) {
        self.update(Relay::NOW, |locked| {
            if self.is_pending() {
                self.marks
                    .set(locked, self.marks.get(locked) | mark::PICKED);
            }
            locked.raise(self)
        });
    }

    /// Takes over the settings of a MODIFY. It fails if the watch has just ended.
    #[inline]
    pub(crate) fn configure(&self, _table: &Table, record: &Record) -> Result {
        self.queue().lock(|locked| {
            match self.place.get() {
                Place::Dead => return Err(ENOENT),
                Place::Off => self.place.set(locked, Place::Idle),
                _ => {}
            }
            self.event.set(locked, record.event);
            self.req_flags.set(locked, record.req_flags);
            self.ext[0].set(locked, record.ext[0]);
            self.ext[1].set(locked, record.ext[1]);
            let class = Class::of(record);
            self.own_class.set(locked, class);
            if class != self.class() || record.has(KEVENT_REQ_INHERIT | KEVENT_REQ_DISABLED) {
                locked.reconsider(self);
            }
            Ok(())
        })
    }
}

impl Locked<'_> {
    /// The part of [`Watch::configure`] that can move the watch.
    #[inline(never)]
    fn reconsider(&mut self, watch: &Watch) {
        let inherited = watch
            .supplied
            .get(self)
            .filter(|_| watch.has(KEVENT_REQ_INHERIT));
        let moved = self.reclassify(watch, inherited.unwrap_or(watch.own_class()));
        if watch.has(KEVENT_REQ_DISABLED) {
            self.shift(watch, Place::Off);
            self.show_more();
        } else if moved && watch.is_pending() {
            // The caller raises it if it is ready, and then that is news.
            watch.marks.set(self, watch.marks.get(self) | mark::PICKED);
        }
    }

    /// Whether a raise may have to wake or tell anybody.
    pub(super) fn has_listener(&self) -> bool {
        self.observed || self.registry().has_sleeper()
    }

    pub(super) fn arrive(&mut self, reports: u32) {
        self.arrivals = self.arrivals.wrapping_add(reports.into());
    }

    #[inline(always)]
    pub(super) fn raise(&mut self, watch: &Watch) -> News {
        let is_news = match watch.place.get() {
            Place::Idle => {
                self.count(&self.registry().pending, 1);
                self.join_line(watch);
                self.ring.iter_mut().for_each(|ring| ring.set_more(true));
                true
            }
            place @ (Place::Ready | Place::Parked) => {
                // A parked one keeps its place, but whoever can take it must look again.
                let parked = u64::from(place == Place::Parked);
                self.parked_news = self.parked_news.wrapping_add(parked);
                let marks = watch.marks.get(self);
                watch.marks.set(self, marks & !mark::SEEN);
                marks & mark::SEEN != 0
            }
            Place::Off | Place::Dead => return News::NONE,
        };
        self.arrive(is_news.into());
        if !self.has_listener() && watch.traits != Traits::Queued {
            return News::NONE;
        }
        self.spread(watch, is_news)
    }

    /// Wakes a thread for a watch that has been raised, and finds what to tell others.
    #[inline(never)]
    fn spread(&mut self, watch: &Watch, is_news: bool) -> News {
        if watch.traits == Traits::Queued {
            // A watch that comes back into line may bring a whole backlog with it.
            let backlog = || watch.body().backlog().saturating_sub(1);
            self.arrive(if is_news { backlog() } else { 1 });
        }
        if self.registry().has_sleeper() {
            self.wake_for(watch);
        }
        if !self.observed {
            return News::NONE;
        }
        self.news_of(watch, is_news)
    }

    #[inline(never)]
    fn news_of(&self, watch: &Watch, is_news: bool) -> News {
        let (queue, (top, _)) = (self.registry(), self.top());
        let urgent = || is_news && !self.has_signalled_for(watch, top);
        queue.notifier.news(self, top.priority(), is_news, urgent)
    }

    /// Whether `O_ASYNC` has already told of an event at least as urgent as one of `watch`.
    ///
    /// A watch that is only waiting to be checked again may be stale, and does not count.
    fn has_signalled_for(&self, watch: &Watch, top: Class) -> bool {
        let ends = [self.first(top.line()), self.last(top.line())];
        let unseen = |other: &Watch| {
            other.address() != watch.address() && other.marks.get(self) & mark::SEEN == 0
        };
        top.priority() >= watch.class().priority() && ends.into_iter().flatten().any(unseen)
    }
}
