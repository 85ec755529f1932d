// SPDX-License-Identifier: GPL-2.0

//! Safe types for what the `kernel` crate lacks. Nothing here knows about queues or watches.

mod agenda;
pub(crate) mod alarm;
pub(crate) mod anchor;
pub(crate) mod array;
pub(crate) mod cell;
pub(crate) mod chore;
pub(crate) mod clock;
mod compat;
pub(crate) mod defer;
pub(crate) mod device;
pub(crate) mod fasync;
pub(crate) mod file;
pub(crate) mod fops;
pub(crate) mod fsnotify;
pub(crate) mod gauge;
pub(crate) mod global;
mod list;
pub(crate) mod lock;
pub(crate) mod path;
pub(crate) mod payer;
pub(crate) mod pid;
pub(crate) mod registry;
pub(crate) mod roster;
pub(crate) mod signal;
pub(crate) mod slot;
pub(crate) mod socket;
pub(crate) mod tap;
pub(crate) mod task;
mod tree;
pub(crate) mod user;
pub(crate) mod wait;
pub(crate) mod witness;

pub(crate) use compat::{errno, VM_MAYSHARE};

/// The ABI and the C glue, as bindgen sees them.
#[allow(
    clippy::all,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
pub(crate) mod c {
    use kernel::{bindings::*, ffi};

    include!(env!("KEVENT_BINDINGS"));
}

/// What the types here need for as long as the module is loaded.
pub(crate) struct Services {
    _groups: fsnotify::Groups,
    _probes: tap::Probes,
}

impl Services {
    /// # Safety
    ///
    /// Called once, and the result outlives every mark, tap and anchor that has a user.
    pub(crate) unsafe fn new() -> kernel::error::Result<Self> {
        // SAFETY: The caller's promise.
        let (_groups, _probes) = unsafe { (fsnotify::Groups::new()?, tap::Probes::new()) };
        Ok(Self { _groups, _probes })
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        // SAFETY: Neither has a precondition.
        unsafe {
            c::kevent_clock_exit();
            c::kevent_tripwires_exit();
        }
    }
}

/// `kernel::error::to_result`, which is a call even when all is well.
#[inline(always)]
fn to_result(status: kernel::ffi::c_int) -> kernel::error::Result {
    if status < 0 {
        return Err(kernel::error::Error::from_errno(status));
    }
    Ok(())
}

/// The module parameters, which root may change at any time.
pub(crate) mod param {
    use super::c;

    pub(crate) fn max_user_watches() -> u32 {
        // SAFETY: The variable is static and aligned, and sysfs replaces it with a single store.
        unsafe { (&raw const c::kevent_max_user_watches).read_volatile() }
    }

    /// At least one long name fits, and no value makes the log hard to allocate.
    pub(crate) fn name_log_bytes() -> u32 {
        // SAFETY: As in `max_user_watches`.
        unsafe { (&raw const c::kevent_name_log_bytes).read_volatile() }.clamp(268, 1 << 24)
    }

    pub(crate) fn journal_bytes() -> u32 {
        // SAFETY: As in `max_user_watches`.
        unsafe { (&raw const c::kevent_journal_bytes).read_volatile() }.clamp(4096, 1 << 30)
    }

    pub(crate) fn transfers() -> bool {
        // SAFETY: As in `max_user_watches`.
        unsafe { (&raw const c::kevent_transfers).read_volatile() }
    }
}
