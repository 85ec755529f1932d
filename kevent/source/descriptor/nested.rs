// SPDX-License-Identifier: GPL-2.0

//! A watch of another queue.

use super::interest::{fill_in, Interest};
use crate::{
    abi::*,
    queue::{
        Added, Class, Edge, Node, Peeked, Queue, Readable, Relay, Request, Source, Table, Taken,
        Traits,
    },
    sys::{
        file::File,
        wait::{poll, Hook, Wake},
    },
};
use core::{
    ptr,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};
use kernel::{prelude::*, sync::Arc};

struct Nesting {
    interest: Interest,
    /// The inner queue has woken since the watch last had an event for some other thread.
    news: AtomicBool,
    _edge: Edge,
}

type Nested = Node<Nesting, Hook<Arc<Queue>>>;

pub(super) fn watch(request: &Request<'_>, inner: Arc<Queue>) -> Result<Added> {
    check(request.record)?;
    let nesting = Nesting {
        interest: Interest::new(request.record),
        news: AtomicBool::new(false),
        _edge: Edge::new(request.table, &inner)?,
    };
    request.install(Traits::Plain, (nesting, Hook::new(inner)), |new| {
        Ok(new.attach().ready_bits())
    })
}

fn check(record: &Record) -> Result {
    (!record.has(KEVENT_REQ_WAKEUP_ONE))
        .then_some(())
        .ok_or(EINVAL)
}

impl Nested {
    fn inner(&self) -> &Arc<Queue> {
        self.binding()
    }

    fn bits(&self) -> u32 {
        poll::READ & self.interest.mask()
    }

    fn look(&self, depth: u32) -> Readable {
        if self.bits() == 0 || self.inner().is_closed() {
            return Readable::No;
        }
        self.inner().readable(depth)
    }

    fn ready_bits(&self) -> u32 {
        self.news.store(true, SeqCst);
        match self.look(0) {
            Readable::Yes(top) => {
                self.inherit(top, Relay::NOW);
                return self.bits();
            }
            Readable::ForOthers => self.watch().raise(Relay::NOW),
            Readable::No => {}
        }
        0
    }

    fn inherit(&self, priority: u8, relay: Relay) -> bool {
        let class = Class::new(priority, self.watch().own_class().group());
        self.watch().has(KEVENT_REQ_INHERIT) && self.watch().supply(class, relay)
    }
}

impl Wake for Nested {
    fn wake(&self, key: u32) {
        if self.inner().is_closed() {
            return self.watch().retire();
        }
        let relay = Relay::through(self.inner()).keyed(key);
        self.inherit(self.inner().announced_priority(), relay);
        self.news.store(true, SeqCst);
        self.interest.notify(self.watch(), key, relay);
    }
}

impl Source for Nested {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        check(record)?;
        if self.is_closed() {
            return Err(ENOENT);
        }
        self.interest.reconfigure(table, self.watch(), record)?;
        Ok(self.ready_bits())
    }

    fn peek(&self, depth: u32) -> Peeked {
        match self.look(depth) {
            Readable::Yes(top) => {
                self.inherit(top, Relay::NOW);
                Peeked::Ready(1)
            }
            Readable::ForOthers => Peeked::Foreign,
            Readable::No => Peeked::Stale,
        }
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        match self.look(0) {
            Readable::Yes(top) if self.inherit(top, Relay::NOW) => Taken::Again,
            Readable::Yes(_) => {
                if event.kind == KEVENT_BYTES {
                    event.ret_data[0] = self.inner().pending().max(1);
                }
                fill_in(self.bits(), event)
            }
            Readable::ForOthers if self.news.swap(false, SeqCst) => Taken::Foreign,
            Readable::ForOthers => Taken::StillForeign,
            Readable::No => Taken::Stale,
        }
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        watch(request, self.inner().clone()).map(Some)
    }

    fn is_closed(&self) -> bool {
        self.inner().is_closed()
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        file.data::<Queue>()
            .is_some_and(|queue| ptr::eq(&*queue, &**self.inner()))
    }
}
