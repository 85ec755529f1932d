// SPDX-License-Identifier: GPL-2.0

//! A watch of another queue.

use super::{interest, notify, reconfigure};
use crate::{
    abi::*,
    device,
    queue::{Added, Class, Edge, Node, Queue, Relay, Request, Traits},
    source::{After, Peeked, Source, Taken},
    sys::{
        file::File,
        wait::{poll, Hook, Wake},
    },
};
use core::ptr;
use kernel::{prelude::*, sync::Arc};

struct Nested {
    hook: Hook,
    inner: Arc<Queue>,
    _edge: Edge,
}

pub(super) fn watch(request: &Request<'_>, inner: Arc<Queue>) -> Result<Added> {
    check(request.record)?;
    let nested = Nested {
        hook: Hook::new(),
        _edge: Edge::new(request.queue, &inner)?,
        inner,
    };
    request.install(Traits::Plain, nested, |node| {
        // SAFETY: The hook is new. The node stays put and holds the inner queue until `stop`.
        unsafe { node.hook.attach(node.inner.wait_queue(), node) };
        Ok(node.look(0).0)
    })
}

fn check(record: &Record) -> Result {
    (!record.has(KEVENT_REQ_WAKEUP_ONE))
        .then_some(())
        .ok_or(EINVAL)
}

impl Node<Nested> {
    /// The ready bits, and whether the watch has just inherited another priority.
    fn look(&self, depth: u32) -> (u32, bool) {
        match self
            .inner
            .readable(depth)
            .filter(|_| !self.inner.is_closed())
        {
            Some(top) => (
                poll::READ & interest(&self.watch),
                self.inherit(top, Relay::NOW),
            ),
            None => (0, false),
        }
    }

    fn inherit(&self, priority: u8, relay: Relay) -> bool {
        let class = Class::new(priority, self.watch.own_class().group());
        self.watch.has(KEVENT_REQ_INHERIT) && self.watch.supply(class, relay)
    }
}

impl Wake for Node<Nested> {
    fn wake(&self, key: u32) {
        if self.inner.is_closed() {
            return self.watch.retire();
        }
        let relay = Relay::through(&self.inner).keyed(key);
        self.inherit(self.inner.announced_priority(), relay);
        notify(&self.watch, key, relay);
    }
}

impl Source for Node<Nested> {
    fn modify(&self, record: &Record) -> Result<u32> {
        check(record)?;
        reconfigure(&self.watch, record)?;
        Ok(self.look(0).0)
    }

    fn peek(&self, depth: u32) -> Peeked {
        Peeked::one_if(self.look(depth).0 != 0)
    }

    fn take(&self, event: &mut Record) -> Taken {
        match self.look(0) {
            (0, _) => Taken::Stale,
            (_, true) => Taken::Moved,
            (bits, false) => {
                event.event = bits;
                Taken::Event(After::Recheck)
            }
        }
    }

    fn stop(&self, _was_pending: bool) {
        self.hook.detach();
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        watch(request, self.inner.clone()).map(Some)
    }

    fn is_closed(&self) -> bool {
        self.inner.is_closed()
    }

    fn is_on(&self, file: &File) -> bool {
        device::queue_of(file).is_some_and(|queue| ptr::eq(&*queue, &*self.inner))
    }
}
