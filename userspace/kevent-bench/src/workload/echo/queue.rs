// SPDX-License-Identifier: MIT OR Apache-2.0
//! Pooled receives and SEND_ALL. A reply goes out of the buffer that its request
//! came in, which is handed in again after the call that has sent it.

use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, ensure};
use kevent::sys::*;
use memmap2::{MmapOptions, MmapRaw};

use super::{BUFFER, CONNECTIONS, Server};
use crate::api::{Queue, record};

const BUFFERS: usize = CONNECTIONS;
const OFFSET: usize = KEVENT_POOL_OFFSET(BUFFERS as u32) as usize;

pub struct OnKevent {
    /// First, so that it closes before the buffers go.
    queue: Queue,
    events: Vec<ukevent>,
    /// A send for each request, with the buffer's number in `user`; `owed` are filled in.
    sends: Vec<ukevent>,
    owed: usize,
    _connections: Vec<TcpStream>,
    pool: MmapRaw,
    next_slot: usize,
}

fn slots(pool: &MmapRaw) -> &[AtomicU32; BUFFERS] {
    // SAFETY: the pool is page-aligned and starts with its slots, which the kernel uses atomically.
    unsafe { &*pool.as_ptr().cast() }
}

impl Server for OnKevent {
    fn new(connections: Vec<TcpStream>) -> Result<Self> {
        let pool = MmapOptions::new()
            .len(OFFSET + BUFFERS * BUFFER)
            .map_anon()?;
        let pool = MmapRaw::from(pool);
        for (slot, buffer) in slots(&pool).iter().zip(0..) {
            slot.store(buffer + 1, Ordering::Release);
        }
        let shape = KEVENT_POOL_SHAPE(BUFFERS as u32, BUFFER as u32);
        let mut watches = vec![ukevent {
            ext: [pool.as_mut_ptr() as u64, shape],
            ..record(KEVENT_POOL, 0)
        }];
        let receive = |end: &TcpStream| record(KEVENT_RECV_POOLED, end.as_raw_fd() as u64);
        watches.extend(connections.iter().map(receive));
        let mut events = vec![ukevent::default(); CONNECTIONS];
        let queue = Queue::open()?;
        // SAFETY: the pool outlives the queue, and only the kernel touches its buffers.
        unsafe { Queue::exchange(queue.fd(), &mut watches, 0, &mut events, 0) }?;
        Ok(Self {
            queue,
            events,
            sends: vec![record(KEVENT_SEND_ALL, 0); CONNECTIONS],
            owed: 0,
            _connections: connections,
            pool,
            next_slot: 0,
        })
    }

    fn turn(&mut self) -> Result<usize> {
        let (queue, events) = (self.queue.fd(), &mut self.events);
        let sends = &mut self.sends[..self.owed];
        // SAFETY: the pool outlives the queue, and only the kernel touches its buffers.
        self.owed = unsafe { Queue::exchange(queue, sends, 1, events, KEVENT_TIMEOUT_FOREVER) }?;
        let slots = slots(&self.pool);
        for (send, slot) in sends.iter().zip(self.next_slot..) {
            ensure!(send.ret_flags == KEVENT_RET_DONE, "unfinished {send:?}");
            slots[slot % BUFFERS].store(send.user as u32 + 1, Ordering::Release);
        }
        self.next_slot += sends.len();
        let buffers = self.pool.as_ptr() as u64 + OFFSET as u64;
        for (event, send) in events[..self.owed].iter().zip(&mut self.sends) {
            let (buffer, len) = (event.ext[0], event.ret_data[0]);
            ensure!(
                event.type_ == KEVENT_RECV_POOLED && event.event == KEVENT_RECV_DONE,
                "unexpected {event:?}"
            );
            (send.id, send.user) = (event.id, buffer);
            send.ext = [buffers + buffer * BUFFER as u64, len.into()];
        }
        Ok(self.owed)
    }
}
