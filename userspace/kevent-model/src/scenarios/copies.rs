// SPDX-License-Identifier: MIT OR Apache-2.0
//! A copy that faults leaves its event to another thread.

use super::*;
use crate::{
    queue::RingMode,
    rig::{Buffer, Stall, Stream},
};
use kernel::prelude::*;

const SOURCES: [Case<(Source, u32)>; 4] = [
    ("edge", (SOCKET, EDGE)),
    ("oneshot", (PIPE, KEVENT_REQ_ONESHOT)),
    ("user", (USER, 0)),
    ("message", (MESSAGE, 0)),
];

pub(super) fn add(all: &mut Scenarios) {
    all.each("fault/first", &SOURCES, |(source, mode)| {
        let queue = Queue::new();
        let watch = queue.watch(source, mode);
        Way::ANY.repeat(queue);
        check();
        Way::into_buffer(Buffer::Short(0)).once(queue);
        fire([watch, watch]);
    });
    let rings = [("plain", RingMode::None), ("ring", RingMode::Ordered)];
    all.each("fault/second", &rings, |ring| {
        let queue = Queue::with_ring(ring, 2);
        let watches = [queue.watch(SOCKET, EDGE), queue.watch(USER, 0)];
        Way::ANY.once(queue);
        Way::into_buffer(Buffer::Short(1)).once(queue);
        fire(watches);
    });
    all.each("fault/outsider", &OUTSIDERS, |way| {
        let queue = Queue::new();
        let watch = queue.watch(USER, 0);
        way.repeat(queue);
        Way::into_buffer(Buffer::Short(0)).once(queue);
        fire([watch, watch]);
    });
    all.each("fault/consumed-by-poll", &OUTSIDERS, |way| {
        let queue = Queue::new();
        let watch = queue.watch(Source::File(Sort::Consuming), EDGE);
        way.repeat(queue);
        Way::into_buffer(Buffer::Short(0)).once(queue);
        fire([watch]);
    });
    all.add("fault/stale-meanwhile", || {
        let (queue, file, stall) = (Queue::new(), Stream::new(Sort::Other), Stall::new());
        queue.watch_file(file, EDGE);
        file.write();
        Way::into_buffer(Buffer::Stalled(stall)).once(queue);
        rest();
        file.write();
        file.read();
        Way::Poll.repeat(queue);
        spawn(|| file.write());
        spawn(|| stall.end(Err(EFAULT)));
    });
}
