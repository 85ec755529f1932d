// SPDX-License-Identifier: GPL-2.0

//! The calling thread, and other threads that are asleep in this module.

use super::c;
use core::ptr::{self, NonNull};
use kernel::{bindings, cred::Credential, prelude::*, sync::aref::ARef, types::Opaque};

/// A thread.
///
/// # Invariants
///
/// A `&Task` is the current one, or one that cannot leave this module while the reference lasts.
#[repr(transparent)]
pub(crate) struct Task(Opaque<bindings::task_struct>);

impl Task {
    /// As a task is not `Sync`, the result stays with its thread.
    pub(crate) fn current() -> &'static Self {
        // SAFETY: There is always a current task, and `Task` is transparent.
        unsafe { &*bindings::get_current().cast() }
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::task_struct {
        self.0.get()
    }

    /// Tells it from every other live thread.
    pub(crate) fn address(&self) -> usize {
        self.as_ptr().addr()
    }

    pub(super) fn wake(&self) {
        // SAFETY: The task is alive.
        unsafe { bindings::wake_up_process(self.as_ptr()) };
    }

    fn mm(&self) -> *mut bindings::mm_struct {
        // SAFETY: The task is alive, and only it changes its `mm`, which it does not do in here.
        unsafe { (*self.as_ptr()).mm }
    }
}

/// The credentials that a thread had at some moment.
#[derive(Clone)]
pub(crate) struct Identity(pub(super) ARef<Credential>);

impl Identity {
    pub(crate) fn current() -> Self {
        // SAFETY: A task keeps its credentials until it changes them itself.
        Self(unsafe { Credential::from_ptr(c::kevent_current_cred()) }.into())
    }

    /// The real uid, in the initial namespace.
    pub(crate) fn uid(&self) -> u32 {
        // SAFETY: `self` owns a reference, and credentials in use do not change.
        unsafe { (*self.0.as_ptr()).uid.val }
    }

    /// Whether the caller has the same ids, groups, capabilities and label.
    pub(crate) fn is_current(&self) -> bool {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_cred_is_current(self.0.as_ptr()) }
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

    pub(crate) fn is_of(&self, task: &Task) -> bool {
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
pub(super) fn prepare_sleep() {
    // SAFETY: No precondition.
    unsafe { c::kevent_prepare_sleep() }
}

/// Sleeps until woken or signalled, or returns true at `deadline` on `CLOCK_MONOTONIC`.
#[inline]
pub(super) fn sleep(deadline: Option<&i64>) -> bool {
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

/// Whether the caller is a program's thread, or works for one as io_uring's do.
pub(super) fn is_user() -> bool {
    // SAFETY: The current task's flags are its own to read.
    unsafe { (*Task::current().as_ptr()).flags & bindings::PF_KTHREAD == 0 }
}
