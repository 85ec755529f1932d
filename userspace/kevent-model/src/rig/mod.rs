// SPDX-License-Identifier: MIT OR Apache-2.0
//! Userspace, and what it is promised.
//!
//! A scenario makes queues and watches, and starts threads. Each [`Feed`] keeps its own record of
//! the work that it has been given, which the queue's answers are held against:
//!
//! * Once no thread can run, none is asleep while there is work that it waits for.
//! * No event tells of work that is done, or comes more often than its watch's flags allow.
//! * At the end, calls that do not wait find all the work that is left.

mod consumer;
mod epoll;
mod feeds;
mod queue;
mod sink;
mod stream;
mod watch;

pub(crate) use self::{
    consumer::Way,
    epoll::Epoll,
    feeds::Feed,
    queue::Queue,
    sink::{Buffer, Stall},
    stream::Stream,
    watch::{Source, Watch},
};

use crate::sys::{
    anchor::Sort,
    clock::Clock,
    file::File,
    fops::Pollable,
    task::{self, Task},
};
use kernel::sync::Arc;
use machine::{
    cpu::{self, Thread},
    irq,
};
use std::{any::Any, cell::RefCell, ptr, rc::Rc};

/// The process of the director, and another.
pub(crate) const OURS: i32 = 0;
pub(crate) const THEIRS: i32 = 1;

/// An echo that lasts for more ticks than this never dies away.
const MAX_TICKS: usize = 16;

/// A thread in a call that returns when `feed` has `min` events.
#[derive(Clone, Copy)]
struct Waiter {
    thread: Thread,
    feed: &'static dyn Feed,
    min: u32,
}

#[derive(Default)]
struct World {
    kept: Vec<Rc<dyn Any>>,
    files: Vec<Arc<File>>,
    queues: Vec<&'static Queue>,
    threads: Vec<Thread>,
    waiters: Vec<Waiter>,
}

thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
}

/// Keeps a value to the end of the schedule. The result must not be put in a static of its own.
fn keep<T: Any>(value: T) -> &'static T {
    let kept = Rc::new(value);
    let reference = ptr::from_ref(&*kept);
    WORLD.with_borrow_mut(|world| world.kept.push(kept));
    // SAFETY: `run` drops it when every thread has ended, along with all that can refer to it.
    unsafe { &*reference }
}

/// A file that is closed at the end of the schedule, if not before.
fn open<T: Pollable>(data: &Arc<T>, sort: Sort) -> Arc<File> {
    let file = File::open(data.clone(), sort);
    WORLD.with_borrow_mut(|world| world.files.push(file.clone()));
    file
}

/// Starts a thread of `process`, which runs from the next [`rest`] on.
pub(crate) fn spawn_in(process: i32, body: impl FnOnce() + 'static) -> Thread {
    let thread = cpu::spawn(body);
    Task::of(thread).process.set(process);
    WORLD.with_borrow_mut(|world| world.threads.push(thread));
    thread
}

pub(crate) fn spawn(body: impl FnOnce() + 'static) -> Thread {
    spawn_in(OURS, body)
}

/// Runs the director's `body` as a thread of `process`.
pub(crate) fn as_process<R>(process: i32, body: impl FnOnce() -> R) -> R {
    let before = Task::current().process.replace(process);
    let result = body();
    Task::current().process.set(before);
    result
}

/// Runs `call`, which must not stay asleep once `feed` has `min` events for the caller.
fn waiting<R>(feed: &'static dyn Feed, min: u32, call: impl FnOnce() -> R) -> R {
    let thread = Thread(cpu::current());
    WORLD.with_borrow_mut(|world| world.waiters.push(Waiter { thread, feed, min }));
    let result = call();
    WORLD.with_borrow_mut(|world| world.waiters.retain(|it| it.thread.0 != thread.0));
    result
}

/// Lets the threads and the deferred work run until none can.
pub(crate) fn rest() {
    cpu::settle();
    for ticks in (0..).take_while(|_| irq::tick()) {
        assert!(ticks < MAX_TICKS, "an echo never dies away");
        cpu::settle();
    }
}

/// The same, after which no thread may be asleep that has work.
pub(crate) fn check() {
    rest();
    for Waiter { thread, feed, min } in WORLD.with_borrow(|world| world.waiters.clone()) {
        let owed = as_process(Task::of(thread).process.get(), || feed.owed());
        assert!(owed < min, "lost wake-up: thread {} sleeps", thread.0);
    }
}

fn wind_up() {
    check();
    for thread in WORLD.with_borrow(|world| world.threads.clone()) {
        if !thread.is_done() {
            Task::of(thread).signal();
            cpu::settle();
            assert!(thread.is_done(), "deadlock: thread {} hangs", thread.0);
        }
    }
    let queues = WORLD.with_borrow(|world| world.queues.clone());
    for process in [OURS, THEIRS] {
        as_process(process, || {
            queues.iter().for_each(|queue| queue.take_the_rest());
            queues.iter().for_each(|queue| queue.assert_spent());
        });
    }
    for file in WORLD.with_borrow(|world| world.files.clone()) {
        file.close();
    }
}

/// One schedule of a scenario. A queue that watches another must be made before it.
pub(crate) fn run(scenario: &dyn Fn()) {
    let schedule = || {
        Clock::Monotonic.set(0);
        scenario();
        wind_up();
        drop(WORLD.take());
    };
    // SAFETY: Only threads and what the world keeps refer to tasks, and all of those have gone.
    unsafe { task::with_tasks(schedule) };
}
