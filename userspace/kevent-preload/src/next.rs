// SPDX-License-Identifier: MIT OR Apache-2.0
//! The functions that this library hides: libc's, or another preloaded library's.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use syscalls::Errno;

use crate::kernel;

/// The symbol called `name`.
///
/// # Safety
///
/// `name` must end in a NUL.
#[inline]
pub unsafe fn find(cache: &AtomicPtr<c_void>, name: &str) -> *mut c_void {
    if cache.load(Relaxed).is_null() {
        // SAFETY: the caller's promise.
        let found = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()) };
        cache.store(found, Relaxed);
    }
    cache.load(Relaxed)
}

/// The result of a function that libc is too old to have.
pub trait Missing {
    fn missing() -> Self;
}

impl Missing for c_int {
    fn missing() -> Self {
        kernel::to_c(Err(Errno::ENOSYS)) as c_int
    }
}

impl Missing for () {
    fn missing() {}
}

/// Declares a module `hidden` with these functions, and `find_all` to look them up early.
macro_rules! hidden {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        pub mod hidden {
            use std::ffi::c_void;
            use std::sync::atomic::AtomicPtr;

            use super::*;

            struct Cache {
                $($name: AtomicPtr<c_void>,)*
            }

            static CACHE: Cache = Cache {
                $($name: AtomicPtr::new(std::ptr::null_mut()),)*
            };

            pub fn find_all() {
                // SAFETY: each name ends in a NUL.
                unsafe { $($crate::next::find(&CACHE.$name, concat!(stringify!($name), "\0"));)* }
            }

            $(
                /// # Safety
                ///
                /// As for libc's function.
                pub unsafe fn $name($($argument: $type),*) -> $result {
                    type Function = Option<unsafe extern "C-unwind" fn($($type),*) -> $result>;

                    let name = concat!(stringify!($name), "\0");
                    // SAFETY: the name ends in a NUL, the symbol is null or has
                    // libc's signature, and the caller vouches for the arguments.
                    unsafe {
                        let symbol = $crate::next::find(&CACHE.$name, name);
                        match std::mem::transmute::<*mut c_void, Function>(symbol) {
                            Some(function) => function($($argument),*),
                            None => $crate::next::Missing::missing(),
                        }
                    }
                }
            )*
        }
    };
}

pub(crate) use hidden;
