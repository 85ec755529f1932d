// SPDX-License-Identifier: MIT OR Apache-2.0
//! mio. As on epoll, a short read shows that a socket is drained, which saves the
//! read that would end in `WouldBlock`.

use std::io::{Read, Write};

use anyhow::{Result, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::{BUFFER, Server};
use crate::api::EVENTS;
use crate::os;

pub struct OnMio {
    poll: Poll,
    events: Events,
    connections: Vec<TcpStream>,
    buffer: [u8; BUFFER],
}

impl Server for OnMio {
    fn new(connections: Vec<std::net::TcpStream>) -> Result<Self> {
        let poll = Poll::new()?;
        let mut connections = Vec::from_iter(connections.into_iter().map(TcpStream::from_std));
        for (index, connection) in connections.iter_mut().enumerate() {
            poll.registry()
                .register(connection, Token(index), Interest::READABLE)?;
        }
        Ok(Self {
            poll,
            events: Events::with_capacity(EVENTS),
            connections,
            buffer: [0; BUFFER],
        })
    }

    fn turn(&mut self) -> Result<usize> {
        os::retry(|| self.poll.poll(&mut self.events, None))?;
        let mut requests = 0;
        for event in &self.events {
            let connection = &mut self.connections[event.token().0];
            let len = connection.read(&mut self.buffer)?;
            ensure!((1..BUFFER).contains(&len), "a request of {len} bytes");
            connection.write_all(&self.buffer[..len])?;
            requests += 1;
        }
        Ok(requests)
    }
}
