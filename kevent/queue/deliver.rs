// SPDX-License-Identifier: GPL-2.0

//! Turning pending watches into events, in as many [rounds](super::round) as a call has room for.

use super::{ready::PARKED, round::Next, watch::Place, Call, Queue, RingUse, Sink, Table, Watch};
use crate::sys::task;
use kernel::prelude::*;

/// Parked watches that are looked at in one hold of `state`.
const RECLAIM_BATCH: usize = 16;

impl Queue {
    /// Delivers what is pending, in one class, without waiting for more.
    #[inline(always)]
    pub(super) fn deliver<S: Sink>(&self, call: &mut Call, sink: &mut S) -> Result {
        let mut table = self.table(0)?;
        (call.quiet, call.parked_news) = (0, None);
        if self.parked.get() != 0 {
            self.reclaim(&table, call, S::RING == RingUse::Only)?;
        }
        let result = loop {
            match self.round(&table, call, sink) {
                Next::Round => task::yield_or_die()?,
                Next::Done => break Ok(()),
                Next::Fault => break Err(EFAULT),
            }
        };
        table.reap();
        result
    }

    /// Puts the parked watches that this call can take back in line, the newest first.
    #[cold]
    fn reclaim(&self, table: &Table, call: &mut Call, for_ring: bool) -> Result {
        let mut resume: Option<&Watch> = None;
        loop {
            resume = self.lock(|locked| {
                call.parked_news.get_or_insert(locked.parked_news);
                let fill = locked.fill();
                // Only this thread parks, so the walk starts over only when the list has shrunk.
                let still_parked = resume.filter(|watch| watch.place.get() == Place::Parked);
                let mut at = still_parked.or_else(|| table.keep(locked.last(PARKED)?));
                for _ in 0..RECLAIM_BATCH {
                    let watch = at?;
                    at = locked.before(watch).and_then(|before| table.keep(before));
                    if !watch.suits_caller() {
                        continue;
                    } else if for_ring && watch.has_slot_in(fill) {
                        call.blocked = true;
                    } else {
                        locked.unpark(watch);
                    }
                }
                at
            });
            if resume.is_none() {
                return Ok(());
            }
            task::yield_or_die()?;
        }
    }
}
