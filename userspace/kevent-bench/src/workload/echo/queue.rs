// SPDX-License-Identifier: MIT OR Apache-2.0
//! RECV and quiet SEND. A connection has two buffers, so that one can receive
//! while the other is being sent.

use std::net::TcpStream;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use kevent::sys::*;
use memmap2::{MmapOptions, MmapRaw};

use super::{BUFFER, CONNECTIONS, Server};
use crate::api::{Queue, record};

pub struct OnKevent {
    /// First, so that it closes before the buffers go.
    queue: Queue,
    events: Vec<ukevent>,
    /// A SEND and a RECV for each request; `owed` of these pairs are filled in.
    changes: Vec<[ukevent; 2]>,
    owed: usize,
    _connections: Vec<TcpStream>,
    /// Page-aligned, so a buffer's twin differs in one bit of its address.
    _buffers: MmapRaw,
}

impl Server for OnKevent {
    fn new(connections: Vec<TcpStream>) -> Result<Self> {
        let buffers = MmapOptions::new()
            .len(CONNECTIONS * 2 * BUFFER)
            .map_anon()?;
        let buffers = MmapRaw::from(buffers);
        let addresses = (buffers.as_mut_ptr() as u64..).step_by(2 * BUFFER);
        let watches = |(connection, address): (&TcpStream, u64)| {
            let fd = connection.as_raw_fd() as u64;
            let (mut send, mut recv) = (record(KEVENT_SEND, fd), record(KEVENT_RECV, fd));
            send.req_flags = KEVENT_REQ_SEND_QUIET | KEVENT_REQ_DISABLED;
            recv.ext = [address, BUFFER as u64];
            [send, recv]
        };
        let mut changes = Vec::from_iter(connections.iter().zip(addresses).map(watches));
        let mut events = vec![ukevent::default(); CONNECTIONS];
        let queue = Queue::open()?;
        // SAFETY: the buffers outlive the queue, and only the kernel touches them.
        unsafe { Queue::exchange(queue.fd(), changes.as_flattened_mut(), 0, &mut events, 0) }?;
        for [send, recv] in &mut changes {
            send.req_flags = KEVENT_REQ_SEND_QUIET;
            send.op = KEVENT_CTL_MODIFY as u8;
            recv.op = KEVENT_CTL_MODIFY as u8;
        }
        Ok(Self {
            queue,
            events,
            changes,
            owed: 0,
            _connections: connections,
            _buffers: buffers,
        })
    }

    fn turn(&mut self) -> Result<usize> {
        let (queue, events) = (self.queue.fd(), &mut self.events);
        let changes = self.changes[..self.owed].as_flattened_mut();
        // SAFETY: the buffers outlive the queue, and only the kernel touches them.
        self.owed = unsafe { Queue::exchange(queue, changes, 1, events, KEVENT_TIMEOUT_FOREVER) }?;
        for (event, [send, recv]) in events[..self.owed].iter().zip(&mut self.changes) {
            let (address, len) = (event.ext[0], event.ret_data[0]);
            // A SEND makes an event only if it could not finish at once.
            ensure!(
                event.type_ == KEVENT_RECV && event.ret_flags == KEVENT_RET_DONE && len > 0,
                "unexpected {event:?}"
            );
            (send.id, send.ext) = (event.id, [address, len.into()]);
            (recv.id, recv.ext[0]) = (event.id, address ^ BUFFER as u64);
        }
        Ok(self.owed)
    }
}
