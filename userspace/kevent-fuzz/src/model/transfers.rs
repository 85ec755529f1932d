// SPDX-License-Identifier: MIT OR Apache-2.0
//! RECV and SEND on a stream socket. Every byte must arrive once, in order.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use fastrand::Rng;
use kevent::sys::*;

use super::queue::Queue;
use super::{Afterwards, Source, Stirred, record};

const BUFFER: usize = 16;

pub struct Transfer {
    type_: u32,
    near: UnixStream,
    far: UnixStream,
    /// Lent to the kernel, and so never freed.
    buffer: &'static Cell<[u8; BUFFER]>,
    /// How much of it the watch has.
    len: usize,
    /// Bytes in the socket that no event has accounted for.
    in_flight: VecDeque<u8>,
}

impl Transfer {
    pub fn open(type_: u32) -> Result<Self> {
        let (near, far) = UnixStream::pair()?;
        far.set_nonblocking(true)?;
        Ok(Self {
            type_,
            near,
            far,
            buffer: Box::leak(Box::new(Cell::new(*b"0123456789abcdef"))),
            len: 0,
            in_flight: VecDeque::new(),
        })
    }
}

impl Source for Transfer {
    fn record(&mut self, rng: &mut Rng) -> Result<ukevent> {
        let address = self.buffer.as_ptr().expose_provenance();
        Ok(ukevent {
            ext: [address as u64, rng.u64(1..=BUFFER as u64)],
            ..record(self.type_, self.near.as_raw_fd() as u32, 0)
        })
    }

    fn configured(&mut self, watch: &ukevent) {
        self.len = watch.ext[1] as usize;
        if self.type_ == KEVENT_SEND && watch.req_flags & KEVENT_REQ_DISABLED == 0 {
            self.in_flight.extend(&self.buffer.get()[..self.len]);
        }
    }

    fn busy(&self) -> bool {
        self.type_ == KEVENT_SEND && !self.in_flight.is_empty()
    }

    fn stir(&mut self, _: &Queue, _: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        if self.type_ == KEVENT_SEND {
            return Ok(Stirred::Nothing);
        }
        let bytes: Vec<_> = (0..rng.usize(1..10)).map(|_| rng.u8(..)).collect();
        self.far.write_all(&bytes)?;
        self.in_flight.extend(bytes);
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        const { assert!(KEVENT_RECV_DONE == KEVENT_SEND_DONE) };
        Ok(if self.in_flight.is_empty() {
            0
        } else {
            KEVENT_RECV_DONE
        })
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        let len = self.len.min(self.in_flight.len());
        let expected: Vec<_> = self.in_flight.drain(..len).collect();
        ensure!(
            event.ret_data[0] as usize == len,
            "{len} bytes should have moved"
        );
        let moved = if self.type_ == KEVENT_SEND {
            let mut arrived = [0; 2 * BUFFER];
            let count = self.far.read(&mut arrived)?;
            arrived[..count].to_vec()
        } else {
            self.buffer.get()[..len].to_vec()
        };
        ensure!(
            moved == expected,
            "{moved:x?} moved in place of {expected:x?}"
        );
        Ok(Afterwards::Disabled)
    }
}
