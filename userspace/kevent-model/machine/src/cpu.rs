// SPDX-License-Identifier: MIT OR Apache-2.0
//! Threads, and the points at which another may take over.
//!
//! Thread 0 directs a scenario. It runs undisturbed, and the others run while it is in [`settle`].

use crate::{races, trace};
use std::cell::{Cell, RefCell};

pub const MAX_THREADS: usize = 8;
pub(crate) const DIRECTOR: usize = 0;

/// A schedule with more steps than this has a thread that spins.
const MAX_STEPS: u32 = 20_000;

type Condition = *const dyn Fn() -> bool;

#[derive(Clone, Copy)]
enum State {
    Ready,
    /// The condition is on the thread's stack, in [`switch`].
    Waiting(Condition),
    Settling,
    Done,
}

thread_local! {
    static THREADS: RefCell<Vec<State>> = const { RefCell::new(Vec::new()) };
    static CURRENT: Cell<usize> = const { Cell::new(DIRECTOR) };
    /// The current thread has done nothing since it was chosen, so it is no use to preempt it.
    static FRESH: Cell<bool> = const { Cell::new(false) };
    static STEPS: Cell<u32> = const { Cell::new(0) };
}

pub fn current() -> usize {
    CURRENT.get()
}

/// Begins a schedule.
pub(crate) fn reset() {
    THREADS.set(vec![State::Ready]);
    CURRENT.set(DIRECTOR);
    STEPS.set(0);
}

pub(crate) fn steps() -> u32 {
    STEPS.get()
}

pub(crate) fn resume(thread: usize) {
    CURRENT.set(thread);
}

/// A bit for each thread that may run next.
pub(crate) fn runnable() -> u8 {
    THREADS.with_borrow(|threads| {
        let can_run = |state: State| match state {
            State::Ready => true,
            // SAFETY: The thread is still in `switch`, whose caller lends the condition.
            State::Waiting(condition) => unsafe { (*condition)() },
            State::Settling | State::Done => false,
        };
        let bits = threads.iter().enumerate();
        match bits.fold(0, |all, (n, &state)| all | u8::from(can_run(state)) << n) {
            0 if matches!(threads[DIRECTOR], State::Settling) => 1 << DIRECTOR,
            0 => panic!("deadlock"),
            bits if bits & 1 << DIRECTOR != 0 => 1 << DIRECTOR,
            bits => bits,
        }
    })
}

fn set_state(state: State) {
    THREADS.with_borrow_mut(|threads| threads[current()] = state);
}

fn switch(state: State) {
    set_state(state);
    shuttle::thread::yield_now();
    set_state(State::Ready);
}

fn switch_until(condition: &dyn Fn() -> bool) {
    // SAFETY: This changes only the lifetime, and `switch` forgets the pointer before it returns.
    let condition = unsafe { std::mem::transmute::<&dyn Fn() -> bool, Condition>(condition) };
    switch(State::Waiting(condition));
}

/// Comes before an access to `address`, which must wait until it is `possible`.
pub(crate) fn step(what: &str, address: usize, writes: bool, possible: &dyn Fn() -> bool) {
    STEPS.set(STEPS.get() + 1);
    assert!(STEPS.get() < MAX_STEPS, "a thread spins");
    let visible = current() != DIRECTOR && races::is_racy(address, writes);
    if visible && !FRESH.replace(false) || !possible() {
        switch_until(possible);
        FRESH.set(false);
    }
    if visible {
        trace::step(what);
    }
}

/// Blocks until `condition`, which must not use an atomic or a lock.
pub fn wait_until(condition: impl Fn() -> bool) {
    trace::step("wait");
    switch_until(&condition);
    FRESH.set(true);
}

/// A thread that the director has started.
#[derive(Clone, Copy)]
pub struct Thread(pub usize);

impl Thread {
    pub fn is_done(self) -> bool {
        THREADS.with_borrow(|threads| matches!(threads[self.0], State::Done))
    }
}

struct Body<F>(F);

// SAFETY: Shuttle runs all its threads on the one that started them.
unsafe impl<F> Send for Body<F> {}

impl<F: FnOnce()> Body<F> {
    fn run(self) {
        FRESH.set(true);
        self.0();
        trace::step("end");
        set_state(State::Done);
    }
}

pub fn spawn(body: impl FnOnce() + 'static) -> Thread {
    let number = THREADS.with_borrow_mut(|threads| {
        threads.push(State::Ready);
        threads.len() - 1
    });
    assert!(number < MAX_THREADS);
    let body = Body(body);
    shuttle::thread::spawn(move || body.run());
    Thread(number)
}

/// Lets the other threads run until none can.
pub fn settle() {
    assert_eq!(current(), DIRECTOR);
    switch(State::Settling);
    trace::step("settled");
}

pub(crate) fn assert_all_done() {
    let stuck = (1..THREADS.with_borrow(Vec::len)).find(|&number| !Thread(number).is_done());
    assert_eq!(stuck, None, "deadlock: a thread never ends");
}
