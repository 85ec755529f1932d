// SPDX-License-Identifier: MIT OR Apache-2.0
//! Threads that wait for several events.

use super::*;
use crate::rig::{as_process, spawn_in, Buffer, Stream, THEIRS};

const TWO: Way = Way::get(2, 4);

pub(super) fn add(all: &mut Scenarios) {
    all.add("min-nr/gathers", || {
        let queue = Queue::new();
        let watches = [queue.watch(SOCKET, EDGE), queue.watch(USER, 0)];
        TWO.once(queue);
        fire([watches[0], watches[0]]);
        fire([watches[1]]);
        check();
        assert!(watches.iter().all(|watch| watch.events() == 1));
    });
    all.add("min-nr/stale", || {
        let (queue, socket) = (Queue::new(), Stream::new(Sort::Socket));
        queue.watch_file(socket, LEVEL);
        let user = queue.watch(USER, 0);
        socket.write();
        TWO.repeat(queue);
        spawn(|| {
            socket.read();
            socket.write();
        });
        fire([user]);
    });
    all.add("min-nr/messages", || {
        let queue = Queue::new();
        let watch = queue.watch(MESSAGE, 0);
        Way::get(3, 4).repeat(queue);
        fire([watch, watch]);
        fire([watch]);
    });
    all.each("min-nr/other-thread", &MODES[..2], |mode| {
        let queue = Queue::new();
        let watches = [queue.watch(SOCKET, mode), queue.watch(USER, 0)];
        TWO.repeat(queue);
        Way::ONE.once(queue);
        fire([watches[0], watches[1], watches[0]]);
    });
    all.add("min-nr/two-thresholds", || {
        let queue = Queue::new();
        let watches = [(); 3].map(|()| queue.watch(USER, 0));
        TWO.once(queue);
        Way::get(3, 4).once(queue);
        fire(watches);
    });
    all.add("min-nr/fault", || {
        let queue = Queue::new();
        let watches = [queue.watch(USER, 0), queue.watch(USER, 0)];
        watches[0].fire();
        Way::into_buffer(Buffer::Short(0)).once(queue);
        TWO.repeat(queue);
        fire([watches[1]]);
    });
    all.add("min-nr/modify", || {
        let queue = Queue::new();
        let watches = [queue.watch(USER, 0), queue.watch(USER, 0)];
        TWO.repeat(queue);
        fire(watches);
        spawn(move || watches[1].modify(|record| record.tag = Tag::new(0, 1, 0)));
    });
    all.add("min-nr/inherit", || {
        let (outer, inner) = (Queue::new(), Queue::new());
        let own = outer.watch(USER, 0);
        let watches = [inner.watch(USER, 0), inner.watch(USER, 0)];
        watches[1].modify(|record| record.tag = Tag::new(0, 1, 0));
        outer.watch_file(inner, KEVENT_REQ_INHERIT);
        own.fire();
        watches[0].fire();
        TWO.repeat(outer);
        fire([watches[1]]);
    });
    all.add("min-nr/too-few", || {
        let queue = Queue::new();
        let theirs = as_process(THEIRS, || queue.watch(MESSAGE, 0));
        let ours = queue.watch(MESSAGE, 0);
        asleep(queue, [Way::ONE, TWO, TWO]);
        fire([theirs, ours]);
        spawn_in(THEIRS, || queue.drain());
    });
}
