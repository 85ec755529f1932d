// SPDX-License-Identifier: MIT OR Apache-2.0
//! The ordered ring and the eager one.

use super::*;
use crate::{
    queue::{RingMode, Timeout},
    sys::task::Task,
};

const RINGS: [Case<RingMode>; 2] = [("ordered", RingMode::Ordered), ("eager", RingMode::Eager)];

pub(super) fn add(all: &mut Scenarios) {
    for (name, ring) in RINGS {
        for (mode_name, mode) in MODES {
            all.add(&format!("ring/{name}/{mode_name}"), move || {
                let queue = Queue::with_ring(ring, 2);
                let watches = [queue.watch(SOCKET, mode), queue.watch(USER, mode)];
                Way::RING.repeat(queue);
                fire([watches[0], watches[1], watches[1], watches[0]]);
            });
        }
        for (way_name, way) in OUTSIDERS {
            all.add(&format!("ring/{name}/{way_name}"), move || {
                let queue = Queue::with_ring(ring, 2);
                let watch = queue.watch(USER, 0);
                way.repeat(queue);
                fire([watch, watch]);
                spawn(|| assert!(queue.fill_ring(Timeout::Now).is_ok()));
            });
        }
    }
    all.each("ring/full", &RINGS, |ring| {
        let queue = Queue::with_ring(ring, 1);
        let watches = [
            queue.watch(SOCKET, EDGE),
            queue.watch(USER, 0),
            queue.watch(USER, 0),
        ];
        watches[0].fire();
        Way::RING.repeat(queue);
        fire([watches[1], watches[2], watches[0]]);
    });
    all.each("ring/two-threads", &RINGS, |ring| {
        let queue = Queue::with_ring(ring, 2);
        let watches = [queue.watch(SOCKET, EDGE), queue.watch(USER, 0)];
        Way::Ring(1).once(queue);
        Way::Ring(1).once(queue);
        fire(watches);
    });
    all.each("ring/slot-in-the-way", &RINGS, |ring| {
        let queue = Queue::with_ring(ring, 2);
        let watch = queue.watch(USER, 0);
        watch.fire();
        assert_eq!(queue.fill_ring(Timeout::Now), Ok(1));
        Way::RING.repeat(queue);
        Way::RING.once(queue);
        fire([watch]);
    });
    let calls = [
        ("ordered", (RingMode::Ordered, Way::RING)),
        ("eager", (RingMode::Eager, Way::RING)),
        ("get-events", (RingMode::Ordered, Way::ANY)),
    ];
    all.each("ring/cancelled", &calls, |(ring, way)| {
        let queue = Queue::with_ring(ring, 2);
        let watch = queue.watch(USER, 0);
        Way::RING.repeat(queue);
        let cancelled = way.once(queue);
        check();
        spawn(move || {
            Task::of(cancelled).signal();
            watch.fire();
        });
    });
    all.add("ring/get-events", || {
        let queue = Queue::with_ring(RingMode::Ordered, 1);
        let watches = [queue.watch(USER, 0), queue.watch(SOCKET, EDGE)];
        Way::ANY.repeat(queue);
        Way::RING.once(queue);
        fire([watches[0], watches[1], watches[0]]);
    });
    all.add("ring/made-late", || {
        let queue = Queue::new();
        let watch = queue.watch(USER, 0);
        let getter = Way::ANY.once(queue);
        check();
        fire([watch, watch]);
        spawn(|| {
            queue.add_ring(RingMode::Eager, 2);
            Way::RING.take(queue);
        });
        check();
        assert!(getter.is_done());
    });
}
