// SPDX-License-Identifier: MIT OR Apache-2.0
//! The kernel's C structures and functions, each with the safety conditions of the original.

#![allow(non_camel_case_types, non_snake_case, clippy::missing_safety_doc)]

use crate::sync::LockClassKey;
use machine::{atomic::Atomic, irq, lock::Lock};
use std::{
    ffi::{CStr, c_int, c_uint, c_void},
    ptr,
};

pub const S_IFIFO: u32 = 0o010000;

pub type spinlock_t = Lock;
pub type mutex = Lock;

pub struct list_head {
    pub next: *mut list_head,
    pub prev: *mut list_head,
}

pub struct wait_queue_head {
    pub lock: Lock,
    pub head: list_head,
}

pub struct wait_queue_entry {
    pub flags: c_uint,
    pub private: *mut c_void,
    pub func: Option<unsafe extern "C" fn(*mut Self, c_uint, c_int, *mut c_void) -> c_int>,
    pub entry: list_head,
}

pub struct irq_work {
    pub func: unsafe extern "C" fn(*mut Self),
    pub pending: Atomic<bool>,
    /// The runs that have been asked for and have not ended.
    pub busy: Atomic<u32>,
}

pub struct work_struct {
    pub func: unsafe extern "C" fn(*mut Self),
}

pub struct delayed_work {
    pub work: work_struct,
}

/// Only where interrupts are off already.
pub unsafe fn spin_lock(lock: *mut spinlock_t) {
    assert!(machine::lock::holds_spinlock(), "interrupts are on");
    // SAFETY: The lock is valid.
    unsafe { &*lock }.spin(0);
}

pub use mutex_unlock as spin_unlock;

pub unsafe fn mutex_unlock(lock: *mut mutex) {
    // SAFETY: The mutex is valid.
    unsafe { &*lock }.unlock();
}

pub unsafe fn INIT_LIST_HEAD(list: *mut list_head) {
    let (next, prev) = (list, list);
    // SAFETY: The head is valid for writes.
    unsafe { list.write(list_head { next, prev }) };
}

pub unsafe fn __init_waitqueue_head(
    queue: *mut wait_queue_head,
    name: &'static CStr,
    _key: *mut LockClassKey,
) {
    // SAFETY: The head is valid for writes.
    unsafe {
        (&raw mut (*queue).lock).write(Lock::new(name));
        INIT_LIST_HEAD(&raw mut (*queue).head);
    }
}

pub unsafe fn add_wait_queue(queue: *mut wait_queue_head, entry: *mut wait_queue_entry) {
    // SAFETY: Both are valid, the entry is in no list, and the lock makes the list ours.
    unsafe {
        (*queue).lock.spin(0);
        let (prev, link) = (&raw mut (*queue).head, &raw mut (*entry).entry);
        let next = (*prev).next;
        link.write(list_head { next, prev });
        ((*prev).next, (*next).prev) = (link, link);
        (*queue).lock.unlock();
    }
}

pub unsafe fn remove_wait_queue(queue: *mut wait_queue_head, entry: *mut wait_queue_entry) {
    // SAFETY: Both are valid, the entry is in the list or one of its own, and the lock is held.
    unsafe {
        (*queue).lock.spin(0);
        let list_head { next, prev } = (*entry).entry;
        ((*prev).next, (*next).prev) = (next, prev);
        (*queue).lock.unlock();
    }
}

pub unsafe fn wake_up_locked_poll(queue: *mut wait_queue_head, key: u32) {
    // SAFETY: The lock is held, so the entries are valid. Each may remove only itself.
    unsafe {
        let mut link = (*queue).head.next;
        while link != &raw mut (*queue).head {
            let entry = crate::container_of!(link, wait_queue_entry, entry);
            link = (*link).next;
            (*entry).func.unwrap()(entry, 0, 0, ptr::without_provenance_mut(key as usize));
        }
    }
}

pub unsafe fn cancel_delayed_work_sync(work: *mut delayed_work) {
    irq::cancel(work.addr());
}

pub unsafe fn synchronize_rcu_expedited() {
    machine::lock::might_sleep();
}

/// No `irq_work` ever waits too long to start.
pub unsafe fn ktime_get_mono_fast_ns() -> u64 {
    0
}

/// The same in every schedule.
pub unsafe fn get_random_u64() -> u64 {
    0x9e37_79b9_7f4a_7c15
}
