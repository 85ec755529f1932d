// SPDX-License-Identifier: MIT OR Apache-2.0
//! Interrupts that a CPU sends itself, and work for the next tick.

use crate::{
    cpu::{self, MAX_THREADS},
    lock,
};
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
};

/// A CPU that handles more interrupts than this without a break has locked up.
const MAX_IN_A_ROW: usize = 16;

type Work = Box<dyn FnOnce()>;

#[derive(Default)]
struct Cpu {
    pending: RefCell<VecDeque<Work>>,
    in_handler: Cell<bool>,
}

thread_local! {
    static CPUS: [Cpu; MAX_THREADS] = Default::default();
    static DELAYED: RefCell<VecDeque<(usize, Work)>> = RefCell::default();
}

pub(crate) fn is_in_handler() -> bool {
    CPUS.with(|cpus| cpus[cpu::current()].in_handler.get())
}

/// Whether any CPU has a handler to begin or to end.
pub fn is_any_under_way() -> bool {
    let busy = |cpu: &Cpu| cpu.in_handler.get() || !cpu.pending.borrow().is_empty();
    CPUS.with(|cpus| cpus.iter().any(busy))
}

/// Runs `handler` as soon as this CPU holds no spinlock and is in no other handler.
pub fn raise(handler: impl FnOnce() + 'static) {
    CPUS.with(|cpus| {
        cpus[cpu::current()]
            .pending
            .borrow_mut()
            .push_back(Box::new(handler))
    });
    run_pending();
}

pub(crate) fn run_pending() {
    CPUS.with(|cpus| {
        let cpu = &cpus[cpu::current()];
        if cpu.pending.borrow().is_empty() || cpu.in_handler.get() || lock::holds_spinlock() {
            return;
        }
        cpu.in_handler.set(true);
        let handlers = std::iter::from_fn(|| cpu.pending.borrow_mut().pop_front());
        for (count, handler) in handlers.enumerate() {
            assert!(count < MAX_IN_A_ROW, "lockup: interrupts never end");
            handler();
        }
        cpu.in_handler.set(false);
    });
}

/// Leaves `work` to the next [`tick`], unless some with this `key` is waiting for that.
pub fn delay(key: usize, work: impl FnOnce() + 'static) {
    DELAYED.with_borrow_mut(|delayed| {
        if delayed.iter().all(|(other, _)| *other != key) {
            delayed.push_back((key, Box::new(work)));
        }
    });
}

pub fn cancel(key: usize) {
    DELAYED.with_borrow_mut(|delayed| delayed.retain(|(other, _)| *other != key));
}

/// Has the director run one piece of delayed work, and says whether there was any.
pub fn tick() -> bool {
    let next = DELAYED.with_borrow_mut(VecDeque::pop_front);
    next.map(|(_, work)| work()).is_some()
}
