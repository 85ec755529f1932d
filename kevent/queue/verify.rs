// SPDX-License-Identifier: GPL-2.0

//! Finding out whether there are events, without taking them and without `table`.

use super::{
    ready::{Place, Stage},
    watch::{flag, Watch},
    work, Queue, State,
};
use crate::{
    source::Peeked,
    sys::task::{self, Task},
};
use core::{mem, ptr::NonNull};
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

/// The walk over the pending watches.
struct Walk {
    stage: Stage,
    /// Watches that keep coming round must not keep it going.
    steps_left: u64,
    /// This is a second look at the watch, during which any raise is news.
    doubted: bool,
}

impl Queue {
    /// For a caller who holds the `scan` locks of `depth` outer queues.
    pub(crate) fn readable(&self, depth: u32) -> Readable {
        // Taking `state` orders this after the caller's joining the wait queue.
        self.observe();
        let pending = self.work.get() & !work::DEAD != 0;
        // A caller that is being killed must not make an outer queue drop a good report.
        let Ok(census) = pending
            .then(|| self.verify(1, depth))
            .unwrap_or(Ok(Census::default()))
        else {
            return Readable::Yes(0);
        };
        // The ring comes second, since another thread may be moving the events into it.
        let in_ring = || {
            self.state
                .with(|state| (state.fill().unconsumed != 0).then_some(state.ring_top))
        };
        match census.top.or_else(in_ring) {
            Some(priority) => Readable::Yes(priority),
            None if census.foreign => Readable::ForOthers,
            None => Readable::No,
        }
    }

    /// Counts up to `wanted` events, and drops the stale reports on the way.
    pub(super) fn verify(&self, wanted: u32, depth: u32) -> Result<Census> {
        let _scan = self.scan.lock_nested(depth)?;
        let task = Task::current();
        let mut census = Census::default();
        let (mut walk, mut at) = self.state.with(|state| {
            let pending = u64::from(state.ready.len()) + u64::from(state.ready.parked_len());
            let mut walk = Walk {
                stage: Stage::START,
                steps_left: 2 * pending + 16,
                doubted: false,
            };
            let first = state.restart(&mut walk);
            (walk, first)
        });
        while let Some(current) = at {
            // SAFETY: `State::peeking` names it, so its owner will wait for `scan` to free it.
            let watch = unsafe { current.as_ref() };
            let peeked = match walk.steps_left.checked_sub(1) {
                None => Peeked::Ready(wanted),
                Some(_) if !watch.suits(task) => Peeked::Unknown,
                Some(_) => watch.source().peek(depth + 1),
            };
            walk.steps_left = walk.steps_left.saturating_sub(1);
            if let Peeked::Ready(count) = peeked {
                census.count = census.count.saturating_add(count);
                census.top = census.top.max(Some(watch.class().priority()));
            }
            census.foreign |= matches!(peeked, Peeked::Unknown);
            let stop = census.count >= wanted || task::yield_or_die().is_err();
            at = self.state.with(|state| {
                state.peeking = 0;
                if stop {
                    return None;
                }
                let doubted = mem::take(&mut walk.doubted);
                let again = match peeked {
                    Peeked::Ready(_) => false,
                    Peeked::Stale => !state.drop_stale(self, watch),
                    Peeked::Unknown => {
                        walk.doubted = state.doubt(watch) && !doubted;
                        walk.doubted
                    }
                };
                if again {
                    return Some(state.guard(current));
                }
                state.step(&mut walk).or_else(|| {
                    state
                        .ready
                        .scan_was_overtaken()
                        .then(|| state.restart(&mut walk))?
                })
            });
        }
        task::yield_or_die().map(|()| census)
    }
}

impl State {
    fn restart(&mut self, walk: &mut Walk) -> Option<NonNull<Watch>> {
        walk.stage = Stage::START;
        self.ready.start_scan();
        self.step(walk)
    }

    fn step(&mut self, walk: &mut Walk) -> Option<NonNull<Watch>> {
        let next = self.ready.scan_next(&mut walk.stage)?;
        Some(self.guard(next))
    }

    /// Keeps a listed watch alive for the holder of `scan`.
    fn guard(&mut self, watch: NonNull<Watch>) -> NonNull<Watch> {
        self.peeking = watch.as_ptr() as usize;
        // SAFETY: It is on a list, and so alive while `state` is held.
        let flags = &unsafe { watch.as_ref() }.flags;
        flags.set(flags.get() & !flag::TOUCHED);
        watch
    }

    /// Makes the next raise of a pending watch news, and says whether one came during the look.
    fn doubt(&mut self, watch: &Watch) -> bool {
        let flags = watch.flags.get();
        if watch.is_pending() {
            watch.flags.set(flags | flag::DOUBTED);
        }
        watch.is_pending() && flags & flag::TOUCHED != 0
    }

    /// Returns false if the watch was raised meanwhile, and needs another look.
    fn drop_stale(&mut self, queue: &Queue, watch: &Watch) -> bool {
        let flags = watch.flags.get();
        if watch.is_pending() && flags & flag::TOUCHED != 0 {
            return false;
        }
        if flags & flag::TAKEN != 0 {
            self.doubt(watch);
            self.scan_missed = true;
        } else if watch.is_pending() {
            self.ready.shift(watch, Place::Idle);
            self.show_work(queue);
        }
        true
    }
}
