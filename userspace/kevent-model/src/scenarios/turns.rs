// SPDX-License-Identifier: MIT OR Apache-2.0
//! `KEVENT_REQ_WAKEUP_ONE`.

use super::*;
use crate::rig::{Buffer, Stream};

pub(super) fn add(all: &mut Scenarios) {
    all.each("wake-one/two-queues", &MODES[..2], |mode| {
        let (socket, queues, watches) = rivals(mode);
        Way::ANY.repeat(queues[0]);
        Way::ANY.repeat(queues[1]);
        spawn(|| socket.write());
        check();
        assert_eq!(watches[0].events() + watches[1].events(), 1);
        spawn(|| (0..2).for_each(|_| socket.write()));
    });
    let leavings: [Case<fn(&Watch)>; 2] = [
        ("remove", Watch::remove),
        ("disable", |watch| {
            watch.modify(|it| it.req_flags |= KEVENT_REQ_DISABLED)
        }),
    ];
    all.each("wake-one/turn-passes", &leavings, |leave| {
        let (socket, queues, watches) = rivals(EDGE);
        Way::ANY.repeat(queues[1]);
        spawn(|| socket.write());
        spawn(move || leave(watches[0]));
        check();
        assert_eq!(watches[1].events(), 1);
    });
    all.add("wake-one/two-threads", || {
        let queue = Queue::new();
        let watches = [
            queue.watch(PIPE, KEVENT_REQ_WAKEUP_ONE),
            queue.watch(USER, 0),
        ];
        Way::ONE.once(queue);
        Way::ONE.once(queue);
        fire(watches);
    });
    all.add("wake-one/fault", || {
        let queue = Queue::new();
        let watch = queue.watch(PIPE, KEVENT_REQ_WAKEUP_ONE);
        Way::ONE.repeat(queue);
        Way::into_buffer(Buffer::Short(0)).once(queue);
        fire([watch]);
    });
}

/// Two queues that take turns at one socket.
fn rivals(mode: u32) -> (&'static Stream, [&'static Queue; 2], [&'static Watch; 2]) {
    let (socket, queues) = (Stream::new(Sort::Socket), [Queue::new(), Queue::new()]);
    let watches = queues.map(|queue| queue.watch_file(socket, mode | KEVENT_REQ_WAKEUP_ONE));
    (socket, queues, watches)
}
