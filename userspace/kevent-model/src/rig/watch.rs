// SPDX-License-Identifier: MIT OR Apache-2.0
//! A watch, and how many events its flags allow.

use super::{
    feeds::{Mail, Posts},
    keep, Epoll, Feed, Queue, Stream,
};
use crate::{
    abi::*,
    queue::Outcome,
    source,
    sys::{anchor::Sort, user::Plain, wait::poll},
};
use kernel::prelude::*;
use std::cell::Cell;

#[derive(Clone, Copy)]
pub(crate) enum Source {
    User,
    Message,
    File(Sort),
    /// Another queue, which watches one of these.
    Nested(&'static Source),
}

pub(crate) struct Watch {
    queue: &'static Queue,
    feed: &'static dyn Feed,
    record: Cell<Record>,
    /// What gives it work, if `feed` only stands for others.
    inner: Cell<Option<&'static dyn Fn()>>,
    /// The changes that can each account for an event.
    armings: Cell<u32>,
    events: Cell<u32>,
    /// Its removal, or the close of its file, has begun.
    leaving: Cell<bool>,
    /// That has ended, or it has been disabled.
    silent: Cell<bool>,
}

impl Queue {
    pub(crate) fn watch(&'static self, source: Source, flags: u32) -> &'static Watch {
        let (feed, inner): (&dyn Feed, &dyn Fn()) = match source {
            Source::User => return self.plan(KEVENT_USER, Posts::new(self), flags).add(),
            Source::Message => return self.plan(KEVENT_MESSAGE, Mail::new(), flags).add(),
            Source::File(Sort::Epoll) => {
                let (epoll, pipe) = (Epoll::new(), Stream::new(Sort::Pipe));
                epoll.add(pipe, false);
                (epoll, keep(|| pipe.write()))
            }
            Source::File(sort) => return self.watch_file(Stream::new(sort), flags),
            Source::Nested(&source) => {
                let watch = Self::new().watch(source, 0);
                (watch.queue, keep(|| watch.fire()))
            }
        };
        let watch = self.watch_file(feed, flags);
        watch.inner.set(Some(inner));
        watch
    }

    pub(crate) fn watch_file(&'static self, feed: &'static dyn Feed, flags: u32) -> &'static Watch {
        self.plan(KEVENT_POLL, feed, flags).add()
    }

    fn plan(&'static self, kind: u32, feed: &'static dyn Feed, flags: u32) -> &'static Watch {
        let number = self.watches.borrow().len() as u64;
        let record = Record {
            id: number,
            kind,
            event: poll::IN,
            req_flags: flags,
            user: number,
            // The backlog, for messages.
            ext: [4, 0],
            ..Record::zeroed()
        };
        let watch = keep(Watch {
            queue: self,
            feed,
            record: Cell::new(record),
            inner: Cell::new(None),
            armings: Cell::new(0),
            events: Cell::new(0),
            leaving: Cell::new(false),
            silent: Cell::new(false),
        });
        self.watches.borrow_mut().push(watch);
        watch
    }
}

impl Watch {
    pub(super) fn has(&self, flags: u32) -> bool {
        self.record.get().has(flags)
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaving.get()
    }

    pub(crate) fn events(&self) -> u32 {
        self.events.get()
    }

    pub(crate) fn fire(&self) {
        match self.inner.get() {
            Some(fire) => fire(),
            None => self.feed.fire(&self.record.get()),
        }
    }

    fn arm(&self, change: impl FnOnce(&Record) -> Result<Outcome>) {
        self.armings.set(self.armings.get() + 1);
        match change(&self.record.get()) {
            Ok(outcome) if outcome.data[0] != 0 || self.has(SPENT) => return,
            Ok(_) => {}
            Err(ENOENT) if self.is_leaving() || self.has(KEVENT_REQ_ONESHOT) => {}
            Err(error) => panic!("a change fails with {error:?}"),
        }
        self.armings.set(self.armings.get() - 1);
    }

    fn add(&self) -> &Self {
        let file = self.feed.file();
        self.arm(|record| {
            let make = |request: &crate::queue::Request<'_>| source::add(request, file);
            self.queue.change(|it| it.add(record, (file, true), make))
        });
        self
    }

    /// A MODIFY, with the settings as `edit` leaves them.
    pub(crate) fn modify(&self, edit: impl FnOnce(&mut Record)) {
        let mut record = self.record.get();
        edit(&mut record);
        self.record.set(record);
        self.silent.set(false);
        self.arm(|record| self.queue.change(|it| it.modify(record, None, |_| Ok(()))));
        self.silent.set(self.has(KEVENT_REQ_DISABLED));
    }

    pub(crate) fn remove(&self) {
        self.leaving.set(true);
        let removed = self.queue.change(|it| it.remove(&self.record.get(), None));
        assert!(removed.is_ok() || self.has(KEVENT_REQ_ONESHOT));
        self.silent.set(true);
    }

    pub(crate) fn close_file(&self) {
        self.leaving.set(true);
        self.feed.file().unwrap().close();
    }

    pub(super) fn assert_may_report(&self) {
        assert!(!self.silent.get(), "an event follows REMOVE or DISABLED");
    }

    pub(super) fn owed(&self) -> u32 {
        match self.record.get().kind {
            _ if self.is_leaving() || self.has(KEVENT_REQ_DISABLED) => 0,
            KEVENT_MESSAGE => self.feed.owed(),
            _ => self.feed.owed().min(1),
        }
    }

    /// Does the work, and arms the watch again if the event has spent it.
    pub(super) fn serve(&self, event: &Record) {
        self.events.set(self.events.get() + 1);
        let allowed = match self.feed.edges() {
            _ if self.has(SPENT) => self.armings.get(),
            Some(edges) if self.has(KEVENT_REQ_ET) => self.armings.get() + edges,
            _ => u32::MAX,
        };
        assert!(self.events.get() <= allowed, "doubled event");
        self.feed.serve(event);
        if self.is_leaving() {
            return;
        }
        if self.has(KEVENT_REQ_ONESHOT) {
            self.add();
        } else if self.has(KEVENT_REQ_DISPATCH) {
            self.modify(|_| ());
        }
    }
}
