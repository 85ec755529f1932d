// SPDX-License-Identifier: MIT OR Apache-2.0
//! Edge watches. A short read shows that a socket is drained.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};

use super::{BUFFER, Server};
use crate::api::{Epoll, Trigger, Watcher};

pub struct OnEpoll {
    epoll: Epoll,
    connections: Vec<TcpStream>,
    buffer: [u8; BUFFER],
}

impl Server for OnEpoll {
    fn new(connections: Vec<TcpStream>) -> Result<Self> {
        let epoll = Epoll::new(Trigger::Edge)?;
        for (connection, index) in connections.iter().zip(0..) {
            epoll.control(libc::EPOLL_CTL_ADD, connection.as_raw_fd(), index)?;
        }
        Ok(Self {
            epoll,
            connections,
            buffer: [0; BUFFER],
        })
    }

    fn turn(&mut self) -> Result<usize> {
        self.epoll.collect(-1, |index| {
            let connection = &mut self.connections[index as usize];
            let len = connection.read(&mut self.buffer)?;
            ensure!((1..BUFFER).contains(&len), "a request of {len} bytes");
            Ok(connection.write_all(&self.buffer[..len])?)
        })
    }
}
