// SPDX-License-Identifier: MIT OR Apache-2.0
//! The safe crate's `start_recv` and `start_send`. A connection has one buffer,
//! which each completion passes on to the other.

use std::net::TcpStream;

use anyhow::{Result, bail, ensure};
use kevent::{Kind, Queue, Waiter, Watch, WatchId};

use super::{BUFFER, Server};

pub struct OnTransfers {
    waiter: Waiter,
    connections: Vec<Connection>,
}

struct Connection {
    recv: WatchId,
    send: WatchId,
    _socket: TcpStream,
}

impl Server for OnTransfers {
    fn new(sockets: Vec<TcpStream>) -> Result<Self> {
        let mut waiter = Queue::new()?.waiter();
        let mut connections = Vec::new();
        for (socket, token) in sockets.into_iter().zip(0..) {
            let recv = waiter.add(Watch::recv(&socket), token)?;
            let send = waiter.add(Watch::send(&socket), token)?;
            waiter.start_recv(recv, Vec::with_capacity(BUFFER))?;
            connections.push(Connection {
                recv,
                send,
                _socket: socket,
            });
        }
        Ok(Self {
            waiter,
            connections,
        })
    }

    fn turn(&mut self) -> Result<usize> {
        loop {
            let event = self.waiter.wait()?;
            let connection = &self.connections[event.token as usize];
            match event.kind {
                Kind::Received(done) => {
                    ensure!(done.result? > 0, "a client has gone");
                    self.waiter.start_send(connection.send, done.buffer)?;
                    return Ok(1);
                }
                Kind::Sent(done) => {
                    done.result?;
                    self.waiter.start_recv(connection.recv, done.buffer)?;
                }
                other => bail!("unexpected {other:?}"),
            }
        }
    }
}
