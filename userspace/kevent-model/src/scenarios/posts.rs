// SPDX-License-Identifier: MIT OR Apache-2.0
//! POST, which takes only the spinlock.

use super::*;
use crate::{
    queue::RingMode,
    rig::{Buffer, Stall},
};
use kernel::prelude::*;

const ENDINGS: [Case<Result>; 2] = [("ends", Ok(())), ("faults", Err(EFAULT))];

pub(super) fn add(all: &mut Scenarios) {
    all.each("post/delivery", &MODES[1..], |mode| {
        let queue = Queue::new();
        let watch = queue.watch(USER, mode);
        Way::ANY.repeat(queue);
        fire([watch, watch]);
        fire([watch]);
    });
    let rings = [("plain", RingMode::None), ("eager", RingMode::Eager)];
    all.each("post/remove", &rings, |ring| {
        let queue = Queue::with_ring(ring, 2);
        let watch = queue.watch(USER, 0);
        fire([watch, watch]);
        spawn(|| watch.remove());
        Way::Poll.repeat(queue);
    });
    all.add("post/growth", || {
        let queue = Queue::new();
        let watches = [(); 64].map(|()| queue.watch(USER, 0));
        fire([watches[0], watches[1], watches[2], watches[3]]);
        spawn(|| queue.watch(USER, 0).fire());
    });
    all.each("post/stalled-copy", &ENDINGS, |ending| {
        let (queue, stall) = (Queue::new(), Stall::new());
        let watches = [queue.watch(USER, 0), queue.watch(USER, KEVENT_REQ_ONESHOT)];
        watches[0].fire();
        Way::into_buffer(Buffer::Stalled(stall)).once(queue);
        let poster = spawn(move || watches.iter().for_each(|watch| watch.fire()));
        rest();
        assert!(poster.is_done(), "a POST sleeps behind a copy");
        Way::ANY.repeat(queue);
        spawn(move || stall.end(ending));
        check();
    });
    all.each("post/stalled-oneshot", &ENDINGS, |ending| {
        let (queue, stall) = (Queue::new(), Stall::new());
        let watch = queue.watch(USER, KEVENT_REQ_ONESHOT);
        watch.fire();
        Way::into_buffer(Buffer::Stalled(stall)).once(queue);
        fire([watch, watch]);
        spawn(move || stall.end(ending));
    });
}
