// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tasks: their sleep, their signals and the process that each belongs to.

use super::clock::Clock;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};
use machine::{
    cpu::{self, Thread, MAX_THREADS},
    lock,
};
use std::{
    cell::{Cell, RefCell},
    ptr,
};

#[derive(Default)]
pub(crate) struct Task {
    pub(crate) process: Cell<i32>,
    asleep: Cell<bool>,
    signalled: AtomicBool,
    killed: AtomicBool,
}

thread_local! {
    static TASKS: RefCell<Option<Arc<[Task; MAX_THREADS]>>> = const { RefCell::new(None) };
}

/// Runs a schedule with new tasks.
///
/// # Safety
///
/// No reference to a task outlives `schedule`.
pub(crate) unsafe fn with_tasks(schedule: impl FnOnce()) {
    TASKS.set(Arc::new(Default::default(), GFP_KERNEL_ACCOUNT).ok());
    schedule();
    TASKS.take();
}

impl Task {
    pub(crate) fn of(Thread(number): Thread) -> &'static Self {
        let task = TASKS.with_borrow(|tasks| ptr::from_ref(&tasks.as_ref().unwrap()[number]));
        // SAFETY: The promise to `with_tasks`.
        unsafe { &*task }
    }

    pub(crate) fn current() -> &'static Self {
        Self::of(Thread(cpu::current()))
    }

    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    pub(crate) fn wake(&self) {
        self.asleep.set(false);
    }

    pub(crate) fn signal(&self) {
        self.signalled.store(true, SeqCst);
    }

    pub(crate) fn kill(&self) {
        self.signal();
        self.killed.store(true, SeqCst);
    }

    pub(crate) fn is_signalled(&self) -> bool {
        self.signalled.peek()
    }

    pub(super) fn is_killed(&self) -> bool {
        self.killed.peek()
    }
}

/// There is one user.
pub(crate) struct Identity;

impl Identity {
    pub(crate) fn current() -> Self {
        Self
    }

    pub(crate) fn uid(&self) -> u32 {
        current_uid()
    }
}

pub(crate) fn current_uid() -> u32 {
    0
}

pub(crate) fn uid_here(uid: u32) -> u32 {
    uid
}

pub(crate) fn signal_pending() -> bool {
    Task::current().signalled.load(SeqCst)
}

pub(crate) fn yield_or_die() -> Result {
    lock::might_sleep();
    let killed = Task::current().killed.load(SeqCst);
    (!killed).then_some(()).ok_or(EINTR)
}

pub(crate) fn yield_now() {
    lock::might_sleep();
}

pub(crate) fn prepare_sleep() {
    Task::current().asleep.set(true);
}

pub(crate) fn sleep(deadline: Option<&i64>) -> bool {
    lock::might_sleep();
    let task = Task::current();
    let expired = || deadline.is_some_and(|&deadline| Clock::Monotonic.now() >= deadline);
    cpu::wait_until(|| !task.asleep.get() || task.is_signalled() || expired());
    task.wake();
    expired()
}
