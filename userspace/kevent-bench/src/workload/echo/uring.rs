// SPDX-License-Identifier: MIT OR Apache-2.0
//! Multishot receives into a ring of provided buffers, on registered files, and
//! sends that make no completion unless they fail.

use std::net::TcpStream;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, ensure};
use io_uring::cqueue;
use io_uring::opcode::{RecvMulti, Send};
use io_uring::squeue::Flags;
use io_uring::types::{BufRingEntry, Fixed};
use memmap2::{MmapOptions, MmapRaw};

use super::{BATCH, BUFFER, CONNECTIONS, Server};
use crate::api::Uring;

const GROUP: u16 = 0;
const BUFFERS: usize = 2 * CONNECTIONS;

pub struct OnUring {
    uring: Uring,
    pool: Pool,
    /// The buffers of the sends that the next call submits.
    sending: Vec<u16>,
    _connections: Vec<TcpStream>,
}

struct Pool {
    entries: MmapRaw,
    buffers: MmapRaw,
    tail: u16,
}

impl Pool {
    fn new() -> Result<Self> {
        let map = |size| MmapOptions::new().len(BUFFERS * size).map_anon();
        let mut pool = Self {
            entries: map(size_of::<BufRingEntry>())?.into(),
            buffers: map(BUFFER)?.into(),
            tail: 0,
        };
        pool.provide(0..BUFFERS as u16);
        Ok(pool)
    }

    fn address(&self, id: u16) -> *mut u8 {
        self.buffers
            .as_mut_ptr()
            .wrapping_add(usize::from(id) * BUFFER)
    }

    fn provide(&mut self, ids: impl Iterator<Item = u16>) {
        let entries = self.entries.as_mut_ptr().cast::<BufRingEntry>();
        for id in ids {
            // SAFETY: the entry is inside the mapping. There is one for each
            // buffer, so the kernel is done with the one at the tail.
            let entry = unsafe { &mut *entries.add(usize::from(self.tail) % BUFFERS) };
            entry.set_addr(self.address(id) as u64);
            entry.set_len(BUFFER as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: `entries` starts the ring, which is filled in up to `tail`.
        unsafe { BufRingEntry::publish_tail(entries, self.tail) };
    }
}

impl Server for OnUring {
    fn new(connections: Vec<TcpStream>) -> Result<Self> {
        let (pool, mut uring) = (Pool::new()?, Uring::open()?);
        let fds = Vec::from_iter(connections.iter().map(AsRawFd::as_raw_fd));
        uring.register_files(&fds)?;
        let entries = pool.entries.as_ptr() as u64;
        let receive = |&fd: &i32| {
            let request = RecvMulti::new(Fixed(fd as u32), GROUP);
            request.build().user_data(fd as u64)
        };
        // SAFETY: the ring defers its work, so the kernel uses the pool only
        // inside `enter`, and the pool lives as long as that can be called.
        unsafe {
            let submitter = uring.ring.submitter();
            submitter.register_buf_ring_with_flags(entries, BUFFERS as u16, GROUP, 0)?;
            uring.push(fds.iter().map(receive))?;
        }
        uring.enter(0)?;
        Ok(Self {
            uring,
            pool,
            sending: Vec::with_capacity(BUFFERS),
            _connections: connections,
        })
    }

    fn turn(&mut self) -> Result<usize> {
        self.uring.enter(BATCH)?;
        self.pool.provide(self.sending.drain(..));
        let (_, mut requests, completions) = self.uring.ring.split();
        for done in completions {
            ensure!(
                done.result() > 0 && cqueue::more(done.flags()),
                "unexpected {done:?}"
            );
            let id = cqueue::buffer_select(done.flags()).context("data without a buffer")?;
            let file = Fixed(done.user_data() as u32);
            let reply = Send::new(file, self.pool.address(id), done.result() as u32)
                .flags(libc::MSG_DONTWAIT | libc::MSG_WAITALL);
            // SAFETY: a send that may not wait is over when `enter` returns, and
            // its buffer is not provided again before that.
            unsafe { requests.push(&reply.build().flags(Flags::SKIP_SUCCESS)) }?;
            self.sending.push(id);
        }
        Ok(self.sending.len())
    }
}
