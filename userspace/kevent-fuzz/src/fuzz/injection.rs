// SPDX-License-Identifier: MIT OR Apache-2.0
//! Makes one allocation or user copy of a call fail.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::os;

/// The `fail-nth` file of the thread that opened it.
pub struct Injector(File);

impl Injector {
    pub fn open() -> io::Result<Self> {
        File::create("/proc/thread-self/fail-nth").map(Self)
    }

    /// No signal handler may run meanwhile, because a fault in the copying of
    /// its frame kills the process. So nothing interrupts `call`, which must
    /// neither sleep for long nor unblock a signal.
    pub fn failing<T>(&self, nth: usize, call: impl FnOnce() -> T) -> T {
        os::block(&[libc::SIGALRM]);
        let _ = self.0.write_at(nth.to_string().as_bytes(), 0);
        let result = call();
        // If this is the copy that fails, that uses the fault up just as well.
        let _ = self.0.write_at(b"0", 0);
        os::unblock(&[libc::SIGALRM]);
        result
    }
}
