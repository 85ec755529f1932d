// SPDX-License-Identifier: MIT OR Apache-2.0
//! Spinlocks and mutexes, with the checks of lockdep.

use crate::{
    cpu::{self, MAX_THREADS},
    heap, irq,
};
use std::{
    cell::{Cell, RefCell},
    ffi::CStr,
    ptr,
};

/// A name and a subclass.
type Class = (&'static CStr, u32);

/// The order that `queue/mod.rs` lays down for the mutexes. Other pairs may nest either way, but
/// always in the same.
const ORDER: [(Class, Class); 2] = [
    ((c"kevent.table", 0), (c"epoll.mutex", 0)),
    ((c"epoll.mutex", 0), (c"kevent.scan", 0)),
];
/// No lock is taken under this one.
const INNERMOST: &CStr = c"kevent.state";

struct Held {
    /// Its bit in [`held_set`].
    bit: u128,
    class: Class,
    spins: bool,
}

thread_local! {
    static HELD: [RefCell<Vec<Held>>; MAX_THREADS] = Default::default();
    static CHANCES: [Cell<u64>; MAX_THREADS] = Default::default();
    /// Each class that has been held while another was taken, in any schedule.
    static NESTED: RefCell<Vec<(Class, Class)>> = RefCell::new(ORDER.into());
    /// The addresses of all locks so far.
    static LOCKS: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

fn with_held<R>(apply: impl FnOnce(&mut Vec<Held>) -> R) -> R {
    HELD.with(|held| apply(&mut held[cpu::current()].borrow_mut()))
}

/// A bit for each lock that the caller holds, as far as the bits go.
pub(crate) fn held_set() -> u128 {
    with_held(|held| held.iter().fold(0, |all, lock| all | lock.bit))
}

pub fn holds_spinlock() -> bool {
    with_held(|held| held.iter().any(|lock| lock.spins))
}

/// Counts the caller's calls of [`might_sleep`].
pub fn chances_to_sleep() -> u64 {
    CHANCES.with(|chances| chances[cpu::current()].get())
}

pub fn might_sleep() {
    CHANCES.with(|chances| chances[cpu::current()].set(chances_to_sleep() + 1));
    assert!(!holds_spinlock(), "sleeping under a spinlock");
    assert!(!irq::is_in_handler(), "sleeping in an interrupt");
}

fn leads_to(nested: &[(Class, Class)], from: Class, to: Class) -> bool {
    let mut inner = nested.iter().filter(|pair| pair.0 == from);
    from == to || inner.any(|pair| leads_to(nested, pair.1, to))
}

fn check_order(outer: Class, inner: Class) {
    NESTED.with_borrow_mut(|nested| {
        if !nested.contains(&(outer, inner)) {
            let allowed = outer.0 != INNERMOST && !leads_to(nested, inner, outer);
            assert!(allowed, "lock order: {inner:?} under {outer:?}");
            nested.push((outer, inner));
        }
    });
}

pub struct Lock {
    name: &'static CStr,
    locked: Cell<bool>,
}

impl Lock {
    pub const fn new(name: &'static CStr) -> Self {
        let locked = Cell::new(false);
        Self { name, locked }
    }

    fn bit(&self) -> u128 {
        let address = ptr::from_ref(self).addr();
        LOCKS.with_borrow_mut(|locks| {
            let number = locks.iter().position(|&known| known == address);
            let number = number.unwrap_or_else(|| {
                locks.push(address);
                locks.len() - 1
            });
            1u128.checked_shl(number as u32).unwrap_or(0)
        })
    }

    fn acquire(&self, subclass: u32, spins: bool, gives_up: &dyn Fn() -> bool) -> bool {
        let address = ptr::from_ref(self).addr();
        heap::assert_live(address);
        let class = (self.name, subclass);
        with_held(|held| held.iter().for_each(|it| check_order(it.class, class)));
        let what = if spins { "spin_lock" } else { "mutex_lock" };
        cpu::step(what, address, true, &|| !self.locked.get() || gives_up());
        heap::assert_live(address);
        if self.locked.replace(true) {
            return false;
        }
        let bit = self.bit();
        with_held(|held| held.push(Held { bit, class, spins }));
        true
    }

    /// Takes it as a spinlock, with interrupts off.
    pub fn spin(&self, subclass: u32) {
        self.acquire(subclass, true, &|| false);
    }

    /// Takes it as a mutex, unless the caller has to wait and `is_killed`.
    pub fn sleep(&self, subclass: u32, is_killed: impl Fn() -> bool) -> bool {
        might_sleep();
        self.acquire(subclass, false, &is_killed)
    }

    pub fn unlock(&self) {
        heap::assert_live(ptr::from_ref(self).addr());
        let bit = self.bit();
        with_held(|held| {
            let position = held.iter().rposition(|lock| lock.bit == bit);
            held.remove(position.expect("the lock is not held"));
        });
        self.locked.set(false);
        irq::run_pending();
    }
}
