// SPDX-License-Identifier: MIT OR Apache-2.0
//! An HTTP server that closes idle connections.
//!
//! Usage: http_server [ADDRESS [IDLE-MILLISECONDS]]
//!
//! The kernel does the reading and writing, and every change rides on the next
//! wait, so a batch of requests on open connections costs two system calls.

use std::collections::HashMap;
use std::env;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use kevent::{Kind, Queue, SocketEvents, Timer, Waiter, Watch, WatchId};

const LONGEST_REQUEST: usize = 8192;

struct Connection {
    _socket: TcpStream,
    recv: WatchId,
    send: WatchId,
    timer: WatchId,
    /// Of the two buffers, the one that the kernel does not have.
    spare: Vec<u8>,
    closing: bool,
}

impl Connection {
    fn open(
        waiter: &mut Waiter,
        socket: TcpStream,
        idle: Watch<'_>,
        token: u64,
    ) -> io::Result<Self> {
        let recv = waiter.add(Watch::recv(&socket), token)?;
        let send = waiter.add(Watch::send(&socket), token)?;
        let timer = waiter.add(idle, token)?;
        waiter.start_recv(recv, Vec::with_capacity(LONGEST_REQUEST))?;
        Ok(Self {
            _socket: socket,
            recv,
            send,
            timer,
            spare: Vec::new(),
            closing: false,
        })
    }

    /// Takes the next step. Returns whether the connection stays open.
    fn step(&mut self, waiter: &mut Waiter, event: Kind, idle: Watch<'_>) -> io::Result<bool> {
        match event {
            Kind::Received(mut input) => {
                if input.result? == 0 {
                    return Ok(false);
                }
                self.closing = !answer(&mut input.buffer, &mut self.spare)?;
                if self.spare.is_empty() {
                    waiter.start_recv(self.recv, input.buffer)?;
                } else {
                    waiter
                        .start_send(self.send, std::mem::replace(&mut self.spare, input.buffer))?;
                }
            }
            Kind::Sent(output) if !self.closing => {
                output.result?;
                waiter.start_recv(self.recv, std::mem::replace(&mut self.spare, output.buffer))?;
            }
            // The last answer has gone out, or the timer has fired.
            _ => return Ok(false),
        }
        waiter.modify(self.timer, idle)?;
        Ok(true)
    }

    fn close(self, waiter: &mut Waiter) -> io::Result<()> {
        [self.recv, self.send, self.timer]
            .into_iter()
            .try_for_each(|watch| waiter.remove(watch))
    }
}

/// Answers and removes each whole request in `input`. Returns whether to read on.
fn answer(input: &mut Vec<u8>, output: &mut Vec<u8>) -> io::Result<bool> {
    let mut reply = |status: &str, body: &[u8]| {
        write!(output, "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\n")?;
        write!(output, "Content-Length: {}\r\n\r\n", body.len())?;
        output.write_all(body)
    };
    while let Some(end) = input.windows(4).position(|four| four == b"\r\n\r\n") {
        let mut lines = input[..end]
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii);
        let request = lines.next().unwrap_or_default();
        if !request.starts_with(b"GET ") {
            return reply("501 Not Implemented", b"").map(|()| false);
        }
        reply("200 OK", b"Hello from kevent\n")?;
        if request.ends_with(b"HTTP/1.0")
            || lines.any(|line| line.eq_ignore_ascii_case(b"connection: close"))
        {
            return Ok(false);
        }
        input.drain(..end + 4);
    }
    if input.len() >= LONGEST_REQUEST {
        return reply("431 Request Header Fields Too Large", b"").map(|()| false);
    }
    Ok(true)
}

fn main() -> io::Result<()> {
    let address = env::args().nth(1).unwrap_or("127.0.0.1:8080".into());
    let idle = env::args()
        .nth(2)
        .map_or(Ok(5000), |ms| ms.parse())
        .map_err(io::Error::other)?;
    let idle = Watch::timer(Timer::after(Duration::from_millis(idle)));

    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let mut waiter = Queue::new()?.waiter();
    waiter.add(Watch::socket(&listener, SocketEvents::ACCEPT), 0)?;
    kevent::block_signals(&[libc::SIGINT, libc::SIGTERM])?;
    waiter.add(Watch::signal(libc::SIGINT), 0)?;
    waiter.add(Watch::signal(libc::SIGTERM), 0)?;
    println!("listening on {}", listener.local_addr()?);

    let mut connections = HashMap::new();
    let mut accepted = 0;
    loop {
        let event = waiter.wait()?;
        match event.kind {
            Kind::Signal(_) => break,
            Kind::Socket { .. } => {
                while let Ok((socket, _)) = listener.accept() {
                    accepted += 1;
                    connections.insert(
                        accepted,
                        Connection::open(&mut waiter, socket, idle, accepted)?,
                    );
                }
            }
            kind => {
                let connection = connections
                    .get_mut(&event.token)
                    .ok_or(io::ErrorKind::NotFound)?;
                if !connection.step(&mut waiter, kind, idle).unwrap_or(false) {
                    connections
                        .remove(&event.token)
                        .map_or(Ok(()), |done| done.close(&mut waiter))?;
                }
            }
        }
    }
    println!("served {accepted} connections");
    Ok(())
}
