// SPDX-License-Identifier: MIT OR Apache-2.0
//! The scenarios, by topic. Those that assert nothing themselves rely on the checks of the rig.

mod batches;
mod changes;
mod copies;
mod cycles;
mod nesting;
mod polling;
mod posts;
mod rings;
mod sleep;
mod tied;
mod turns;

use crate::{
    abi::*,
    rig::{check, rest, spawn, Queue, Source, Watch, Way},
    sys::anchor::Sort,
};
use machine::cpu::Thread;

type Body = Box<dyn Fn()>;

/// A value that a scenario is run with, and the word for it in the scenario's name.
type Case<T> = (&'static str, T);

const USER: Source = Source::User;
const MESSAGE: Source = Source::Message;
const SOCKET: Source = Source::File(Sort::Socket);
const PIPE: Source = Source::File(Sort::Pipe);

const LEVEL: u32 = 0;
const EDGE: u32 = KEVENT_REQ_ET;

const MODES: [Case<u32>; 4] = [
    ("level", LEVEL),
    ("edge", EDGE),
    ("oneshot", KEVENT_REQ_ONESHOT),
    ("dispatch", KEVENT_REQ_DISPATCH),
];

const OUTSIDERS: [Case<Way>; 2] = [("poll", Way::Poll), ("signal", Way::Signal)];

#[derive(Default)]
struct Scenarios(Vec<(String, Body)>);

impl Scenarios {
    fn add(&mut self, name: &str, body: impl Fn() + 'static) {
        self.0.push((name.into(), Box::new(body)));
    }

    fn each<T: Copy + 'static>(&mut self, name: &str, cases: &[Case<T>], body: fn(T)) {
        for &(case, value) in cases {
            self.add(&format!("{name}/{case}"), move || body(value));
        }
    }
}

/// Starts a thread that fires these watches in turn.
fn fire<const N: usize>(watches: [&'static Watch; N]) {
    spawn(move || watches.iter().for_each(|watch| watch.fire()));
}

/// Has a thread for each way make one call and go to sleep. The last is the first to be woken.
fn asleep<const N: usize>(queue: &'static Queue, ways: [Way; N]) -> [Thread; N] {
    ways.map(|way| {
        let thread = way.once(queue);
        check();
        thread
    })
}

pub(crate) fn all() -> Vec<(String, Body)> {
    let mut all = Scenarios::default();
    let topics = [
        sleep::add,
        changes::add,
        posts::add,
        copies::add,
        polling::add,
        batches::add,
        turns::add,
        rings::add,
        tied::add,
        nesting::add,
        cycles::add,
    ];
    topics.iter().for_each(|add| add(&mut all));
    all.0
}
