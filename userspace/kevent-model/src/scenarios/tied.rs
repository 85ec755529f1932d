// SPDX-License-Identifier: MIT OR Apache-2.0
//! Watches that only one process can take, which others have to park.

use super::*;
use crate::{
    queue::RingMode,
    rig::{as_process, spawn_in, Buffer, OURS, THEIRS},
};

pub(super) fn add(all: &mut Scenarios) {
    let ways = [("get", Way::ANY), ("batch", Way::get(2, 4)), OUTSIDERS[0]];
    all.each("tied/stranger", &ways, |way| {
        let queue = Queue::new();
        let watch = queue.watch(MESSAGE, 0);
        way.repeat_in(OURS, queue);
        Way::ANY.repeat_in(THEIRS, queue);
        fire([watch, watch]);
    });
    all.add("tied/both-ways", || {
        let queue = Queue::new();
        let watches = [OURS, THEIRS].map(|it| as_process(it, || queue.watch(MESSAGE, 0)));
        Way::ONE.repeat_in(OURS, queue);
        Way::ONE.repeat_in(THEIRS, queue);
        fire(watches);
    });
    all.add("tied/behind-a-stranger", || {
        let queue = Queue::new();
        let theirs = as_process(THEIRS, || queue.watch(MESSAGE, 0));
        let watches = [queue.watch(MESSAGE, 0), queue.watch(USER, 0)];
        theirs.fire();
        Way::ONE.once(queue);
        Way::ONE.once(queue);
        fire(watches);
    });
    all.add("tied/two-parked", || {
        let queue = Queue::new();
        let watches = [queue.watch(MESSAGE, 0), queue.watch(MESSAGE, 0)];
        Way::ONE.once(queue);
        Way::ONE.once(queue);
        check();
        spawn_in(THEIRS, || queue.drain());
        fire(watches);
    });
    all.add("tied/fault", || {
        let queue = Queue::new();
        let watch = queue.watch(MESSAGE, 0);
        Way::ANY.repeat_in(OURS, queue);
        Way::ANY.repeat_in(THEIRS, queue);
        check();
        Way::into_buffer(Buffer::Short(0)).once(queue);
        fire([watch]);
    });
    all.add("tied/poll-against-unparking", || {
        let queue = Queue::new();
        let theirs = as_process(THEIRS, || queue.watch(MESSAGE, 0));
        let ours = queue.watch(MESSAGE, 0);
        theirs.fire();
        queue.drain();
        ours.fire();
        as_process(THEIRS, || queue.drain());
        theirs.fire();
        spawn(|| assert!(queue.is_readable(), "poll misses an event"));
        Way::into_buffer(Buffer::Short(0)).once(queue);
    });
    all.add("tied/ring", || {
        let queue = Queue::with_ring(RingMode::Ordered, 2);
        let watch = queue.watch(MESSAGE, 0);
        Way::RING.repeat(queue);
        fire([watch, watch, watch]);
    });
}
