// SPDX-License-Identifier: MIT OR Apache-2.0
//! Counts system calls from outside, with ptrace, which every kernel has.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, process, ptr};

use anyhow::{Context, Result};
use libc::pid_t;
use memmap2::{MmapOptions, MmapRaw};

use crate::os::check;
use crate::workload::Workload;

const ROUNDS: usize = 4;
/// A round of this many operations is slow to trace, and hides a call too many.
const LONG_ROUND: usize = 10_000;

/// The calls of all threads of the process that does the work.
pub fn per_operation(workload: &mut dyn Workload) -> Result<f64> {
    let tracer = Tracer::attach(workload.server().unwrap_or_else(process::id))?;
    // Attaching interrupts sleepers, who then make a call too many.
    let (start, first) = (tracer.calls(), workload.round()?);
    let before = tracer.calls();
    if first >= LONG_ROUND {
        return Ok((before - start) as f64 / first as f64);
    }
    let operations = (0..ROUNDS)
        .map(|_| workload.round())
        .sum::<Result<usize>>()?;
    Ok((tracer.calls() - before) as f64 / operations as f64)
}

/// A child process that counts into memory shared with it.
struct Tracer {
    pid: pid_t,
    counter: MmapRaw,
}

impl Tracer {
    fn attach(process: u32) -> Result<Self> {
        let mut threads = Vec::new();
        for entry in fs::read_dir(format!("/proc/{process}/task"))? {
            threads.push(entry?.file_name().to_string_lossy().parse()?);
        }
        // A shared mapping of this is zeroed memory that a child shares.
        let file = fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/zero")?;
        let counter = MmapOptions::new().len(8).map_raw(&file)?;
        let (mut attached, report) = UnixStream::pair()?;
        // SAFETY: the child makes nothing but system calls, and never returns.
        let pid = check(unsafe { libc::fork() })? as pid_t;
        let tracer = Self { pid, counter };
        if pid == 0 {
            let _ = tracer.trace(&threads, report.as_raw_fd());
            // SAFETY: ending the child is always sound.
            unsafe { libc::_exit(1) }
        }
        drop(report);
        attached
            .read_exact(&mut [0])
            .context("ptrace was refused; counting system calls may need root")?;
        Ok(tracer)
    }

    fn counter(&self) -> &AtomicU64 {
        // SAFETY: the mapping is aligned, lives as long as `self`, and is used only so.
        unsafe { AtomicU64::from_ptr(self.counter.as_mut_ptr().cast()) }
    }

    fn calls(&self) -> u64 {
        self.counter().load(Ordering::SeqCst)
    }

    fn trace(&self, threads: &[pid_t], report: RawFd) -> io::Result<()> {
        let ptrace = |request, thread: pid_t, address: usize, data: usize| {
            // SAFETY: the one request with a pointer gets a byte, and is told so.
            check(unsafe { libc::ptrace(request, thread, address, data) })
        };
        for &thread in threads {
            ptrace(
                libc::PTRACE_SEIZE,
                thread,
                0,
                libc::PTRACE_O_TRACESYSGOOD as _,
            )?;
            ptrace(libc::PTRACE_INTERRUPT, thread, 0, 0)?;
        }
        // SAFETY: the string has a byte to read.
        check(unsafe { libc::write(report, c"".as_ptr().cast(), 1) })?;
        loop {
            let mut status = 0;
            // SAFETY: `status` is writable.
            let thread = check(unsafe { libc::waitpid(-1, &mut status, libc::__WALL) })? as pid_t;
            if !libc::WIFSTOPPED(status) {
                continue;
            }
            let mut signal = 0;
            if libc::WSTOPSIG(status) == libc::SIGTRAP | 0x80 {
                let mut kind = 0u8;
                ptrace(
                    libc::PTRACE_GET_SYSCALL_INFO,
                    thread,
                    1,
                    &raw mut kind as usize,
                )?;
                if kind == libc::PTRACE_SYSCALL_INFO_ENTRY {
                    self.counter().fetch_add(1, Ordering::SeqCst);
                }
            } else if status >> 16 == 0 {
                signal = libc::WSTOPSIG(status) as usize;
            }
            ptrace(libc::PTRACE_SYSCALL, thread, 0, signal)?;
        }
    }
}

impl Drop for Tracer {
    /// The tracer's death lets the threads go.
    fn drop(&mut self) {
        // SAFETY: the pid is our child's until it is reaped here.
        unsafe {
            libc::kill(self.pid, libc::SIGKILL);
            libc::waitpid(self.pid, ptr::null_mut(), 0);
        }
    }
}
