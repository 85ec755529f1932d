// SPDX-License-Identifier: GPL-2.0

//! Process and thread ids that are safe from reuse.

use super::{
    c,
    task::Task,
    wait::{Head, Waitable},
};
use core::ptr::NonNull;
use kernel::{bindings, error::to_result, prelude::*};

/// # Invariants
///
/// Owns a reference to a `struct pid`.
pub(crate) struct Pid(NonNull<bindings::pid>);

// SAFETY: Any thread may put the reference.
unsafe impl Send for Pid {}
// SAFETY: The shared methods read under RCU.
unsafe impl Sync for Pid {}

/// Which of a task's ids is meant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Thread,
    Process,
}

/// How a process stands.
pub(crate) enum Life {
    Running,
    /// With this wait status.
    Exited(u32),
    Reaped,
}

impl Pid {
    /// Looks a number up in the caller's namespace.
    pub(crate) fn find(number: i32) -> Result<Self> {
        // SAFETY: Any number may be looked up, and the result is a new reference or null.
        let pid = unsafe { bindings::find_get_pid(number) };
        NonNull::new(pid).map(Self).ok_or(ESRCH)
    }

    pub(crate) fn current(scope: Scope) -> Self {
        // SAFETY: A task that makes calls has both ids, and holds references to them.
        Self(unsafe { NonNull::new_unchecked(c::kevent_pid_get(raw(Task::current(), scope))) })
    }

    #[inline]
    pub(crate) fn is_of(&self, task: &Task, scope: Scope) -> bool {
        raw(task, scope) == self.0.as_ptr()
    }

    /// Tells this id from every other that has a reference.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ptr() as usize
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::pid {
        self.0.as_ptr()
    }

    /// Its number in the caller's namespace, or 0.
    pub(crate) fn number_here(&self) -> u32 {
        // SAFETY: `self` owns a reference.
        unsafe { bindings::pid_vnr(self.0.as_ptr()) as u32 }
    }

    /// The process of this thread, unless it has exited, and whether the thread itself lives.
    pub(crate) fn process(&self) -> Result<(Self, bool)> {
        let mut lives = false;
        // SAFETY: `self` owns a reference, and the result is a new one or null.
        let process = unsafe { c::kevent_pid_process(self.0.as_ptr(), &mut lives) };
        Ok((NonNull::new(process).map(Self).ok_or(ESRCH)?, lives))
    }

    pub(crate) fn is_process(&self) -> bool {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_pid_is_process(self.0.as_ptr()) }
    }

    pub(crate) fn is_child(&self) -> bool {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_pid_is_child(self.0.as_ptr()) }
    }

    /// The whole permission check of `kill`.
    pub(crate) fn may_signal(&self) -> Result {
        // SAFETY: `self` owns a reference. Signal 0 is checked but not sent.
        to_result(unsafe { bindings::kill_pid(self.0.as_ptr(), 0, 0) })
    }

    pub(crate) fn life(&self) -> Life {
        let mut status = -1;
        // SAFETY: `self` owns a reference.
        if !unsafe { c::kevent_pid_exited(self.0.as_ptr(), &mut status) } {
            return Life::Running;
        }
        u32::try_from(status).map_or(Life::Reaped, Life::Exited)
    }
}

/// Woken at exit and at reaping.
impl Waitable for Pid {
    fn wait_queue(&self) -> Head<'_> {
        // SAFETY: `self` owns a reference to the `struct pid`, which the wait queue is part of.
        unsafe { Head::new(c::kevent_pid_wait(self.0.as_ptr())) }
    }
}

#[inline]
fn raw(task: &Task, scope: Scope) -> *mut bindings::pid {
    // SAFETY: The task is alive.
    unsafe { c::kevent_task_pid(task.as_ptr(), scope == Scope::Process) }
}

impl Clone for Pid {
    fn clone(&self) -> Self {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_pid_get(self.0.as_ptr()) };
        Self(self.0)
    }
}

impl Drop for Pid {
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { bindings::put_pid(self.0.as_ptr()) }
    }
}
