// SPDX-License-Identifier: GPL-2.0

//! Not a part of the module. Kbuild compiles this once for each probe, and sets `kernel_has` to
//! the names of those that compile.

#![no_std]

#[cfg(probe = "all_error_codes")]
use kernel::error::code::ELOOP;

#[cfg(probe = "hrtimer_restart_type")]
const _: kernel::bindings::hrtimer_restart = kernel::bindings::hrtimer_restart::HRTIMER_NORESTART;

#[cfg(probe = "module_of_type")]
use kernel::module::this_module;

#[cfg(probe = "raw_init")]
use pin_init::raw_init;
