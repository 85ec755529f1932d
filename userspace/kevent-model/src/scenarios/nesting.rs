// SPDX-License-Identifier: MIT OR Apache-2.0
//! Queues in queues.

use super::*;
use crate::rig::{Stream, OURS, THEIRS};

pub(super) fn add(all: &mut Scenarios) {
    all.each("nested/mode", &MODES[..3], |mode| {
        let queue = Queue::new();
        let watch = queue.watch(Source::Nested(&SOCKET), mode);
        Way::ANY.repeat(queue);
        fire([watch, watch]);
    });
    all.add("nested/three-deep", || {
        let queue = Queue::new();
        let watch = queue.watch(Source::Nested(&Source::Nested(&USER)), EDGE);
        Way::Poll.repeat(queue);
        fire([watch, watch]);
    });
    all.add("nested/inner-thread", || {
        let (outer, inner) = (Queue::new(), Queue::new());
        let watch = inner.watch(USER, 0);
        outer.watch_file(inner, EDGE);
        Way::ANY.repeat(outer);
        Way::ONE.once(inner);
        fire([watch, watch]);
    });
    let ways = [("get", Way::ANY), OUTSIDERS[0]];
    all.each("nested/tied", &ways, |way| {
        let queue = Queue::new();
        let watch = queue.watch(Source::Nested(&MESSAGE), LEVEL);
        way.repeat_in(OURS, queue);
        Way::ANY.repeat_in(THEIRS, queue);
        fire([watch, watch]);
    });
    all.add("nested/tied/batch", || {
        let (outer, inner) = (Queue::new(), Queue::new());
        let [mail, user] = [MESSAGE, USER].map(|source| inner.watch(source, 0));
        outer.watch_file(inner, LEVEL);
        outer.watch(USER, 0).fire();
        Way::get(2, 4).repeat_in(THEIRS, outer);
        fire([mail, user]);
    });
    all.add("nested/remove", || {
        let queue = Queue::new();
        let watch = queue.watch(Source::Nested(&USER), LEVEL);
        Way::Poll.repeat(queue);
        fire([watch]);
        spawn(|| watch.remove());
    });
    all.add("nested/close", || {
        let (outer, inner) = (Queue::new(), Queue::new());
        let (watch, own) = (inner.watch(SOCKET, LEVEL), outer.watch(USER, 0));
        outer.watch_file(inner, EDGE);
        spawn(|| {
            own.fire();
            assert!(outer.is_readable(), "poll misses an event");
            outer.close();
        });
        spawn(|| inner.close());
        fire([watch]);
        check();
    });
    all.add("nested/tied/parked", || {
        let (outer, inner) = (Queue::new(), Queue::new());
        let [mail, user] = [MESSAGE, USER].map(|source| inner.watch(source, 0));
        let socket = Stream::new(Sort::Socket);
        outer.watch_file(inner, LEVEL);
        outer.watch_file(socket, LEVEL);
        mail.fire();
        socket.write();
        socket.read();
        Way::ONE.repeat_in(THEIRS, outer);
        fire([user]);
    });
}
