// SPDX-License-Identifier: GPL-2.0

//! The threads that sleep on a registry, the latest first.

use super::{Locked, Registry, Schema};
use crate::sys::{
    list::Link,
    task::{self, Task},
};
use core::{
    ops::Deref,
    ptr,
    sync::atomic::{AtomicBool, Ordering},
};

/// A sleeping thread, on its own stack. Dereferences to what it is waiting for.
#[repr(C)]
pub(crate) struct Sleeper<K: Schema> {
    link: Link,
    task: &'static Task,
    wish: K::Wish,
    /// Taken off the list by a waker, who has finished with it.
    woken: AtomicBool,
}

impl<K: Schema> Sleeper<K> {
    pub(crate) fn task(&self) -> &Task {
        self.task
    }
}

impl<K: Schema> Deref for Sleeper<K> {
    type Target = K::Wish;

    fn deref(&self) -> &K::Wish {
        &self.wish
    }
}

/// How a sleep ended.
pub(crate) struct Slept {
    /// By [`Locked::wake_first`] or [`Locked::wake_each`].
    pub(crate) woken: bool,
    pub(crate) expired: bool,
}

impl<K: Schema> Registry<K> {
    /// The number of sleeping threads. It changes under the spinlock.
    pub(crate) fn sleeping(&self) -> u32 {
        self.sleeping.load(Ordering::Relaxed)
    }

    /// Sleeps, if `may_sleep`, until woken or signalled or `deadline` on the monotonic clock.
    #[inline(always)]
    pub(crate) fn sleep(
        &self,
        wish: K::Wish,
        deadline: Option<i64>,
        may_sleep: impl FnOnce(&mut Locked<'_, K>) -> bool,
    ) -> Option<Slept> {
        let sleeper = Sleeper::<K> {
            link: Link::new(),
            task: Task::current(),
            wish,
            woken: AtomicBool::new(false),
        };
        self.lock(
            #[inline(always)]
            |locked| {
                may_sleep(locked).then(|| {
                    // SAFETY: The lock is held. The sleeper is unlinked before this function returns.
                    unsafe { sleeper.link.insert_before(self.sleepers.next()) };
                    locked.count_sleepers(1);
                    task::prepare_sleep();
                })
            },
        )?;
        let expired = task::sleep(deadline.as_ref());
        let woken = sleeper.woken.load(Ordering::Acquire)
            || self.lock(|locked| {
                let woken = sleeper.link.is_free();
                if !woken {
                    sleeper.link.unlink();
                    locked.count_sleepers(-1);
                }
                woken
            });
        Some(Slept { woken, expired })
    }
}

impl<K: Schema> Locked<'_, K> {
    fn count_sleepers(&self, change: i32) {
        let count = self.registry.sleeping().wrapping_add_signed(change);
        self.registry.sleeping.store(count, Ordering::Relaxed);
    }

    pub(crate) fn sleepers(&self) -> impl Iterator<Item = &Sleeper<K>> {
        // SAFETY: No sleeper leaves while `self` is borrowed, and a link starts its sleeper.
        unsafe { self.registry.sleepers.members().map(|link| &*link.cast()) }
    }

    /// # Safety
    ///
    /// `sleeper` is on the list. It is not used afterwards, as its thread may have returned.
    unsafe fn wake(&mut self, sleeper: *const Sleeper<K>) {
        // SAFETY: Its thread does not return before it has seen `woken` or taken the lock.
        let sleeper = unsafe { &*sleeper };
        sleeper.link.unlink();
        self.count_sleepers(-1);
        sleeper.task.wake();
        sleeper.woken.store(true, Ordering::Release);
    }

    /// Wakes the first that `fits`, and says whether there was one.
    #[inline]
    pub(crate) fn wake_first(&mut self, mut fits: impl FnMut(&Sleeper<K>) -> bool) -> bool {
        let found = self.sleepers().find(|it| fits(it)).map(ptr::from_ref);
        // SAFETY: It is on the list.
        found.map(|sleeper| unsafe { self.wake(sleeper) }).is_some()
    }

    /// Wakes all that fit, and returns their number.
    pub(crate) fn wake_each(&mut self, fits: impl Fn(&Sleeper<K>) -> bool) -> u32 {
        let (head, before) = (&self.registry.sleepers, self.registry.sleeping());
        let mut link = head.next();
        while !ptr::eq(link, head) {
            let sleeper = link.cast::<Sleeper<K>>();
            // SAFETY: It is on the list, and its successor is read before it is woken.
            unsafe {
                link = (*link).next();
                if fits(&*sleeper) {
                    self.wake(sleeper);
                }
            }
        }
        before - self.registry.sleeping()
    }
}
