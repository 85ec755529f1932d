// SPDX-License-Identifier: MIT OR Apache-2.0
//! Hands a program what this command was started with.
//!
//! Before `main`, Rust's runtime ignores `SIGPIPE` and opens the standard
//! descriptors that are closed. `std::process::Command` then resets the signal
//! and sorts the environment. All else survives an `exec` by itself.

use std::ffi::{CString, OsString};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, ptr};

use libc::{SIG_DFL, SIG_IGN, SIGPIPE};

static WAS_IGNORED: AtomicBool = AtomicBool::new(false);
static WAS_PENDING: AtomicBool = AtomicBool::new(false);

#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_THE_RUNTIME: extern "C" fn() = record;

extern "C" fn record() {
    let mut pending = MaybeUninit::zeroed();
    // SAFETY: the set is writable and initialised, and no handler is installed.
    unsafe {
        libc::sigpending(pending.as_mut_ptr());
        WAS_PENDING.store(libc::sigismember(pending.as_ptr(), SIGPIPE) == 1, Relaxed);
        WAS_IGNORED.store(libc::signal(SIGPIPE, SIG_IGN) == SIG_IGN, Relaxed);
    }
    for fd in libc::STDIN_FILENO..=libc::STDERR_FILENO {
        // The runtime accepts this stand-in, and `exec` closes it.
        // SAFETY: `F_GETFD` takes no argument, and the path is a C string.
        unsafe {
            if libc::fcntl(fd, libc::F_GETFD) < 0 {
                libc::open(c"/dev/null".as_ptr(), libc::O_RDWR | libc::O_CLOEXEC);
            }
        }
    }
}

/// Becomes the program, or returns why not.
pub fn exec(command: &[OsString]) -> io::Error {
    let words = command.iter().map(|word| CString::new(word.as_bytes()));
    let words = words.collect::<Result<Vec<_>, _>>().unwrap_or_default();
    let Some(name) = words.first() else {
        return io::ErrorKind::InvalidInput.into();
    };
    let pointers = words.iter().map(|word| word.as_ptr());
    let arguments: Vec<_> = pointers.chain([ptr::null()]).collect();
    // SAFETY: no handler is installed, and `arguments` is C strings up to a null.
    unsafe {
        // This drops a blocked signal that a warning of ours raised.
        libc::signal(SIGPIPE, SIG_IGN);
        if !WAS_IGNORED.load(Relaxed) {
            libc::signal(SIGPIPE, SIG_DFL);
        }
        if WAS_PENDING.load(Relaxed) {
            libc::kill(libc::getpid(), SIGPIPE);
        }
        libc::execvp(name.as_ptr(), arguments.as_ptr());
        let error = io::Error::last_os_error();
        libc::signal(SIGPIPE, SIG_IGN);
        error
    }
}
