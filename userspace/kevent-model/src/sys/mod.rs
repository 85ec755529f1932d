// SPDX-License-Identifier: MIT OR Apache-2.0
//! The module's `sys`: its own files where they need only locks, lists and wait queues, and
//! stand-ins for the rest.

real! {
    "../../../../kevent/sys/array.rs" pub(crate) mod array;
    "../../../../kevent/sys/cell.rs" pub(crate) mod cell;
    "../../../../kevent/sys/defer.rs" pub(crate) mod defer;
    "../../../../kevent/sys/list.rs" mod list;
    "../../../../kevent/sys/lock.rs" pub(crate) mod lock;
    "../../../../kevent/sys/registry/mod.rs" pub(crate) mod registry;
    "../../../../kevent/sys/roster.rs" pub(crate) mod roster;
    "../../../../kevent/sys/wait.rs" pub(crate) mod wait;
}

pub(crate) mod anchor;
pub(crate) mod c;
pub(crate) mod clock;
pub(crate) mod fasync;
pub(crate) mod file;
pub(crate) mod global;
pub(crate) mod pid;
pub(crate) mod socket;
pub(crate) mod task;

pub(crate) use kernel::error::code as errno;
use kernel::prelude::*;

fn to_result(status: c_int) -> Result {
    (status == 0).then_some(()).ok_or(EINTR)
}

pub(crate) mod param {
    pub(crate) fn max_user_watches() -> u32 {
        u32::MAX
    }
}

pub(crate) mod fops {
    pub(crate) trait Pollable: 'static {
        fn pollers(&self) -> &super::wait::Pollers;
        fn poll(&self) -> u32;
        fn release(&self);
    }
}

pub(crate) mod user {
    /// # Safety
    ///
    /// Any bytes are a valid value.
    pub(crate) unsafe trait Plain: Sized {
        fn zeroed() -> Self {
            // SAFETY: The implementer's promise.
            unsafe { core::mem::zeroed() }
        }
    }
}
