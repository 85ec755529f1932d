// SPDX-License-Identifier: GPL-2.0

//! Hearing of a process's forks, execs and signals.
//!
//! A tap is a wait queue that is woken at each fork and exec of one process, or at each attempt to
//! send it one signal. While there is any, every process passes through [`kevent_rs_tapped`]. That
//! costs most of them one load, and the rest a search of a balanced tree, whatever taps there are.

use super::{
    c,
    global::Global,
    lock::class,
    pid::Pid,
    to_result,
    wait::{Head, Pollers, Waitable},
};
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::{
    bindings,
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
    sync::{global_lock, Arc},
};

/// The keys with which [`Tap::forks_and_execs`] is woken.
pub(crate) const FORK: u32 = c::KEVENT_TAP_FORK;
pub(crate) const EXEC: u32 = c::KEVENT_TAP_EXEC;

/// The users of one tap, which bounds a wake-up's time with interrupts off.
const MAX_USERS: u32 = 1024;
const SHARD_BITS: u32 = 7;

/// The address of a process's id, and a signal or 0.
type Name = (usize, u32);

struct Entry {
    users: u32,
    waiters: Arc<Pollers>,
}

struct Shard {
    /// A probe that finds this clear leaves the lock alone, and so is never its first user.
    occupied: AtomicBool,
    taps: Global<Option<RBTree<Name, Entry>>>,
}

static SHARDS: [Shard; 1 << SHARD_BITS] = [const {
    Shard {
        occupied: AtomicBool::new(false),
        taps: Global::new(c"kevent.taps", None),
    }
}; 1 << SHARD_BITS];

impl Shard {
    fn of((process, _): Name) -> &'static Self {
        let hash = (process as u64).wrapping_mul(0x61c8_8646_80b5_83eb);
        &SHARDS[(hash >> (u64::BITS - SHARD_BITS)) as usize]
    }

    fn change<R>(&'static self, change: impl FnOnce(&mut RBTree<Name, Entry>) -> R) -> R {
        self.taps.with_irqs_off(|taps| {
            let taps = taps.get_or_insert_with(RBTree::new);
            let result = change(taps);
            self.occupied.store(!taps.is_empty(), Ordering::Release);
            result
        })
    }
}

/// What the probes call, in any context but an NMI.
#[no_mangle]
extern "C" fn kevent_rs_tapped(process: *const bindings::pid, signal: u32, key: u32) {
    let name = (process.addr(), signal);
    let shard = Shard::of(name);
    if !shard.occupied.load(Ordering::Acquire) {
        return;
    }
    let found = shard
        .taps
        .with_irqs_off(|taps| Some(taps.as_ref()?.get(&name)?.waiters.clone()));
    if let Some(waiters) = found {
        waiters.wake(key, 0, || ());
    }
}

/// One user's share in a tap. Making and dropping it may sleep.
pub(crate) struct Tap {
    /// Keeps the address in its name from reuse.
    process: Pid,
    signal: u32,
    waiters: Arc<Pollers>,
    _probes: (Probe, Option<Probe>),
}

impl Tap {
    pub(crate) const AVAILABLE: bool = cfg!(CONFIG_TRACEPOINTS);

    pub(crate) fn forks_and_execs(process: &Pid) -> Result<KBox<Self>> {
        let forks = Probe::get(c::KEVENT_PROBE_FORK)?;
        Self::get(process, 0, (forks, Some(Probe::get(c::KEVENT_PROBE_EXEC)?)))
    }

    /// Woken under the process's `siglock`, whatever becomes of the signal.
    pub(crate) fn signal(process: &Pid, number: u32) -> Result<KBox<Self>> {
        match number {
            1..=64 => Self::get(process, number, (Probe::get(c::KEVENT_PROBE_SIGNAL)?, None)),
            _ => Err(EINVAL),
        }
    }

    pub(crate) fn process(&self) -> &Pid {
        &self.process
    }

    fn get(process: &Pid, signal: u32, probes: (Probe, Option<Probe>)) -> Result<KBox<Self>> {
        let name = (process.address(), signal);
        let node = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;
        let new = Arc::pin_init(Pollers::new(class!(c"kevent.tap")), GFP_KERNEL_ACCOUNT)?;
        let waiters = Shard::of(name).change(|taps| match taps.get_mut(&name) {
            Some(entry) if entry.users >= MAX_USERS => Err(EMLINK),
            Some(entry) => {
                entry.users += 1;
                Ok(entry.waiters.clone())
            }
            None => {
                let waiters = new.clone();
                taps.insert(node.into_node(name, Entry { users: 1, waiters }));
                Ok(new)
            }
        })?;
        let tap = Self {
            process: process.clone(),
            signal,
            waiters,
            _probes: probes,
        };
        Ok(KBox::new(tap, GFP_KERNEL_ACCOUNT)?)
    }
}

impl Waitable for KBox<Tap> {
    fn wait_queue(&self) -> Head<'_> {
        self.waiters.wait_queue()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let name = (self.process.address(), self.signal);
        Shard::of(name).change(|taps| {
            let entry = taps.get_mut(&name)?;
            entry.users -= 1;
            (entry.users == 0).then(|| taps.remove_node(&name))
        });
    }
}

#[derive(Clone, Copy)]
struct Demand {
    users: u64,
    on: bool,
}

global_lock! {
    /// For each `kevent_probe`. Nothing is charged under it.
    // SAFETY: `Probes::new` initialises it before there can be a tap.
    unsafe(uninit) static DEMANDS: Mutex<[Demand; 3]> = [Demand { users: 0, on: false }; 3];
}

/// Keeps a tracepoint on.
///
/// Switching one interrupts every CPU and can take a grace period. So it goes off only at a review,
/// and there is one of those a second at most.
struct Probe(c::kevent_probe);

impl Probe {
    fn get(which: c::kevent_probe) -> Result<Self> {
        let demand = &mut DEMANDS.lock()[which as usize];
        if !demand.on {
            // SAFETY: There is such a probe, and `DEMANDS` excludes other calls. It is off again
            // when `Probes` has been dropped.
            to_result(unsafe { c::kevent_probe_set(which, true) })?;
            demand.on = true;
        }
        demand.users += 1;
        Ok(Self(which))
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        let demand = &mut DEMANDS.lock()[self.0 as usize];
        demand.users -= 1;
        if demand.users == 0 {
            // SAFETY: Dropping `Probes` waits for the review.
            unsafe { c::kevent_probes_review_later() };
        }
    }
}

#[no_mangle]
extern "C" fn kevent_rs_review_probes() {
    for (which, demand) in (0..).zip(DEMANDS.lock().iter_mut()) {
        if demand.on && demand.users == 0 {
            // SAFETY: There is such a probe, and `DEMANDS` excludes other calls. Taking off one
            // that is on cannot fail.
            unsafe { c::kevent_probe_set(which, false) };
            demand.on = false;
        }
    }
}

/// When this has been dropped, no probe is on or running.
pub(super) struct Probes(());

impl Probes {
    /// # Safety
    ///
    /// Called once, and the result outlives every [`Tap`].
    pub(super) unsafe fn new() -> Self {
        // SAFETY: This is the only call.
        unsafe { DEMANDS.init() };
        Self(())
    }
}

impl Drop for Probes {
    fn drop(&mut self) {
        // SAFETY: No precondition. As no tap is left, a review is due for each probe that is on.
        unsafe { c::kevent_probes_exit() }
    }
}
