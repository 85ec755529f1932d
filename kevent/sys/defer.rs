// SPDX-License-Identifier: GPL-2.0

//! Work that cannot be done under the caller's locks.
//!
//! It runs from an `irq_work`, so in effect as soon as those locks are dropped. One piece may ask
//! for another, and users can bend such a chain into a circle, which would keep the CPU in its
//! interrupt handler for good. So after [`MAX_HOPS`] the chain goes on from a worker, a tick later.

use super::{c, cell::Once};
use core::{
    cell::UnsafeCell,
    ptr,
    sync::atomic::{AtomicU32, AtomicU64, Ordering},
};
use kernel::{bindings, container_of, prelude::*, types::Opaque};

/// More than epoll lets its own descriptors nest.
const MAX_HOPS: u8 = 8;
/// The `irq_work`s that wait on a CPU all run in one go, with interrupts off.
const MAX_BACKLOG: c_int = 16;

/// The target of a [`Deferred`].
pub(crate) trait Work: Sync {
    /// Does the jobs that these bits stand for. No lock is held, but it must not sleep, and it may
    /// be running on another CPU too.
    fn run(&self, jobs: u32);
}

/// # Invariants
///
/// Zeroed, or set up by [`Self::bind`].
pub(crate) struct Deferred {
    prompt: Opaque<bindings::irq_work>,
    /// The jobs for `prompt`. The upper half has a bit for each number of hops that led to them.
    prompt_jobs: AtomicU64,
    delayed: Opaque<bindings::delayed_work>,
    delayed_jobs: AtomicU32,
    target: UnsafeCell<*const c_void>,
    used: Once<bool>,
}

// SAFETY: Both kinds of work may be queued from any CPU, and `target` is only written by `bind`.
unsafe impl Sync for Deferred {}
// SAFETY: As above.
unsafe impl Send for Deferred {}

impl Deferred {
    pub(crate) fn new() -> Self {
        Self {
            prompt: Opaque::zeroed(),
            prompt_jobs: AtomicU64::new(0),
            delayed: Opaque::zeroed(),
            delayed_jobs: AtomicU32::new(0),
            target: UnsafeCell::new(ptr::null()),
            used: Once::new(false),
        }
    }

    /// # Safety
    ///
    /// No other thread is using `self`. It and `target` stay where they are until a call of
    /// [`Self::finish`] that follows the last [`Self::queue`].
    pub(crate) unsafe fn bind<W: Work>(&self, target: &W) {
        // SAFETY: The caller excludes others.
        unsafe {
            *self.target.get() = ptr::from_ref(target).cast();
            c::kevent_irq_work_init(self.prompt.get(), Some(Self::run_prompt::<W>));
            c::kevent_delayed_work_init(self.delayed.get(), Some(Self::run_delayed::<W>));
        }
    }

    /// Adds to the jobs of the next run. Works in any context but an NMI.
    ///
    /// # Safety
    ///
    /// [`Self::bind`] has been called, and [`Self::finish`] has not.
    pub(crate) unsafe fn queue(&self, jobs: u32) {
        // SAFETY: No precondition.
        let (hops, online) = unsafe { (c::kevent_hops(), c::kevent_cpu_online()) };
        // A CPU that is going down runs its `irq_work`s one last time, and not those that they add.
        if hops < MAX_HOPS && online {
            self.used.set(true);
            let marked = u64::from(jobs) | 1 << (32 + hops);
            self.prompt_jobs.fetch_or(marked, Ordering::Release);
            // SAFETY: The work is initialised and will be waited for.
            unsafe { c::kevent_irq_work_queue(self.prompt.get()) };
        } else {
            // SAFETY: The caller's promise.
            unsafe { self.delay(jobs) };
        }
    }

    /// Like [`Self::queue`], for jobs that can wait a tick if this CPU has many `irq_work`s to run.
    ///
    /// # Safety
    ///
    /// As for [`Self::queue`].
    pub(crate) unsafe fn queue_gently(&self, jobs: u32) {
        // SAFETY: The caller's promise.
        unsafe {
            if c::kevent_irq_work_backlog() < MAX_BACKLOG {
                self.queue(jobs)
            } else {
                self.delay(jobs)
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::queue`].
    unsafe fn delay(&self, jobs: u32) {
        self.used.set(true);
        self.delayed_jobs.fetch_or(jobs, Ordering::Release);
        // SAFETY: The work is initialised and will be waited for.
        unsafe { c::kevent_delayed_work_queue(self.delayed.get(), 1) };
    }

    /// When this returns, the target is not being called and will not be again. It may sleep.
    pub(crate) fn finish(&self) {
        if !self.used.get() {
            return;
        }
        // SAFETY: It has been queued, so it is bound.
        unsafe {
            bindings::cancel_delayed_work_sync(self.delayed.get());
            c::kevent_irq_work_sync(self.prompt.get());
            // Of two CPUs in the same `irq_work`, the first to leave marks it idle.
            bindings::synchronize_rcu_expedited();
        }
    }

    /// # Safety
    ///
    /// `work` is the `prompt` of a `Deferred` that is bound to a `W`.
    unsafe extern "C" fn run_prompt<W: Work>(work: *mut bindings::irq_work) {
        // SAFETY: The caller's promise. `finish` waits for this function.
        let this = unsafe { &*container_of!(Opaque::cast_from(work), Self, prompt) };
        // SAFETY: This is the start of an `irq_work`, on the CPU that queued it.
        unsafe { c::kevent_irq_work_begun() };
        let marked = this.prompt_jobs.swap(0, Ordering::Acquire);
        let Some(hops) = (marked >> 32).checked_ilog2() else {
            return;
        };
        // SAFETY: The target outlives the work. An `irq_work` stays on its CPU, and no other starts
        // there meanwhile.
        unsafe {
            c::kevent_set_hops(hops as u8 + 1);
            (*(*this.target.get()).cast::<W>()).run(marked as u32);
            c::kevent_set_hops(0);
        }
    }

    /// # Safety
    ///
    /// `work` starts the `delayed` of a `Deferred` that is bound to a `W`.
    unsafe extern "C" fn run_delayed<W: Work>(work: *mut bindings::work_struct) {
        // SAFETY: The caller's promise. `finish` waits for this function, and the target outlives
        // the work.
        unsafe {
            let delayed = container_of!(work, bindings::delayed_work, work);
            let this = &*container_of!(Opaque::cast_from(delayed), Self, delayed);
            let jobs = this.delayed_jobs.swap(0, Ordering::Acquire);
            if jobs != 0 {
                (*(*this.target.get()).cast::<W>()).run(jobs);
            }
        }
    }
}
