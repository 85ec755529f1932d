// SPDX-License-Identifier: GPL-2.0

//! The right to see what a process does.
//!
//! `/proc` can be mounted to hide all but the processes that a user may inspect, so that is the
//! test. A process can change hands while it is watched, so the test is made at each event.

use super::{
    c,
    pid::{Pid, Scope},
    task::{Identity, Task},
};
use core::mem::MaybeUninit;

/// Somebody who began to watch a process, as they were then.
#[derive(Clone)]
pub(crate) struct Witness {
    identity: Identity,
    /// A process that still has this count runs the same program, as does a child born with it.
    execs: u64,
    is_itself: bool,
    pub(crate) is_parent: bool,
    /// The security modules had no objection, as far as `kill` and `capable` can tell.
    may_signal: bool,
    may_trace: bool,
}

impl Witness {
    pub(crate) fn caller(process: &Pid) -> Self {
        let is_itself = process.is_of(Task::current(), Scope::Process);
        // SAFETY: Neither has a precondition.
        let (execs, vetoed) = unsafe { (c::kevent_current_execs(), c::kevent_tracing_is_vetoed()) };
        Self {
            identity: Identity::current(),
            execs,
            is_itself,
            is_parent: process.is_child(),
            may_signal: is_itself || process.may_signal().is_ok(),
            may_trace: !vetoed,
        }
    }

    /// Works in any context.
    pub(crate) fn may_inspect(&self, process: &Pid) -> bool {
        let mut found = MaybeUninit::uninit();
        // SAFETY: Both own references, and a call that returns true has filled in every field.
        let it = unsafe {
            let ours = self.identity.0.as_ptr();
            if !c::kevent_pid_compare(process.as_ptr(), ours, found.as_mut_ptr()) {
                return false;
            }
            found.assume_init()
        };
        let same_program = it.execs == self.execs;
        let is_own = self.may_signal && it.same_ids && it.no_more_able;
        // A daemon that has given up root is not dumpable, yet has no secrets from itself.
        let is_offshoot = self.is_parent && is_own && it.parent_execs == self.execs;
        if same_program && (self.is_itself || is_offshoot) {
            return true;
        }
        it.open && (is_own || (it.in_reach && self.may_trace))
    }
}
