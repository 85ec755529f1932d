// SPDX-License-Identifier: MIT OR Apache-2.0
//! What can be watched, each with a record of the work that is waiting in it.

use super::{keep, Queue};
use crate::{
    abi::*,
    source::message,
    sys::{file::File, task::Task, user::Plain},
};
use kernel::prelude::*;
use machine::lock;
use std::cell::{Cell, RefCell};

pub(crate) trait Feed {
    /// Gives it a piece of work, through the watch that `record` names.
    fn fire(&self, _record: &Record) {
        unreachable!("its work is that of its members")
    }

    /// The events that the caller is owed.
    fn owed(&self) -> u32;

    /// Does what `event` calls for.
    fn serve(&self, event: &Record);

    fn file(&self) -> Option<&File> {
        None
    }

    /// Its wake-ups so far, if it can tell.
    fn edges(&self) -> Option<u32> {
        None
    }

    /// Whether the caller has come round a cycle from it.
    fn is_entered(&self) -> bool {
        false
    }
}

/// A user event, each post of which has a bit of its own.
pub(super) struct Posts {
    queue: &'static Queue,
    offered: Cell<u32>,
    accepted: Cell<u32>,
    served: Cell<u32>,
}

impl Posts {
    pub(super) fn new(queue: &'static Queue) -> &'static Self {
        let [offered, accepted, served] = Default::default();
        keep(Self {
            queue,
            offered,
            accepted,
            served,
        })
    }
}

impl Feed for Posts {
    fn fire(&self, record: &Record) {
        let event = self.offered.get() + 1;
        self.offered.set(self.offered.get() | event);
        let chances = lock::chances_to_sleep();
        let posted = self
            .queue
            .change(|it| it.post(&Record { event, ..*record }));
        if record.has(KEVENT_REQ_ONESHOT) {
            // It waits for a delivery under way, which decides whether it is refused.
        } else if posted.is_ok() {
            assert_eq!(lock::chances_to_sleep(), chances, "a POST may sleep");
        } else {
            assert!(self.queue.watch_of(record).is_leaving(), "a POST fails");
        }
        match posted {
            Ok(_) => self.accepted.set(self.accepted.get() | event),
            Err(error) => assert_eq!((error, self.served.get() & event), (ENOENT, 0)),
        }
    }

    fn owed(&self) -> u32 {
        (self.accepted.get() & !self.served.get() != 0).into()
    }

    fn serve(&self, &Record { event, .. }: &Record) {
        let fresh = self.offered.get() & !self.served.get();
        assert!(event != 0 && event & !fresh == 0, "doubled event: a post");
        self.served.set(self.served.get() | event);
    }
}

/// Numbered messages for the process that made it.
pub(super) struct Mail {
    owner: i32,
    served: RefCell<Vec<bool>>,
}

impl Mail {
    pub(super) fn new() -> &'static Self {
        keep(Self {
            owner: Task::current().process.get(),
            served: RefCell::default(),
        })
    }

    fn is_callers(&self) -> bool {
        Task::current().process.get() == self.owner
    }
}

impl Feed for Mail {
    fn fire(&self, record: &Record) {
        let number = self.served.borrow().len() as u64;
        self.served.borrow_mut().push(false);
        let message = kevent_message {
            pid: self.owner + 1,
            code: record.raw_id()[0],
            data: [number, 0],
            ..Plain::zeroed()
        };
        message::send(&message).unwrap();
    }

    fn owed(&self) -> u32 {
        let waiting = self.served.borrow().iter().filter(|&&it| !it).count();
        u32::from(self.is_callers()) * waiting as u32
    }

    fn serve(&self, event: &Record) {
        assert!(self.is_callers(), "a message goes to another process");
        let served = &mut self.served.borrow_mut()[event.ext[0] as usize];
        assert!(!std::mem::replace(served, true), "doubled event: a message");
    }
}
