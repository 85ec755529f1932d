// SPDX-License-Identifier: MIT OR Apache-2.0
//! Events that a waiter has fetched and leaves to the others.
//!
//! Each goes two ways. It joins a list, which this process's waiters serve before
//! anything newer. And it goes back through the kernel as a [`Notice`], which wakes
//! a sleeper, makes the queue poll readable and reaches other processes. A *ticket*,
//! an entry of the table that can be retired only once, says which way won.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use super::table::{NO_KEY, Table};
use super::{Notice, lock};
use crate::Kind;
use crate::process::Process;
use crate::sys::*;

/// An event that has yet to be handed out.
#[derive(Debug)]
pub(crate) struct Owed {
    /// The kernel's event, or its answer to a change.
    pub record: ukevent,
    /// What to report, if the record is an answer.
    pub answer: Option<Kind>,
}

impl Owed {
    pub fn event(record: ukevent) -> Self {
        Self {
            record,
            answer: None,
        }
    }

    /// Whether it would make sense in another process.
    fn can_travel(&self) -> bool {
        let tied = [KEVENT_SIGNAL, KEVENT_MESSAGE, KEVENT_RECV, KEVENT_SEND];
        self.answer.is_none() && !tied.contains(&self.record.type_)
    }
}

#[derive(Debug)]
struct Parcel {
    owed: Owed,
    /// [`NO_KEY`] if it stays in `process`.
    ticket: u64,
    process: Process,
}

#[derive(Debug, Default)]
pub(crate) struct Handover {
    parcels: Mutex<VecDeque<Parcel>>,
    /// Whether there are any, to be read without the lock.
    any: AtomicBool,
    /// Tells apart the notices that have no ticket.
    serial: AtomicU64,
}

impl Handover {
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.any.load(Relaxed)
    }

    /// Takes an event, and returns the notice that the caller must send.
    pub fn give(&self, table: &Table, owed: Owed) -> Notice {
        let record = owed.record;
        let issue = || {
            let ticket = table.insert(record.user)?;
            table.settings(ticket)?.reset(&record);
            Some(ticket)
        };
        let ticket = owed.can_travel().then(issue).flatten();
        let mut parcels = self.lock();
        parcels.push_back(Parcel {
            owed,
            ticket: ticket.unwrap_or(NO_KEY),
            process: Process::current(),
        });
        self.any.store(true, Relaxed);
        Notice::HandedOver {
            ticket: ticket.unwrap_or(NO_KEY),
            id: match ticket {
                Some(_) => record.id,
                None => kevent_id::from_u64(self.serial.fetch_add(1, Relaxed)),
            },
            data: record.ret_data,
        }
    }

    /// The oldest event that nobody has taken.
    pub fn take(&self, table: &Table) -> Option<Owed> {
        self.take_with(table, |_| true)
    }

    /// The event that a notice stands for, unless it has been taken.
    pub fn redeem(
        &self,
        table: &Table,
        ticket: u64,
        id: kevent_id,
        data: [u32; 2],
    ) -> Option<Owed> {
        if ticket == NO_KEY {
            return self.take_with(table, |parcel| parcel.ticket == NO_KEY);
        }
        let (user, settings) = table.get(ticket)?;
        let record = ukevent {
            id,
            user,
            ret_data: data,
            ..settings.load()
        };
        table.discard(ticket).then(|| Owed::event(record))
    }

    fn take_with(&self, table: &Table, suits: impl Fn(&Parcel) -> bool) -> Option<Owed> {
        let mut parcels = self.lock();
        let taken = loop {
            let first = parcels.iter().position(&suits);
            match first.and_then(|index| parcels.remove(index)) {
                Some(parcel) if parcel.process != Process::current() => {}
                Some(parcel) if parcel.ticket != NO_KEY && !table.discard(parcel.ticket) => {}
                parcel => break parcel,
            }
        };
        self.any.store(!parcels.is_empty(), Relaxed);
        taken.map(|parcel| parcel.owed)
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Parcel>> {
        lock(&self.parcels)
    }
}
