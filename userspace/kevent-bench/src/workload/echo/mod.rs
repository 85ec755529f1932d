// SPDX-License-Identifier: MIT OR Apache-2.0
//! A TCP echo server and its clients, taking turns in one thread.
//!
//! In each round one group of connections sends, the server takes a turn, and
//! the previous group reads its replies. That leaves a server free to send
//! replies in the call that fetches the next requests.

mod epoll;
mod mio;
mod queue;
mod reactor;
mod transfers;
mod uring;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use anyhow::{Result, ensure};

pub use epoll::OnEpoll;
pub use mio::OnMio;
pub use queue::OnKevent;
pub use reactor::OnReactor;
pub use transfers::OnTransfers;
pub use uring::OnUring;

use super::{BATCH, Workload};

const CONNECTIONS: usize = 256;
const MESSAGE: usize = 64;
/// The size of a server's buffers.
const BUFFER: usize = 1024;

pub trait Server: Sized + 'static {
    fn new(connections: Vec<TcpStream>) -> Result<Self>;

    /// Sends any replies that it owes, waits for requests and returns how many came.
    fn turn(&mut self) -> Result<usize>;
}

pub fn connect(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Reads a message of at most [`MESSAGE`] bytes, which must be `expected`.
#[inline]
pub fn expect(mut stream: &TcpStream, expected: &[u8]) -> Result<()> {
    let got = &mut [0; MESSAGE][..expected.len()];
    stream.read_exact(got)?;
    ensure!(got == expected, "wrong reply: {}", got.escape_ascii());
    Ok(())
}

/// The clients' ends and the server's.
fn connections() -> Result<(Vec<TcpStream>, Vec<TcpStream>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let pair = |_| {
        let client = connect(listener.local_addr()?)?;
        let (server, _) = listener.accept()?;
        server.set_nodelay(true)?;
        Ok((client, server))
    };
    (0..CONNECTIONS).map(pair).collect()
}

/// The connections that send in `round`, and the message of each.
fn group(ends: &[TcpStream], round: usize) -> impl Iterator<Item = (&TcpStream, [u8; MESSAGE])> {
    let first = round * BATCH;
    let ends = &ends[first % CONNECTIONS..][..BATCH];
    ends.iter().zip(first..).map(|(end, serial)| {
        let mut message = [b'.'; MESSAGE];
        message[..size_of::<usize>()].copy_from_slice(&serial.to_ne_bytes());
        (end, message)
    })
}

fn send(ends: &[TcpStream], round: usize) -> Result<()> {
    group(ends, round).try_for_each(|(mut end, message)| Ok(end.write_all(&message)?))
}

fn receive(ends: &[TcpStream], round: usize) -> Result<()> {
    group(ends, round).try_for_each(|(end, message)| expect(end, &message))
}

/// A client's share of a request when nobody watches: one send and one receive.
/// Both ends do just that here, so each request counts twice.
pub fn bare() -> Result<Box<dyn Workload>> {
    let (clients, servers) = connections()?;
    let mut round = 0;
    Ok(Box::new(move || {
        for (from, to) in [(&clients, &servers), (&servers, &clients)] {
            send(from, round)?;
            receive(to, round)?;
        }
        round += 1;
        Ok(2 * BATCH)
    }))
}

pub fn served<S: Server>() -> Result<Box<dyn Workload>> {
    let (clients, servers) = connections()?;
    for end in &servers {
        end.set_nonblocking(true)?;
    }
    let mut server = S::new(servers)?;
    let mut round = 0;
    Ok(Box::new(move || {
        send(&clients, round)?;
        let mut requests = 0;
        while requests < BATCH {
            requests += server.turn()?;
        }
        ensure!(requests == BATCH, "{requests} requests for {BATCH} sent");
        if round > 0 {
            receive(&clients, round - 1)?;
        }
        round += 1;
        Ok(BATCH)
    }))
}
