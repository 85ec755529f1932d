// SPDX-License-Identifier: MIT OR Apache-2.0
//! An open queue, and the calls on it.

use super::{
    keep, open,
    sink::{Array, RingOnly},
    Buffer, Feed, Watch, WORLD,
};
use crate::{
    abi::*,
    queue::{self, Call, Changes, RingMode, Timeout},
    ring::{Memory, Ring},
    sys::{anchor::Sort, file::File},
};
use kernel::{prelude::*, sync::Arc};
use machine::cpu;
use std::cell::{Cell, OnceCell, RefCell};

pub(crate) struct Queue {
    pub(super) real: Arc<queue::Queue>,
    file: Arc<File>,
    ring: OnceCell<Memory>,
    /// By their `user`.
    pub(super) watches: RefCell<Vec<&'static Watch>>,
    /// A bit for each thread that is dealing with its events.
    entered: Cell<u8>,
    closed: Cell<bool>,
}

impl Queue {
    pub(crate) fn new() -> &'static Self {
        let real = queue::Queue::open().unwrap();
        let queue = keep(Self {
            file: open(&real, Sort::Other),
            real,
            ring: OnceCell::new(),
            watches: RefCell::default(),
            entered: Cell::new(0),
            closed: Cell::new(false),
        });
        WORLD.with_borrow_mut(|world| world.queues.push(queue));
        queue
    }

    pub(crate) fn with_ring(mode: RingMode, slots: u32) -> &'static Self {
        let queue = Self::new();
        queue.add_ring(mode, slots);
        queue
    }

    pub(crate) fn add_ring(&self, mode: RingMode, slots: u32) {
        if mode != RingMode::None {
            let ring = Ring::new(slots).unwrap();
            self.ring.get_or_init(|| ring.memory().clone());
            self.real.set_ring(ring, mode).unwrap();
        }
    }

    /// No call on it may be under way.
    pub(crate) fn close(&self) {
        self.closed.set(true);
        self.file.close();
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.file.poll(0) != 0
    }

    pub(super) fn change<R>(&self, apply: impl FnOnce(&mut Changes<'_>) -> R) -> R {
        apply(&mut Changes::new(&self.real.as_arc_borrow()))
    }

    pub(super) fn watch_of(&self, record: &Record) -> &'static Watch {
        self.watches.borrow()[record.user as usize]
    }

    fn enter<R>(&self, inside: impl FnOnce() -> R) -> R {
        self.entered.set(self.entered.get() | 1 << cpu::current());
        let result = inside();
        self.entered
            .set(self.entered.get() & !(1 << cpu::current()));
        result
    }

    /// GET_EVENTS. It gives the events that are the caller's alone, and leaves the rest in the ring.
    pub(super) fn get(
        &self,
        (min, max): (u32, usize),
        buffer: Buffer,
        timeout: Timeout,
    ) -> Result<Vec<Record>> {
        let (queue, call, mut all) = (self, &mut Call::new(max), Vec::new());
        let events = &mut all;
        let has_ring = !self.real.ring_is(RingMode::None);
        let count = if has_ring {
            let sink = &mut Array::<true> {
                queue,
                buffer,
                events,
            };
            self.real.collect(call, sink, min, timeout)
        } else {
            let sink = &mut Array::<false> {
                queue,
                buffer,
                events,
            };
            self.real.collect(call, sink, min, timeout)
        };
        assert_eq!(count.unwrap_or(0), all.len(), "a call miscounts its events");
        let count = count?;
        assert!(count > 0 || timeout != Timeout::Never, "a call ends early");
        all.retain(|event| !has_ring || event.ret_flags & KEVENT_RET_COPY_FAILED != 0);
        assert_eq!(count - all.len(), call.slots as usize);
        Ok(all)
    }

    /// Counts the events of a call that does not wait, and leaves their work undone.
    pub(crate) fn look(&self) -> usize {
        self.get((0, 4), Buffer::Good, Timeout::Now).unwrap().len()
    }

    /// WAIT.
    pub(crate) fn fill_ring(&self, timeout: Timeout) -> Result<usize> {
        self.real
            .collect(&mut Call::new(4), &mut RingOnly, 1, timeout)
    }

    pub(super) fn serve_event(&self, event: &Record) {
        self.enter(|| self.watch_of(event).serve(event));
    }

    /// Serves the next event in the ring, and says whether there was one.
    pub(crate) fn claim(&self) -> bool {
        let event = self.ring.get().and_then(Memory::claim);
        event.inspect(|event| self.serve_event(event)).is_some()
    }

    /// Serves events until a call that does not wait finds none.
    pub(crate) fn drain(&self) {
        if self.ring.get().is_some() {
            while self.fill_ring(Timeout::Now) != Ok(0) {
                while self.claim() {}
            }
            return;
        }
        loop {
            let events = self.get((0, 4), Buffer::Good, Timeout::Now).unwrap();
            events.iter().for_each(|event| self.serve_event(event));
            if events.is_empty() {
                return;
            }
        }
    }

    /// The events that the caller is owed by some of the watches.
    fn owed_by(&self, counts: impl Fn(&Watch) -> bool) -> u32 {
        if self.closed.get() || self.is_entered() {
            return 0;
        }
        let watches = self.watches.borrow();
        self.enter(|| {
            watches
                .iter()
                .filter(|it| counts(it))
                .map(|it| it.owed())
                .sum()
        })
    }

    /// The end of a schedule, when no other thread is left.
    pub(super) fn take_the_rest(&self) {
        // The turn of a wake-one watch may be with another queue.
        let owed = || self.owed_by(|watch| !watch.has(KEVENT_REQ_WAKEUP_ONE));
        if owed() != 0 {
            let shows = |ring: &Memory| !ring.is_empty() || ring.flags().peek() != 0;
            assert!(
                self.ring.get().is_none_or(shows),
                "lost event: no RING_MORE"
            );
            assert!(self.is_readable(), "lost event: the queue is not readable");
        }
        if !self.closed.get() {
            self.drain();
        }
        assert_eq!(owed(), 0, "lost event");
    }

    pub(super) fn assert_spent(&self) {
        assert_eq!(self.owed(), 0, "lost event: no queue has the turn");
    }
}

impl Feed for Queue {
    fn owed(&self) -> u32 {
        self.owed_by(|_| true)
    }

    fn serve(&self, _event: &Record) {
        if !self.closed.get() {
            self.drain();
        }
    }

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn is_entered(&self) -> bool {
        self.entered.get() >> cpu::current() & 1 != 0
    }
}
