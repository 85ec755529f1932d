// SPDX-License-Identifier: MIT OR Apache-2.0
//! The ABI as bindgen gives it, and the C glue, each function with the safety conditions of the
//! original.

#![allow(non_camel_case_types)]

pub(crate) use kevent::sys::*;

use super::task::Task;
use core::sync::atomic::Ordering::SeqCst;
use kernel::{bindings::*, prelude::*, sync::LockClassKey};
use machine::{cpu, irq, lock::Lock};
use std::cell::Cell;

#[derive(Clone, Copy)]
pub(crate) union Word {
    pub(crate) raw_u64: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct kevent_id {
    pub(crate) __bindgen_anon_1: Word,
}

#[repr(C)]
pub(crate) struct ukevent {
    pub(crate) id: kevent_id,
    pub(crate) type_: u32,
    pub(crate) event: u32,
    pub(crate) req_flags: u32,
    pub(crate) ret_flags: u32,
    pub(crate) ret_data: [u32; 2],
    pub(crate) __bindgen_anon_1: Word,
    pub(crate) op: u8,
    pub(crate) priority: u8,
    pub(crate) group: u8,
    pub(crate) ext: [u64; 2],
}

pub(super) use kevent_spin_init as kevent_mutex_init;

pub(super) unsafe fn kevent_spin_init(lock: *mut Lock, name: &'static CStr, _: *mut LockClassKey) {
    // SAFETY: The lock is valid for writes.
    unsafe { lock.write(Lock::new(name)) }
}

pub(super) unsafe fn kevent_spin_lock(lock: *mut Lock) -> usize {
    // SAFETY: The lock is valid.
    unsafe { &*lock }.spin(0);
    0
}

pub(super) unsafe fn kevent_spin_unlock(lock: *mut Lock, _flags: usize) {
    // SAFETY: The lock is valid.
    unsafe { &*lock }.unlock();
}

pub(super) unsafe fn kevent_mutex_lock(lock: *mut Lock, subclass: u32) {
    // SAFETY: The lock is valid.
    unsafe { &*lock }.sleep(subclass, || false);
}

pub(super) unsafe fn kevent_mutex_lock_killable(lock: *mut Lock, subclass: u32) -> c_int {
    let task = Task::current();
    // SAFETY: The lock is valid.
    match unsafe { &*lock }.sleep(subclass, || task.is_killed()) {
        true => 0,
        false => EINTR.to_errno(),
    }
}

pub(super) unsafe fn kevent_wq_lock(queue: *mut wait_queue_head, subclass: u32) -> usize {
    // SAFETY: The wait queue is valid.
    unsafe { &(*queue).lock }.spin(subclass);
    0
}

pub(super) unsafe fn kevent_wq_wake_and_unlock(queue: *mut wait_queue_head, key: u32, _: usize) {
    // SAFETY: The wait queue is valid, and locked.
    unsafe {
        wake_up_locked_poll(queue, key);
        (*queue).lock.unlock();
    }
}

type Callback<T> = Option<unsafe extern "C" fn(*mut T)>;

pub(super) unsafe fn kevent_irq_work_init(work: *mut irq_work, func: Callback<irq_work>) {
    let idle = irq_work {
        func: func.unwrap(),
        pending: false.into(),
        busy: 0.into(),
    };
    // SAFETY: The work is valid for writes.
    unsafe { work.write(idle) }
}

pub(super) unsafe fn kevent_irq_work_queue(raw: *mut irq_work) {
    // SAFETY: The work is valid until `kevent_irq_work_sync` has returned.
    let work = unsafe { &*raw };
    if !work.pending.swap(true, SeqCst) {
        work.busy.fetch_add(1, SeqCst);
        irq::raise(move || {
            work.pending.store(false, SeqCst);
            // SAFETY: It is the work's own function.
            unsafe { (work.func)(raw) };
            work.busy.fetch_sub(1, SeqCst);
        });
    }
}

pub(super) unsafe fn kevent_irq_work_sync(work: *mut irq_work) {
    machine::lock::might_sleep();
    // SAFETY: The work is valid.
    let busy = unsafe { &(*work).busy };
    if busy.load(SeqCst) != 0 {
        cpu::wait_until(|| busy.peek() == 0);
    }
}

pub(super) unsafe fn kevent_delayed_work_init(work: *mut delayed_work, run: Callback<work_struct>) {
    // SAFETY: The work is valid for writes.
    unsafe { (*work).work.func = run.unwrap() }
}

pub(super) unsafe fn kevent_delayed_work_queue(work: *mut delayed_work, _ticks: usize) {
    // SAFETY: The work is valid until it is cancelled, and the function is its own.
    let run = move || unsafe { ((*work).work.func)(&raw mut (*work).work) };
    irq::delay(work.addr(), run);
}

pub(super) unsafe fn kevent_cpu_online() -> bool {
    true
}

thread_local! {
    static HOPS: [Cell<u8>; cpu::MAX_THREADS] = Default::default();
}

pub(super) unsafe fn kevent_hops() -> u8 {
    HOPS.with(|hops| hops[cpu::current()].get())
}

pub(super) unsafe fn kevent_set_hops(count: u8) {
    HOPS.with(|hops| hops[cpu::current()].set(count));
}
