// SPDX-License-Identifier: GPL-2.0

//! What differs between series of the kernel. `probes.rs` finds out which one has what.

use kernel::{bindings, prelude::*};

/// Every error code that the module gives.
pub(crate) mod errno {
    #[allow(unused_imports, reason = "the prelude has them too")]
    pub(crate) use kernel::error::code::*;

    #[cfg(not(kernel_has = "all_error_codes"))]
    macro_rules! codes {
        ($($name:ident)*) => {$(
            #[allow(dead_code)]
            // SAFETY: An `Error` is as large as its one field, which is a negative errno.
            pub(crate) const $name: kernel::error::Error = unsafe {
                core::mem::transmute::<i32, kernel::error::Error>(-(kernel::bindings::$name as i32))
            };
        )*};
    }

    #[cfg(not(kernel_has = "all_error_codes"))]
    codes!(
        EALREADY EBADMSG ECANCELED ECONNABORTED ECONNREFUSED ECONNRESET EDEADLK EDQUOT EINPROGRESS
        ELOOP ENAMETOOLONG ENOBUFS ENODATA ENOSYS ENOTCONN ENOTSOCK EOPNOTSUPP EPROTO ESHUTDOWN
        ESTALE ETIME
    );
}

/// The `kernel` crate's constant is that of `VM_MAYEXEC` in Linux 7.2.
pub(crate) const VM_MAYSHARE: bindings::vm_flags_t = 1 << bindings::VMA_MAYSHARE_BIT;

#[cfg(kernel_has = "module_of_type")]
pub(super) const THIS_MODULE: *mut bindings::module =
    kernel::module::this_module::<crate::LocalModule>().as_ptr();
#[cfg(not(kernel_has = "module_of_type"))]
pub(super) const THIS_MODULE: *mut bindings::module = crate::THIS_MODULE.as_ptr();

#[cfg(kernel_has = "hrtimer_restart_type")]
pub(super) const NO_RESTART: bindings::hrtimer_restart =
    bindings::hrtimer_restart::HRTIMER_NORESTART;
#[cfg(not(kernel_has = "hrtimer_restart_type"))]
pub(super) const NO_RESTART: bindings::hrtimer_restart =
    bindings::hrtimer_restart_HRTIMER_NORESTART;

/// # Safety
///
/// `slot` is valid for writes and aligned, and what is put there stays until it is dropped.
pub(super) unsafe fn init_in_place<T>(slot: *mut T, init: impl PinInit<T>) {
    #[cfg(kernel_has = "raw_init")]
    // SAFETY: The caller's promise.
    let () = unsafe { pin_init::raw_init(slot, init) };
    #[cfg(not(kernel_has = "raw_init"))]
    // SAFETY: The caller's promise.
    let Ok(()) = unsafe { init.__pinned_init(slot) };
}
