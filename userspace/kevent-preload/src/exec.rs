// SPDX-License-Identifier: MIT OR Apache-2.0
//! The calls that start a program. The spare goes to one that will load this
//! library and needs it, and to no other: it is a right to the device.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use crate::kernel::{self, fcntl};
use crate::notice::Notice;
use crate::{confine, memory, next, spare};

/// Pointers to C strings, up to a null one.
pub type Strings = *const *const c_char;

unsafe extern "C" {
    static mut environ: Strings;
}

/// This library's path, as the loader keeps it.
static PATH: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());

pub fn find_own_path() {
    let mut info = MaybeUninit::uninit();
    // SAFETY: `info` is writable, and a call that succeeds fills it in.
    unsafe {
        if libc::dladdr((&raw const PATH).cast(), info.as_mut_ptr()) != 0 {
            PATH.store(info.assume_init().dli_fname.cast_mut(), Relaxed);
        }
    }
}

fn file_name(path: &[u8]) -> Option<&[u8]> {
    path.rsplit(|&byte| byte == b'/').next()
}

/// This library's path, if the `LD_PRELOAD` of an environment has a file of its name.
///
/// # Safety
///
/// If `environment` can be read, it must be what its type says.
unsafe fn preloaded_by(environment: Strings) -> Option<&'static CStr> {
    let path = PATH.load(Relaxed);
    if path.is_null() || !memory::readable(environment, 1) {
        return None;
    }
    // SAFETY: the loader keeps the string for as long as this code is mapped.
    let path = unsafe { CStr::from_ptr(path) };
    (0..)
        // SAFETY: the caller's promise; `take_while` stops at the array's end.
        .map(|index| unsafe { environment.add(index).read_unaligned() })
        .take_while(|variable| !variable.is_null())
        // SAFETY: the caller's promise.
        .map(|variable| unsafe { CStr::from_ptr(variable) }.to_bytes())
        .filter_map(|variable| variable.strip_prefix(b"LD_PRELOAD="))
        .flat_map(|list| list.split(|byte| b" :".contains(byte)))
        .any(|entry| file_name(entry) == file_name(path.to_bytes()))
        .then_some(path)
}

/// The spare, if the next program is to have it.
///
/// # Safety
///
/// As for [`preloaded_by`].
unsafe fn bequest(environment: Strings) -> Option<c_int> {
    static NOTICE: Notice = Notice::new();

    if !confine::was_tried() {
        spare::known(|_| true)?;
    }
    // SAFETY: the caller's promise.
    let library = unsafe { preloaded_by(environment) }?;
    if let Err(errno) = kernel::access(library, libc::R_OK) {
        NOTICE.print(
            "warning: the next program cannot read the preload library",
            errno,
            "it will use epoll and not kevent",
        );
        return None;
    }
    if spare::is_needless() {
        return None;
    }
    spare::find()
}

/// Makes a call that starts a program with `environment`.
///
/// # Safety
///
/// As for [`preloaded_by`].
pub unsafe fn start<T>(environment: Strings, call: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    let Some(spare) = (unsafe { bequest(environment) }) else {
        return call();
    };
    let _ = fcntl(spare, libc::F_SETFD, 0);
    let result = call();
    let _ = fcntl(spare, libc::F_SETFD, libc::FD_CLOEXEC);
    result
}

macro_rules! starters {
    ($(fn $name:ident($($argument:ident: $type:ty),*) with $environment:ident;)*) => {
        next::hidden! { $(fn $name($($argument: $type),*) -> c_int;)* }

        $(
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> c_int {
                // SAFETY: the arguments are the caller's, and libc's function
                // asks as much of the environment.
                unsafe { start($environment, || hidden::$name($($argument),*)) }
            }
        )*
    };
}

starters! {
    fn execv(path: *const c_char, arguments: Strings) with environ;
    fn execvp(name: *const c_char, arguments: Strings) with environ;
    fn execve(path: *const c_char, arguments: Strings, given: Strings) with given;
    fn execvpe(name: *const c_char, arguments: Strings, given: Strings) with given;
    fn fexecve(fd: c_int, arguments: Strings, given: Strings) with given;
    fn execveat(
        fd: c_int, path: *const c_char, arguments: Strings, given: Strings, flags: c_int
    ) with given;
    fn posix_spawn(
        pid: *mut libc::pid_t, path: *const c_char, actions: *const c_void,
        attributes: *const c_void, arguments: Strings, given: Strings
    ) with given;
    fn posix_spawnp(
        pid: *mut libc::pid_t, name: *const c_char, actions: *const c_void,
        attributes: *const c_void, arguments: Strings, given: Strings
    ) with given;
}
