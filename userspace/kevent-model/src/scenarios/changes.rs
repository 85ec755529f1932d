// SPDX-License-Identifier: MIT OR Apache-2.0
//! ADD, MODIFY, REMOVE and close, against a wake-up and a delivery.

use super::*;
use crate::{
    rig::{Feed, Stream},
    sys::file::Callback,
};
use machine::irq;

const FILES: [Case<Source>; 3] = [
    ("socket", SOCKET),
    ("pipe", PIPE),
    ("eventfd", Source::File(Sort::Eventfd)),
];

pub(super) fn add(all: &mut Scenarios) {
    all.add("add", || {
        let (queue, socket) = (Queue::new(), Stream::new(Sort::Socket));
        Way::ANY.repeat(queue);
        spawn(|| socket.write());
        spawn(move || {
            queue.watch_file(socket, EDGE);
        });
    });
    let sources = [("socket", SOCKET), ("user", USER)];
    all.each("modify/off-and-on", &sources, |source| {
        against(source, |watch| {
            watch.modify(|record| record.req_flags |= KEVENT_REQ_DISABLED);
            watch.modify(|record| record.req_flags &= !KEVENT_REQ_DISABLED);
        });
    });
    all.add("modify/class", || {
        against(SOCKET, |it| {
            it.modify(|record| record.tag = Tag::new(0, 3, 1))
        });
    });
    all.add("modify/to-wake-one", || {
        let wake_one = |record: &mut Record| record.req_flags |= KEVENT_REQ_WAKEUP_ONE;
        let queue = Queue::new();
        let watch = queue.watch(SOCKET, LEVEL);
        Way::ANY.repeat(queue);
        fire([watch]);
        spawn(move || watch.modify(wake_one));
    });
    all.add("modify/interest", || {
        let queue = Queue::new();
        let watch = queue.watch(SOCKET, EDGE);
        watch.modify(|record| record.event = KEVENT_SOCKET_SEND);
        Way::ANY.repeat(queue);
        fire([watch]);
        spawn(|| watch.modify(|record| record.event = KEVENT_SOCKET_RECV));
    });
    all.each("remove", &FILES[..2], |source| {
        against(source, Watch::remove)
    });
    all.each("close/file", &FILES[..2], |source| {
        against(source, Watch::close_file)
    });
    all.each("close/queue", &FILES, |source| {
        let queue = Queue::new();
        let watch = queue.watch(source, LEVEL);
        assert!(!queue.is_readable());
        fire([watch, watch]);
        spawn(|| queue.close());
    });
    all.add("close/deferred-work", || {
        let (queue, eventfd) = (Queue::new(), Stream::new(Sort::Eventfd));
        queue.watch_file(eventfd, EDGE);
        let poller = Callback::new(queue.file().unwrap(), |_key| ());
        assert!(!queue.is_readable());
        spawn(|| eventfd.write());
        spawn(|| {
            drop(poller);
            queue.close();
            assert!(!irq::is_any_under_way(), "work outlives its queue");
        });
    });
}

/// Makes a change while the watch and then another fire, and a thread takes their events.
fn against(source: Source, change: fn(&Watch)) {
    let queue = Queue::new();
    let watches = [queue.watch(source, EDGE), queue.watch(USER, 0)];
    Way::ANY.repeat(queue);
    fire(watches);
    spawn(move || change(watches[0]));
}
