// SPDX-License-Identifier: MIT OR Apache-2.0
//! The functions that this library hides: libc's, or another preloaded library's.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::{mem, ptr};

use libc::{fd_set, nfds_t, pollfd, sigset_t, timespec, timeval};
use syscalls::Errno;

use crate::kernel;

/// The symbol called `name`, which ends in a NUL.
fn find(cache: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    if cache.load(Relaxed).is_null() {
        // SAFETY: the macro below passes C strings alone.
        let found = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()) };
        cache.store(found, Relaxed);
    }
    cache.load(Relaxed)
}

macro_rules! hidden {
    ($(fn $name:ident($($argument:ident: $type:ty),*);)*) => {
        struct Cache {
            $($name: AtomicPtr<c_void>,)*
        }

        static CACHE: Cache = Cache {
            $($name: AtomicPtr::new(ptr::null_mut()),)*
        };

        pub fn find_all() {
            $(find(&CACHE.$name, concat!(stringify!($name), "\0"));)*
        }

        $(
            /// # Safety
            ///
            /// As for libc's function.
            pub unsafe fn $name($($argument: $type),*) -> c_int {
                type Function = Option<unsafe extern "C-unwind" fn($($type),*) -> c_int>;

                let symbol = find(&CACHE.$name, concat!(stringify!($name), "\0"));
                // SAFETY: the symbol is null or has libc's signature, and the
                // caller vouches for the arguments.
                unsafe {
                    match mem::transmute::<*mut c_void, Function>(symbol) {
                        Some(function) => function($($argument),*),
                        None => kernel::to_c(Err(Errno::ENOSYS)) as c_int,
                    }
                }
            }
        )*
    };
}

hidden! {
    fn poll(fds: *mut pollfd, count: nfds_t, millis: c_int);
    fn ppoll(fds: *mut pollfd, count: nfds_t, timeout: *const timespec, mask: *const sigset_t);
    fn select(
        count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set,
        timeout: *mut timeval
    );
    fn pselect(
        count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set,
        timeout: *const timespec, mask: *const sigset_t
    );
}
