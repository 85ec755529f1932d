// SPDX-License-Identifier: MIT OR Apache-2.0
//! `libkevent_preload.so`: epoll, and on request `poll` and `select`, on top of
//! `/dev/kevent`. `Documentation/preload.rst` is its manual.
//!
//! The functions here stand in for libc's, so they keep libc's promises:
//!
//! * They can be called from a signal handler, after `fork`, and before any
//!   constructor has run. They take no lock and do not allocate.
//! * They change `errno` only when they fail.
//! * Cancellation or a `longjmp` may leave them while they sleep, so no frame
//!   holds a value with a destructor.
//!
//! A call with a wrong argument goes to the kernel's own implementation, which
//! knows best which errno comes first.

mod close;
mod confine;
mod device;
mod epoll;
mod exec;
mod kernel;
mod memory;
mod next;
mod notice;
mod options;
mod poll;
mod scan;
mod select;
mod spare;
mod syscall;
mod timeout;

/// Settles what could not be done safely in a signal handler, or after the
/// program has cleared its environment.
extern "C" fn prepare() {
    options::POLL.is_set();
    options::FALLBACK.is_set();
    close::hidden::find_all();
    confine::hidden::find_all();
    exec::hidden::find_all();
    poll::hidden::find_all();
    select::hidden::find_all();
    exec::find_own_path();
    spare::adopt();
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = prepare;
