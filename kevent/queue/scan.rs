// SPDX-License-Identifier: GPL-2.0

//! Finding out whether there are events, without taking them and without `table`.

use super::{
    class::{GROUPS, PRIORITIES},
    ready::PARKED,
    watch::{mark, Place},
    Locked, Peeked, Queue, Watch,
};
use crate::sys::task;
use core::mem;
use kernel::prelude::*;

/// The events that the caller could take.
#[derive(Default)]
pub(super) struct Census {
    pub(super) count: u32,
    top: Option<u8>,
    /// There may be others, that it could not.
    foreign: bool,
}

/// Whether a queue has an event for the caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readable {
    /// With this top priority.
    Yes(u8),
    ForOthers,
    No,
}

/// How a watch stood when the scan came to it.
#[derive(Clone, Copy)]
struct Visit {
    place: Place,
    ticket: u64,
    marks: u8,
}

impl Queue {
    /// For a caller who holds the `scan` locks of `depth` outer queues.
    pub(crate) fn readable(&self, depth: u32) -> Readable {
        // Taking `state` orders this after the caller's joining the wait queue.
        self.observe();
        let census = match self.pending() {
            0 => Ok(Census::default()),
            _ => self.census(1, depth),
        };
        // A caller that is being killed must not make an outer queue drop a good report.
        let Ok(census) = census else {
            return Readable::Yes(0);
        };
        // The ring comes second, since another thread may be moving the events into it.
        let in_ring =
            |locked: &mut Locked<'_>| (locked.fill().unconsumed != 0).then_some(locked.ring_top);
        match census.top.or_else(|| self.lock(in_ring)) {
            Some(priority) => Readable::Yes(priority),
            None if census.foreign => Readable::ForOthers,
            None => Readable::No,
        }
    }

    /// Counts up to `wanted` events, by falling priority, and drops the stale reports on the way.
    pub(super) fn census(&self, wanted: u32, depth: u32) -> Result<Census> {
        let mut scan = self.scan(depth)?;
        let mut census = Census::default();
        let (mut visit, mut steps_left) = self.lock(|locked| {
            let first = locked.start_scan();
            scan.hold(locked, first);
            // Watches that keep coming round must not keep it going.
            (
                first.map(|first| locked.visit(first)),
                2 * u64::from(self.pending()) + 16,
            )
        });
        while let (Some(watch), Some(before)) = (scan.held(), visit) {
            let peeked = match steps_left {
                0 => Peeked::Ready(wanted),
                _ if !watch.suits_caller() => Peeked::Foreign,
                _ => watch.body().peek(depth + 1),
            };
            steps_left = steps_left.saturating_sub(1);
            if let Peeked::Ready(count) = peeked {
                census.count = census.count.saturating_add(count);
                census.top = census.top.max(Some(watch.class().priority()));
            }
            census.foreign |= matches!(peeked, Peeked::Foreign);
            let stop = census.count >= wanted || task::yield_or_die().is_err();
            visit = self.lock(|locked| {
                let next = locked.leave_visit(scan.held()?, before, &peeked);
                let next = match next {
                    _ if stop => None,
                    Ok(next) => next,
                    Err(Overtaken) => {
                        census = Census::default();
                        locked.start_scan()
                    }
                };
                scan.hold(locked, next);
                next.map(|next| locked.visit(next))
            });
        }
        task::yield_or_die().map(|()| census)
    }
}

/// The scan has lost its place, or a watch that was pending all along may have got behind it.
struct Overtaken;

impl<'a> Locked<'a> {
    fn start_scan(&mut self) -> Option<&'a Watch> {
        self.lines.reordered = false;
        self.first_below(PRIORITIES * GROUPS)
    }

    /// The first watch among the lowest `count` classes, or else the first parked one.
    fn first_below(&self, count: usize) -> Option<&'a Watch> {
        self.first(self.class_below(count).map_or(PARKED, |class| class.line()))
    }

    /// From here on a raise of the watch is news, so the look cannot miss one.
    fn visit(&self, watch: &Watch) -> Visit {
        let marks = watch.marks.get(self);
        watch.marks.set(self, marks | mark::SCANNED);
        Visit {
            place: watch.place.get(),
            ticket: watch.ticket.get(self),
            marks,
        }
    }

    /// Acts on what a look has found, and gives the next watch.
    fn leave_visit(
        &mut self,
        watch: &Watch,
        before: Visit,
        peeked: &Peeked,
    ) -> Result<Option<&'a Watch>, Overtaken> {
        let (place, marks) = (watch.place.get(), watch.marks.get(self));
        let next = match place {
            _ if place != before.place || watch.ticket.get(self) != before.ticket => Err(Overtaken),
            Place::Ready => Ok(self
                .after(watch)
                .or_else(|| self.first_below(watch.class().rank()))),
            _ => Ok(self.after(watch)),
        };
        match peeked {
            _ if marks & mark::SCANNED == 0 => {}
            Peeked::Ready(_) => watch
                .marks
                .set(self, marks & (before.marks | !mark::SCANNED)),
            // Its event may have left the source for a copy that can still fail.
            Peeked::Stale if self.delivering => self.scan_missed = true,
            Peeked::Stale => {
                self.shift(watch, Place::Idle);
                self.show_more();
            }
            Peeked::Foreign => {}
        }
        match next {
            Ok(None) if mem::take(&mut self.lines.reordered) => Err(Overtaken),
            next => next,
        }
    }
}
