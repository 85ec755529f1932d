// SPDX-License-Identifier: GPL-2.0

//! Locks that the `kernel` crate does not offer.

use super::{c, to_result};
use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
};
use kernel::{
    bindings,
    prelude::*,
    sync::LockClassKey,
    types::{NotThreadSafe, Opaque},
};

// Where `spin_lock_irqsave` is no more than a call on the raw lock at the start of a `spinlock_t`,
// the glue would only add a jump to each.
#[cfg(all(
    CONFIG_X86_64,
    CONFIG_UNINLINE_SPIN_UNLOCK,
    CONFIG_SMP,
    not(CONFIG_PREEMPT_RT)
))]
use bindings::{
    _raw_spin_lock as spin_lock, _raw_spin_lock_irqsave as spin_lock_irqsave,
    _raw_spin_unlock as spin_unlock, _raw_spin_unlock_irqrestore as spin_unlock_irqrestore,
};
#[cfg(not(all(
    CONFIG_X86_64,
    CONFIG_UNINLINE_SPIN_UNLOCK,
    CONFIG_SMP,
    not(CONFIG_PREEMPT_RT)
)))]
use {
    bindings::{spin_lock, spin_unlock},
    c::{kevent_spin_lock as spin_lock_irqsave, kevent_spin_unlock as spin_unlock_irqrestore},
};

/// What lockdep knows a lock by.
#[derive(Clone, Copy)]
pub(crate) struct Class(
    pub(crate) &'static CStr,
    pub(crate) Pin<&'static LockClassKey>,
);

/// A new [`Class`] for each place of use.
macro_rules! class {
    ($name:literal) => {
        $crate::sys::lock::Class($name, kernel::static_lock_class!())
    };
}
pub(crate) use class;

/// A spinlock for any context: `spin_lock_irqsave`.
#[pin_data]
pub(crate) struct IrqLock<T> {
    #[pin]
    raw: Opaque<bindings::spinlock_t>,
    data: UnsafeCell<T>,
}

// SAFETY: The lock lends `data` to one thread at a time.
unsafe impl<T: Send> Sync for IrqLock<T> {}
// SAFETY: An unlocked spinlock belongs to no thread.
unsafe impl<T: Send> Send for IrqLock<T> {}

impl<T> IrqLock<T> {
    pub(crate) fn new(data: T, class: Class) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and the name and key are static.
            raw <- Opaque::ffi_init(|slot| unsafe {
                c::kevent_spin_init(slot, class.0.as_char_ptr(), class.1.as_ptr())
            }),
            data: UnsafeCell::new(data),
        })
    }

    /// A closure, unlike a guard, cannot restore the interrupt flag out of order.
    #[inline(always)]
    pub(crate) fn with<R>(&self, locked: impl FnOnce(&mut T) -> R) -> R {
        self.with_irqs(false, locked)
    }

    /// The same, but cheaper if interrupts are `off` already. Lockdep checks that they are.
    #[inline(always)]
    pub(crate) fn with_irqs<R>(&self, off: bool, locked: impl FnOnce(&mut T) -> R) -> R {
        let raw = self.raw.get();
        // SAFETY: `new` initialised the lock. It is held for the closure, and released the way that
        // it was taken.
        unsafe {
            let flags = (!off).then(|| spin_lock_irqsave(raw.cast()));
            if off {
                spin_lock(raw.cast());
            }
            let result = locked(&mut *self.data.get());
            match flags {
                Some(flags) => spin_unlock_irqrestore(raw.cast(), flags),
                None => spin_unlock(raw.cast()),
            }
            result
        }
    }
}

/// A mutex whose waiters can be killed, for holders that may sleep as long as a user likes.
#[pin_data]
pub(crate) struct KillableMutex<T> {
    #[pin]
    raw: Opaque<bindings::mutex>,
    data: UnsafeCell<T>,
}

// SAFETY: The mutex lends `data` to one thread at a time.
unsafe impl<T: Send> Sync for KillableMutex<T> {}
// SAFETY: An unlocked mutex belongs to no thread.
unsafe impl<T: Send> Send for KillableMutex<T> {}

impl<T> KillableMutex<T> {
    pub(crate) fn new(data: T, class: Class) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes, and the name and key are static.
            raw <- Opaque::ffi_init(|slot| unsafe {
                c::kevent_mutex_init(slot, class.0.as_char_ptr(), class.1.as_ptr())
            }),
            data: UnsafeCell::new(data),
        })
    }

    #[inline]
    pub(crate) fn lock(&self) -> Result<Guard<'_, T>> {
        self.lock_nested(0)
    }

    /// Locks while holding `depth` others of the same class.
    #[inline]
    pub(crate) fn lock_nested(&self, depth: u32) -> Result<Guard<'_, T>> {
        // SAFETY: `new` initialised the mutex.
        to_result(unsafe { c::kevent_mutex_lock_killable(self.raw.get(), depth) })?;
        Ok(Guard(self, NotThreadSafe))
    }

    /// Locks for clean-up, which must go on whatever the signal.
    pub(crate) fn lock_unkillable(&self) -> Guard<'_, T> {
        // SAFETY: `new` initialised the mutex.
        unsafe { c::kevent_mutex_lock(self.raw.get(), 0) };
        Guard(self, NotThreadSafe)
    }
}

/// # Invariants
///
/// This thread holds the mutex.
pub(crate) struct Guard<'a, T>(&'a KillableMutex<T>, NotThreadSafe);

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The mutex is held.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The mutex is held, by this guard alone.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: This thread holds the mutex.
        unsafe { bindings::mutex_unlock(self.0.raw.get()) }
    }
}

/// Either kind of lock, guarding nothing by itself.
///
/// # Safety
///
/// `hold` excludes every other call of it on the same lock.
pub(crate) unsafe trait Lock: Send + Sync + Sized {
    fn new(class: Class) -> impl PinInit<Self>;
    fn hold<R>(&self, locked: impl FnOnce() -> R) -> R;
}

// SAFETY: It is a lock.
unsafe impl Lock for IrqLock<()> {
    fn new(class: Class) -> impl PinInit<Self> {
        Self::new((), class)
    }

    #[inline]
    fn hold<R>(&self, locked: impl FnOnce() -> R) -> R {
        self.with(|()| locked())
    }
}

// SAFETY: It is a lock.
unsafe impl Lock for KillableMutex<()> {
    fn new(class: Class) -> impl PinInit<Self> {
        Self::new((), class)
    }

    fn hold<R>(&self, locked: impl FnOnce() -> R) -> R {
        let _held = self.lock_unkillable();
        locked()
    }
}
