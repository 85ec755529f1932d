// SPDX-License-Identifier: MIT OR Apache-2.0
//! A queue that watches what watches it.

use super::*;
use crate::{
    queue::RingMode,
    rig::{Buffer, Epoll, Feed, Stall, Stream},
    sys::file::Callback,
};
use std::cell::Cell;

/// A queue and an epoll that watch each other, a user event in the one and a pipe in the other.
struct Cycle {
    queue: &'static Queue,
    epoll: &'static Epoll,
    user: &'static Watch,
    pipe: &'static Stream,
}

impl Cycle {
    fn new(mode: u32) -> Self {
        let (queue, epoll, pipe) = (Queue::new(), Epoll::new(), Stream::new(Sort::Pipe));
        epoll.add(queue, false);
        epoll.add(pipe, false);
        queue.watch_file(epoll, mode);
        let user = queue.watch(USER, 0);
        Self {
            queue,
            epoll,
            user,
            pipe,
        }
    }

    fn feed(&self) {
        let Self { user, pipe, .. } = *self;
        spawn(|| {
            user.fire();
            pipe.write();
        });
    }
}

pub(super) fn add(all: &mut Scenarios) {
    let files = [
        ("eventfd", Sort::Eventfd),
        ("other", Sort::Other),
        ("epoll", Sort::Epoll),
    ];
    all.each("deferred", &files, |sort| {
        let queue = Queue::new();
        let watch = queue.watch(Source::File(sort), EDGE);
        Way::Poll.repeat(queue);
        fire([watch, watch]);
    });
    all.each("cycle/get", &MODES[..2], |mode| {
        let cycle = Cycle::new(mode);
        Way::ANY.repeat(cycle.queue);
        cycle.feed();
    });
    all.each("cycle/outsider", &OUTSIDERS, |way| {
        let cycle = Cycle::new(LEVEL);
        way.repeat(cycle.queue);
        cycle.feed();
    });
    all.add("cycle/epoll", || {
        let cycle = Cycle::new(LEVEL);
        Way::poller(cycle.epoll);
        cycle.feed();
    });
    all.add("cycle/both-ends", || {
        let cycle = Cycle::new(LEVEL);
        Way::poller(cycle.epoll);
        Way::ONE.once(cycle.queue);
        cycle.feed();
    });
    all.add("cycle/ring", || {
        let cycle = Cycle::new(LEVEL);
        cycle.queue.add_ring(RingMode::Ordered, 2);
        Way::RING.repeat(cycle.queue);
        cycle.feed();
    });
    all.add("cycle/fed-echo", || {
        let (queue, eventfd) = (Queue::new(), Stream::new(Sort::Eventfd));
        queue.watch_file(eventfd, EDGE);
        assert!(!queue.is_readable());
        // As a series of asynchronous polls of the queue would, each completing on the eventfd.
        let echoes = Cell::new(0);
        let _echo = Callback::new(queue.file().unwrap(), move |_key| {
            if echoes.replace(echoes.get() + 1) < 24 {
                eventfd.write();
            }
        });
        Way::ONE.once(queue);
        spawn(|| eventfd.write());
        check();
        assert_eq!(eventfd.edges(), Some(25));
    });
    all.add("cycle/stalled-copy", || {
        let (cycle, stall) = (Cycle::new(LEVEL), Stall::new());
        Way::into_buffer(Buffer::Stalled(stall)).once(cycle.queue);
        cycle.feed();
        rest();
        stall.end(Ok(()));
    });
    all.add("cycle/stale-below", || {
        let (queue, epoll) = (Queue::with_ring(RingMode::Ordered, 2), Epoll::new());
        let socket = Stream::new(Sort::Socket);
        epoll.add(queue, false);
        queue
            .watch_file(epoll, LEVEL)
            .modify(|record| record.tag = Tag::new(0, 1, 0));
        queue.watch_file(socket, LEVEL);
        // While the socket is readable, the epoll's level watch rightly starves it.
        socket.write();
        socket.read();
        Way::RING.repeat(queue);
        Way::poller(epoll);
    });
}
