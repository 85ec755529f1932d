// SPDX-License-Identifier: GPL-2.0

//! The calling thread, and other threads that are asleep in this module.

use super::c;
use core::ptr::{self, NonNull};
use kernel::{bindings, prelude::*};

/// A thread.
///
/// # Invariants
///
/// It is the current one, or one that cannot leave this module while the value exists.
#[derive(Clone, Copy)]
pub(crate) struct Task(NonNull<bindings::task_struct>);

impl Task {
    /// Being neither `Send` nor `Sync`, the result stays with its thread.
    #[inline]
    pub(crate) fn current() -> Self {
        // SAFETY: There is always a current task.
        let task = unsafe { NonNull::new_unchecked(bindings::get_current()) };
        Self(task)
    }

    pub(crate) fn as_ptr(self) -> *mut bindings::task_struct {
        self.0.as_ptr()
    }

    #[inline]
    pub(crate) fn wake(self) {
        // SAFETY: The task is alive.
        unsafe { bindings::wake_up_process(self.as_ptr()) };
    }

    fn mm(self) -> *mut bindings::mm_struct {
        // SAFETY: The task is alive, and only it changes its `mm`, which it does not do in here.
        unsafe { (*self.as_ptr()).mm }
    }
}

/// An address space, kept from reuse but not from being torn down.
///
/// # Invariants
///
/// Owns an `mmgrab` reference.
pub(crate) struct AddressSpace(NonNull<bindings::mm_struct>);

// SAFETY: Any thread may drop the reference.
unsafe impl Send for AddressSpace {}
// SAFETY: The pointer is only compared.
unsafe impl Sync for AddressSpace {}

impl AddressSpace {
    pub(crate) fn current() -> Result<Self> {
        let mm = NonNull::new(Task::current().mm()).ok_or(EINVAL)?;
        // SAFETY: The current task uses it.
        unsafe { bindings::mmgrab(mm.as_ptr()) };
        Ok(Self(mm))
    }

    pub(crate) fn is_of(&self, task: Task) -> bool {
        task.mm() == self.0.as_ptr()
    }
}

impl Drop for AddressSpace {
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { bindings::mmdrop(self.0.as_ptr()) }
    }
}

#[inline]
pub(crate) fn signal_pending() -> bool {
    // SAFETY: No precondition.
    unsafe { c::kevent_signal_pending() }
}

/// Lets others run, and fails if the caller is being killed.
#[inline]
pub(crate) fn yield_or_die() -> Result {
    // SAFETY: No precondition.
    unsafe { c::kevent_yield() }.then_some(()).ok_or(EINTR)
}

/// Lets others run, in clean-up that a signal must not end.
pub(crate) fn yield_now() {
    let _ = yield_or_die();
}

/// From here on, a [`Task::wake`] ends the coming [`sleep`].
#[inline]
pub(crate) fn prepare_sleep() {
    // SAFETY: No precondition.
    unsafe { c::kevent_prepare_sleep() }
}

/// Sleeps until woken or signalled, or returns true at `deadline` on `CLOCK_MONOTONIC`.
#[inline]
pub(crate) fn sleep(deadline: Option<&i64>) -> bool {
    // SAFETY: The pointer is valid or null.
    unsafe { c::kevent_sleep(deadline.map_or(ptr::null(), ptr::from_ref)) }
}

/// The caller's real uid, in the initial namespace.
pub(crate) fn current_uid() -> u32 {
    // SAFETY: No precondition.
    unsafe { c::kevent_current_uid() }
}

/// A [`current_uid`] as the caller's user namespace sees it.
pub(crate) fn uid_here(uid: u32) -> u32 {
    // SAFETY: No precondition.
    unsafe { c::kevent_uid_here(uid) }
}
