// SPDX-License-Identifier: MIT OR Apache-2.0
//! A wake-up against going to sleep, delivery, and the other ways in which a sleep ends.

use super::*;
use crate::{
    queue::Timeout,
    rig::Buffer,
    sys::{clock::Clock, task::Task},
};

pub(super) fn add(all: &mut Scenarios) {
    all.each("sleep/one-thread", &MODES, |mode| {
        let queue = Queue::new();
        let watch = queue.watch(SOCKET, mode);
        Way::ANY.repeat(queue);
        fire([watch, watch]);
    });
    all.each("sleep/two-threads", &MODES[..2], |mode| {
        let queue = Queue::new();
        let watches = [queue.watch(SOCKET, mode), queue.watch(USER, 0)];
        Way::ONE.once(queue);
        Way::ONE.once(queue);
        fire(watches);
    });
    all.add("sleep/two-classes", || {
        let queue = Queue::new();
        let watches = [queue.watch(USER, 0), queue.watch(SOCKET, EDGE)];
        watches[1].modify(|record| record.tag = Tag::new(0, 1, 0));
        Way::ANY.once(queue);
        Way::ANY.once(queue);
        fire(watches);
    });
    all.add("sleep/no-wait", || {
        let queue = Queue::new();
        let watch = queue.watch(SOCKET, LEVEL);
        watch.fire();
        for _ in 0..2 {
            spawn(|| assert_eq!(queue.look(), 1, "a call misses an event"));
        }
    });
    let endings: [Case<fn(&Task)>; 3] = [
        ("signal", Task::signal),
        ("kill", Task::kill),
        ("timeout", |_| Clock::Monotonic.set(1)),
    ];
    all.each("sleep/chosen-thread-leaves", &endings, |end| {
        let queue = Queue::new();
        let watch = queue.watch(USER, 0);
        let timed = Way::Get {
            min: 1,
            max: 1,
            buffer: Buffer::Good,
            timeout: Timeout::At(1),
        };
        Way::ONE.repeat(queue);
        check();
        let leaver = timed.once(queue);
        spawn(move || end(Task::of(leaver)));
        fire([watch, watch]);
        check();
        assert!(leaver.is_done());
    });
    all.add("sleep/backlog", || {
        let queue = Queue::new();
        let watch = queue.watch(MESSAGE, 0);
        Way::ONE.once(queue);
        Way::ONE.once(queue);
        fire([watch, watch]);
    });
    all.add("sleep/killed-at-the-table", || {
        let queue = Queue::new();
        let [watch, other] = [(); 2].map(|()| queue.watch(USER, 0));
        let [_, victim] = asleep(queue, [Way::ONE; 2]);
        spawn(move || Task::of(victim).kill());
        fire([watch]);
        spawn(|| other.modify(|_| ()));
    });
}
