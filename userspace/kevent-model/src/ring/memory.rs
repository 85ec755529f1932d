// SPDX-License-Identifier: MIT OR Apache-2.0
//! The ring's memory, and userspace's side of it. `mod.rs` is a link to the module's.

use crate::{abi::*, sys::user::Plain};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};
use machine::atomic::Atomic;

const MAX_SLOTS: usize = 4;

struct Pages {
    written: AtomicU64,
    claimed: AtomicU64,
    flags: AtomicU32,
    slots: [Atomic<Record>; MAX_SLOTS],
    count: u64,
}

#[derive(Clone)]
pub(crate) struct Memory(Arc<Pages>);

impl Memory {
    pub(super) fn new(slots: u32) -> Result<Self> {
        let pages = Pages {
            written: 0.into(),
            claimed: 0.into(),
            flags: 0.into(),
            slots: [Record::zeroed(); MAX_SLOTS].map(Atomic::new),
            count: slots.into(),
        };
        Arc::new(pages, GFP_KERNEL_ACCOUNT).map(Self)
    }

    pub(crate) fn written(&self) -> &AtomicU64 {
        &self.0.written
    }

    pub(crate) fn claimed(&self) -> &AtomicU64 {
        &self.0.claimed
    }

    pub(crate) fn flags(&self) -> &AtomicU32 {
        &self.0.flags
    }

    fn slot(&self, number: u64) -> &Atomic<Record> {
        &self.0.slots[(number % self.0.count) as usize]
    }

    pub(super) fn write(&mut self, number: u64, event: &Record) {
        let unconsumed = number - self.claimed().peek();
        assert!(
            unconsumed < self.0.count,
            "an unconsumed slot is overwritten"
        );
        let again = self.unconsumed().any(|other| other.user == event.user);
        assert!(
            !again || event.kind == KEVENT_MESSAGE,
            "a watch has two slots"
        );
        self.slot(number).store(*event, SeqCst);
    }

    fn unconsumed(&self) -> impl Iterator<Item = Record> + '_ {
        (self.claimed().peek()..self.written().peek()).map(|number| self.slot(number).peek())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.claimed().peek() == self.written().peek()
    }

    /// Takes the next event, as the manual tells a consumer to.
    pub(crate) fn claim(&self) -> Option<Record> {
        let mut next = self.claimed().load(SeqCst);
        while next != self.written().load(SeqCst) {
            let event = self.slot(next).load(SeqCst);
            match self
                .claimed()
                .compare_exchange(next, next + 1, SeqCst, SeqCst)
            {
                Ok(_) => return Some(event),
                Err(found) => next = found,
            }
        }
        None
    }
}
