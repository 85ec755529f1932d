// SPDX-License-Identifier: MIT OR Apache-2.0
//! The safe crate's `net::Reactor`. A reply goes out of the buffer that its request came in.

use std::net::TcpStream;

use anyhow::{Result, bail};
use kevent::net::{Connection, Event, Reactor};

use super::{BATCH, BUFFER, Server};

pub struct OnReactor {
    reactor: Reactor,
    connections: Vec<Connection>,
}

impl Server for OnReactor {
    fn new(sockets: Vec<TcpStream>) -> Result<Self> {
        let reactor = Reactor::builder().buffer_size(BUFFER).open()?;
        let tokens = sockets.into_iter().zip(0..);
        let connections = tokens.map(|(socket, token)| reactor.add(socket, token));
        Ok(Self {
            connections: connections.collect::<Result<_, _>>()?,
            reactor,
        })
    }

    fn turn(&mut self) -> Result<usize> {
        for _ in 0..BATCH {
            match self.reactor.wait()? {
                Event::Received { token, data } => self.connections[token as usize].send(data)?,
                other => bail!("unexpected {other:?}"),
            }
        }
        Ok(BATCH)
    }
}
