// SPDX-License-Identifier: MIT OR Apache-2.0
//! KCOV's traces, and what they add up to.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use memmap2::{Advice, MmapRaw};

use crate::os;

const KCOV_INIT_TRACE: libc::Ioctl = libc::_IOR::<libc::c_ulong>(b'c' as u32, 1);
const KCOV_ENABLE: libc::Ioctl = libc::_IO(b'c' as u32, 100);
const KCOV_TRACE_PC: libc::c_ulong = 0;
const TRACE_WORDS: usize = 1 << 20;
const TABLE_SIZE: usize = 1 << 20;

/// The addresses of the instrumented blocks that one thread ran, in order.
pub struct Trace {
    file: File,
    /// A count, and then that many addresses.
    map: MmapRaw,
}

impl Trace {
    /// Needs root.
    pub fn open() -> Result<Self> {
        let file = (File::options().read(true).write(true))
            .open("/sys/kernel/debug/kcov")
            .context("cannot open KCOV, which needs root and the debug kernel")?;
        // SAFETY: this ioctl takes a number.
        os::check(unsafe { libc::ioctl(file.as_raw_fd(), KCOV_INIT_TRACE, TRACE_WORDS) })?;
        let map = memmap2::MmapOptions::new()
            .len(TRACE_WORDS * 8)
            .map_raw(&file)?;
        // Children need only the descriptor, and copying the page tables is slow.
        map.advise(Advice::DontFork)?;
        Ok(Self { file, map })
    }

    /// Records the calling thread until it ends.
    pub fn follow_this_thread(&self) -> io::Result<usize> {
        // SAFETY: this ioctl takes a number.
        os::check(unsafe { libc::ioctl(self.file.as_raw_fd(), KCOV_ENABLE, KCOV_TRACE_PC) })
    }

    /// Empties the trace. Only for the process that opened it.
    pub fn take(&self) -> impl Iterator<Item = u64> {
        // SAFETY: the mapping is page-aligned, this long and alive as long as
        // `self`, and we access it through atomics alone.
        let words: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), TRACE_WORDS) };
        let count = words[0].swap(0, Relaxed) as usize;
        words[1..].iter().take(count).map(|word| word.load(Relaxed))
    }
}

/// All that was reached so far.
pub struct Coverage {
    /// The low half of each block's address, in the place that the address picks.
    blocks: Vec<u32>,
    /// Hashed pairs of a block and its successor.
    edges: Vec<bool>,
}

impl Coverage {
    pub fn new() -> Self {
        Self {
            blocks: vec![0; TABLE_SIZE],
            edges: vec![false; TABLE_SIZE],
        }
    }

    /// Blocks are at least a call instruction apart, so 4 MB of code never collide.
    fn place(address: u64) -> usize {
        (address >> 2) as usize % TABLE_SIZE
    }

    /// Adds a trace and returns how many of its edges are new.
    pub fn add(&mut self, trace: impl Iterator<Item = u64>) -> usize {
        let (mut previous, mut new) = (0, 0);
        for address in trace {
            let place = Self::place(address);
            self.blocks[place] = address as u32;
            let seen = std::mem::replace(&mut self.edges[place ^ previous], true);
            new += usize::from(!seen);
            previous = place.wrapping_mul(0x9e37_79b1) % TABLE_SIZE;
        }
        new
    }

    pub fn has(&self, address: u64) -> bool {
        self.blocks[Self::place(address)] == address as u32
    }
}
