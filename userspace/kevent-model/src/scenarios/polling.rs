// SPDX-License-Identifier: MIT OR Apache-2.0
//! `poll`, epoll and `O_ASYNC`, whose scan runs alongside everything else.

use super::*;
use crate::rig::{Buffer, Epoll, Stall, Stream};

pub(super) fn add(all: &mut Scenarios) {
    all.each("poll/stale", &OUTSIDERS, |way| {
        let (queue, socket) = stale();
        way.repeat(queue);
        spawn(|| socket.write());
    });
    all.each("poll/delivery", &OUTSIDERS, |way| {
        let queue = Queue::new();
        let watch = queue.watch(SOCKET, LEVEL);
        watch.fire();
        way.repeat(queue);
        Way::ONE.once(queue);
        fire([watch]);
    });
    let triggers = [("level", false), ("edge", true)];
    all.each("poll/epoll", &triggers, |edge| {
        let ((queue, socket), epoll) = (stale(), Epoll::new());
        epoll.add(queue, edge);
        Way::poller(epoll);
        Way::ONE.once(queue);
        spawn(|| (0..2).for_each(|_| socket.write()));
    });
    all.add("poll/remove", || {
        let queue = Queue::new();
        let watches = [queue.watch(SOCKET, LEVEL), queue.watch(USER, 0)];
        watches.iter().for_each(|watch| watch.fire());
        spawn(|| assert!(queue.is_readable(), "poll misses an event"));
        spawn(move || watches[0].remove());
    });
    all.add("poll/reordering", || {
        let (queue, _) = stale();
        let watch = queue.watch(USER, 0);
        watch.fire();
        spawn(|| assert!(queue.is_readable(), "poll misses an event"));
        spawn(|| watch.modify(|record| record.tag = Tag::new(0, 1, 0)));
    });
    let sources = [("socket", SOCKET), ("user", USER)];
    all.each("poll/stalled-copy", &sources, |source| {
        let (queue, stall) = (Queue::new(), Stall::new());
        let watch = queue.watch(source, EDGE);
        Way::into_buffer(Buffer::Stalled(stall)).once(queue);
        let poller = spawn(|| {
            watch.fire();
            assert!(queue.is_readable(), "poll misses an event");
        });
        rest();
        assert!(poller.is_done(), "poll sleeps behind a copy");
        stall.end(Ok(()));
    });
}

/// A queue whose one watch is pending, though its socket has been read.
fn stale() -> (&'static Queue, &'static Stream) {
    let (queue, socket) = (Queue::new(), Stream::new(Sort::Socket));
    queue.watch_file(socket, LEVEL);
    socket.write();
    socket.read();
    (queue, socket)
}
