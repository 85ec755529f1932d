// SPDX-License-Identifier: GPL-2.0

//! Work that cannot be done under the caller's locks.
//!
//! It runs from an `irq_work`, so in effect as soon as those locks are dropped. But users decide
//! how much of it there is, and one piece may ask for another, even in a circle. So that the CPU
//! gets out of its interrupt handler, what exceeds [`MAX_HOPS`] or [`MAX_WAIT`] is left to a worker
//! and the next tick.

use super::{c, cell::Once};
use core::{
    cell::UnsafeCell,
    ptr,
    sync::atomic::{AtomicU32, AtomicU64, Ordering},
};
use kernel::{bindings, container_of, prelude::*, types::Opaque};

/// The longest chain: more than epoll lets its own descriptors nest.
const MAX_HOPS: u8 = 8;
/// Nanoseconds within which an `irq_work` must start, as it waits with interrupts off. It is far
/// beyond sane use, as an echo that has paused finds its way cleared and goes round again.
const MAX_WAIT: u64 = 250_000_000;

/// Monotonic nanoseconds, from the clock that works in any context.
fn now() -> u64 {
    // SAFETY: No precondition.
    unsafe { bindings::ktime_get_mono_fast_ns() }
}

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
    /// When the first of those was added.
    queued_at: Once<u64>,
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
            queued_at: Once::new(0),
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

    /// Adds `jobs`, which is not 0, to those of the next run. Works in any context but an NMI.
    ///
    /// # Safety
    ///
    /// [`Self::bind`] has been called, and [`Self::finish`] has not.
    pub(crate) unsafe fn queue(&self, jobs: u32) {
        self.used.set(true);
        // SAFETY: No precondition.
        let (hops, online) = unsafe { (c::kevent_hops(), c::kevent_cpu_online()) };
        // A CPU that is going down runs its `irq_work`s one last time, and not those that they add.
        if hops >= MAX_HOPS || !online {
            // SAFETY: The caller's promise.
            return unsafe { self.delay(jobs) };
        }
        if self.prompt_jobs.load(Ordering::Relaxed) == 0 {
            self.queued_at.set(now());
        }
        let marked = u64::from(jobs) | 1 << (32 + hops);
        self.prompt_jobs.fetch_or(marked, Ordering::Release);
        // SAFETY: The work is initialised and will be waited for.
        unsafe { c::kevent_irq_work_queue(self.prompt.get()) };
    }

    /// # Safety
    ///
    /// As for [`Self::queue`], or the caller is [`Self::run_prompt`].
    unsafe fn delay(&self, jobs: u32) {
        self.delayed_jobs.fetch_or(jobs, Ordering::Release);
        // SAFETY: The work is initialised, and `finish` cancels it after either caller is done.
        unsafe { c::kevent_delayed_work_queue(self.delayed.get(), 1) };
    }

    /// When this returns, the target is not being called and will not be again. It may sleep.
    pub(crate) fn finish(&self) {
        if !self.used.get() {
            return;
        }
        // SAFETY: It has been queued, so it is bound.
        unsafe {
            c::kevent_irq_work_sync(self.prompt.get());
            // Of two CPUs in the same `irq_work`, the first to leave marks it idle.
            bindings::synchronize_rcu_expedited();
            bindings::cancel_delayed_work_sync(self.delayed.get());
        }
    }

    /// # Safety
    ///
    /// `work` is the `prompt` of a `Deferred` that is bound to a `W`.
    unsafe extern "C" fn run_prompt<W: Work>(work: *mut bindings::irq_work) {
        // SAFETY: The caller's promise. `finish` waits for this function.
        let this = unsafe { &*container_of!(Opaque::cast_from(work), Self, prompt) };
        let marked = this.prompt_jobs.swap(0, Ordering::Acquire);
        let Some(hops) = (marked >> 32).checked_ilog2() else {
            return;
        };
        if now().saturating_sub(this.queued_at.get()) > MAX_WAIT {
            // SAFETY: This is `run_prompt`.
            return unsafe { this.delay(marked as u32) };
        }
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
