// SPDX-License-Identifier: MIT OR Apache-2.0
//! libc's `syscall`, through which programs reach epoll when their libc is too
//! old to wrap a call, and io_uring and Landlock always.

use std::ffi::{c_int, c_long};

use syscalls::Errno;

use crate::epoll::{self, Timeout, Wait};
use crate::kernel::{self, Cancel, Result};
use crate::{close, confine, exec, memory, spare};

/// Whether `io_uring_setup` is asked for the ring through which libuv batches
/// its `epoll_ctl` calls. Those would not reach a queue; without the ring, libuv
/// makes them one by one.
///
/// # Safety
///
/// `params` must not be unmapped during the call.
unsafe fn is_libuv_ring(entries: u32, params: *const u32) -> bool {
    const ENTRIES: u32 = 256;
    const SETUP_NO_SQARRAY: u32 = 1 << 16;

    let flags = params.wrapping_add(2);
    entries == ENTRIES
        && epoll::is_in_use()
        && memory::readable(flags, 1)
        // SAFETY: it is readable, and stays so by the caller's promise.
        && unsafe { flags.read_unaligned() } & !SETUP_NO_SQARRAY == 0
}

/// # Safety
///
/// The arguments must suit the call.
unsafe fn dispatch(number: c_long, arguments: [usize; 6]) -> Result {
    let [a, b, c, d, e, f] = arguments;
    let wait = |timeout, mask: usize| Wait {
        epoll: a as c_int,
        events: b as _,
        max_events: c as c_int,
        timeout,
        mask: mask as _,
        mask_size: f,
    };
    // SAFETY: the caller's promise.
    let pass_on = || unsafe { kernel::call(number as usize, arguments) };
    let replace = || {
        spare::vacate(b as c_int);
        pass_on()
    };
    // SAFETY: each function gets the arguments of the call that it stands for.
    unsafe {
        match number {
            #[cfg(target_arch = "x86_64")]
            libc::SYS_epoll_create => epoll::create(a as c_int),
            libc::SYS_epoll_create1 => epoll::create1(a as c_int),
            libc::SYS_epoll_ctl => epoll::ctl(a as c_int, b as c_int, c as c_int, d as _),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_epoll_wait => wait(Timeout::Millis(d as c_int), 0).run(Cancel::Never),
            libc::SYS_epoll_pwait => wait(Timeout::Millis(d as c_int), e).run(Cancel::Never),
            libc::SYS_epoll_pwait2 => wait(Timeout::Precise(d as _), e).run(Cancel::Never),
            libc::SYS_io_uring_setup if is_libuv_ring(a as u32, b as _) => Err(Errno::ENOSYS),
            libc::SYS_close if close::is_spared(a as c_int) => Ok(0),
            libc::SYS_close_range => {
                close::around_spare(a as _, b as _, c as _).unwrap_or_else(pass_on)
            }
            #[cfg(target_arch = "x86_64")]
            libc::SYS_dup2 => replace(),
            libc::SYS_dup3 => replace(),
            libc::SYS_execve => exec::start(c as _, pass_on),
            libc::SYS_execveat => exec::start(d as _, pass_on),
            _ if confine::is_confining(number) => confine::guard(pass_on),
            _ => pass_on(),
        }
    }
}

/// In C this is variadic. Linux passes variadic integers just like named ones,
/// and libc's own version also takes six, however many were given.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn syscall(
    number: c_long,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> c_long {
    // SAFETY: libc's function asks the same of its caller.
    kernel::to_c(unsafe { dispatch(number, [a, b, c, d, e, f]) })
}
