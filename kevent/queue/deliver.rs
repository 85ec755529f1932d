// SPDX-License-Identifier: GPL-2.0

//! Turning pending watches into events, in as many [rounds](super::round) as a call has room for.

use super::{
    call::Call,
    round::{Next, BATCH},
    table::Table,
    watch::{Traits, Watch},
    work, Queue,
};
use crate::{
    source::{ErrandRef, Occasion},
    sys::{
        array::ArrayVec,
        lock::Guard,
        task::{self, Task},
    },
};
use kernel::prelude::*;

impl Queue {
    /// Delivers what is pending, in one class, without waiting for more.
    #[inline(always)]
    pub(super) fn deliver(&self, call: &mut Call<'_>) -> Result {
        call.quiet = 0;
        loop {
            let mut table = self.table.lock()?;
            call.parkings = None;
            if self.work.get() & work::PARKED != 0 {
                self.reclaim(call)?;
            }
            let next = loop {
                let next = match call.uses_ring() {
                    true => self.round::<true>(&table, call),
                    false => self.round::<false>(&table, call),
                };
                if next != Next::Round {
                    break next;
                }
                task::yield_or_die()?;
            };
            self.reap(&mut table);
            match next {
                Next::Errands => self.run_errands(table, call)?,
                Next::Fault => return Err(EFAULT),
                Next::Done | Next::Round => return Ok(()),
            }
        }
    }

    /// Puts the parked watches that this call can take back in line. The caller holds `table`.
    #[cold]
    fn reclaim(&self, call: &mut Call<'_>) -> Result {
        let (task, for_ring) = (Task::current(), call.is_for_ring());
        call.parkings = Some(self.state.with(|state| {
            state.ready.start_reclaim();
            state.parkings
        }));
        while self.state.with(|state| {
            let fill = state.fill();
            let mut wanted = |watch: &Watch| {
                let (suits, blocked) = (watch.suits(task), for_ring && watch.has_slot_in(fill));
                call.blocked |= suits && blocked;
                suits && !blocked
            };
            let more = (0..BATCH).all(|_| state.ready.reclaim_next(&mut wanted));
            state.show_work(self);
            more
        }) {
            task::yield_or_die()?;
        }
        Ok(())
    }

    /// Runs the errands of the watches at the front of the call's line, without `table`.
    #[inline(never)]
    fn run_errands(&self, table: Guard<'_, Table>, call: &Call<'_>) -> Result {
        let mut front = ArrayVec::<&Watch, BATCH>::new();
        self.state.with(|state| {
            let line = state.ready.line(call.class).iter();
            for watch in line.take(call.room(state.fill()).min(BATCH)) {
                // SAFETY: It is on one of this queue's lists.
                front.push(unsafe { table.lend(watch) });
            }
        });
        let task = Task::current();
        let mut errands = [const { None::<ErrandRef> }; BATCH];
        for (errand, watch) in errands.iter_mut().zip(&*front) {
            if watch.traits != Traits::Plain && watch.suits(task) {
                *errand = watch.source().errand(Occasion::Delivery);
            }
        }
        drop(table);
        for errand in errands.iter().flatten() {
            errand.run(None);
        }
        task::yield_or_die()
    }
}
