// SPDX-License-Identifier: GPL-2.0

//! Work that cannot be done under the caller's locks.
//!
//! It runs from an `irq_work`, so in effect as soon as those locks are dropped. But users decide
//! how much of it there is, and one piece may ask for another, even in a circle. So that the CPU
//! gets out of its interrupt handler, what exceeds [`MAX_HOPS`] or [`MAX_WAIT`] is left to a worker
//! and the next tick.

use super::{c, cell::Unguarded};
use core::{
    ops::Deref,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering},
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

/// A `W`, which it dereferences to, and the means to run it later. Dropping it may sleep.
///
/// # Invariants
///
/// It is pinned, and both kinds of work are set up to call its own functions.
#[pin_data(PinnedDrop)]
pub(crate) struct Deferred<W: Work> {
    #[pin]
    prompt: Opaque<bindings::irq_work>,
    /// The jobs for `prompt`. The upper half has a bit for each number of hops that led to them.
    prompt_jobs: AtomicU64,
    /// When the first of those was added.
    queued_at: Unguarded<u64>,
    #[pin]
    delayed: Opaque<bindings::delayed_work>,
    delayed_jobs: AtomicU32,
    /// Something was queued after the start of the last [`Self::finish`].
    used: AtomicBool,
    #[pin]
    target: W,
}

// SAFETY: Both kinds of work may be queued from any CPU, and the target is `Sync`.
unsafe impl<W: Work> Sync for Deferred<W> {}
// SAFETY: Any thread may wait for them.
unsafe impl<W: Work + Send> Send for Deferred<W> {}

impl<W: Work> Deferred<W> {
    pub(crate) fn new(target: impl PinInit<W>) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes.
            prompt <- Opaque::ffi_init(|slot| unsafe {
                c::kevent_irq_work_init(slot, Some(Self::run_prompt))
            }),
            prompt_jobs: AtomicU64::new(0),
            queued_at: Unguarded::new(0),
            // SAFETY: `slot` is valid for writes.
            delayed <- Opaque::ffi_init(|slot| unsafe {
                c::kevent_delayed_work_init(slot, Some(Self::run_delayed))
            }),
            delayed_jobs: AtomicU32::new(0),
            used: AtomicBool::new(false),
            target <- target,
        })
    }

    /// Adds `jobs`, which is not 0, to those of the next run. Works in any context but an NMI.
    pub(crate) fn queue(&self, jobs: u32) {
        self.start(jobs);
        self.used.store(true, Ordering::Release);
    }

    fn start(&self, jobs: u32) {
        // SAFETY: No precondition.
        let (hops, online) = unsafe { (c::kevent_hops(), c::kevent_cpu_online()) };
        // A CPU that is going down runs its `irq_work`s one last time, and not those that they add.
        if hops >= MAX_HOPS || !online {
            return self.delay(jobs);
        }
        if self.prompt_jobs.load(Ordering::Relaxed) == 0 {
            self.queued_at.set(now());
        }
        let marked = u64::from(jobs) | 1 << (32 + hops);
        self.prompt_jobs.fetch_or(marked, Ordering::Release);
        // SAFETY: The work is initialised, and `drop` waits for it.
        unsafe { c::kevent_irq_work_queue(self.prompt.get()) };
    }

    /// Waits for the work that has been queued, or drops it. May sleep.
    pub(crate) fn finish(&self) {
        if !self.used.load(Ordering::Relaxed) || !self.used.swap(false, Ordering::Acquire) {
            return;
        }
        // SAFETY: The invariant.
        unsafe {
            c::kevent_irq_work_sync(self.prompt.get());
            // Of two CPUs in the same `irq_work`, the first to leave marks it idle.
            bindings::synchronize_rcu_expedited();
            bindings::cancel_delayed_work_sync(self.delayed.get());
        }
    }

    fn delay(&self, jobs: u32) {
        self.delayed_jobs.fetch_or(jobs, Ordering::Release);
        // SAFETY: The work is initialised, and `drop` cancels it after `run_prompt` is done.
        unsafe { c::kevent_delayed_work_queue(self.delayed.get(), 1) };
    }

    /// # Safety
    ///
    /// `work` is the `prompt` of a `Self`.
    unsafe extern "C" fn run_prompt(work: *mut bindings::irq_work) {
        // SAFETY: The caller's promise. `drop` waits for this function.
        let this = unsafe { &*container_of!(Opaque::cast_from(work), Self, prompt) };
        let marked = this.prompt_jobs.swap(0, Ordering::Acquire);
        let Some(hops) = (marked >> 32).checked_ilog2() else {
            return;
        };
        if now().saturating_sub(this.queued_at.get()) > MAX_WAIT {
            return this.delay(marked as u32);
        }
        // SAFETY: No precondition. An `irq_work` stays on its CPU, and no other starts meanwhile.
        unsafe { c::kevent_set_hops(hops as u8 + 1) };
        this.target.run(marked as u32);
        // SAFETY: No precondition.
        unsafe { c::kevent_set_hops(0) };
    }

    /// # Safety
    ///
    /// `work` starts the `delayed` of a `Self`.
    unsafe extern "C" fn run_delayed(work: *mut bindings::work_struct) {
        // SAFETY: The caller's promise. `drop` waits for this function.
        let this = unsafe {
            let delayed = container_of!(work, bindings::delayed_work, work);
            &*container_of!(Opaque::cast_from(delayed), Self, delayed)
        };
        let jobs = this.delayed_jobs.swap(0, Ordering::Acquire);
        if jobs != 0 {
            this.target.run(jobs);
        }
    }
}

impl<W: Work> Deref for Deferred<W> {
    type Target = W;

    fn deref(&self) -> &W {
        &self.target
    }
}

#[pinned_drop]
impl<W: Work> PinnedDrop for Deferred<W> {
    fn drop(self: Pin<&mut Self>) {
        self.finish();
    }
}
