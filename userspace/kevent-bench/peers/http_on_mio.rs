// SPDX-License-Identifier: MIT OR Apache-2.0
//! The crate's `http_server` on mio, with the same HTTP code, options and table of clients.
//!
//! It is as thrifty as a server on mio can easily be. All clients share the buffers, a
//! short read shows that a socket is drained, the clock is read once for each batch,
//! and a request only notes the time for a heap of deadlines to catch up with.

#[path = "../../kevent/examples/http_server/http.rs"]
mod http;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};
use std::{env, mem};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Registry, Token};

const LISTENER: Token = Token(0);

struct Client {
    socket: TcpStream,
    requests: http::Requests,
    /// What the socket had no room for. Nothing is read meanwhile.
    unsent: Vec<u8>,
    closing: bool,
    deadline: Instant,
}

struct Buffers {
    input: [u8; 1024],
    output: Vec<u8>,
}

impl Client {
    /// Returns whether all of it went.
    fn write(&mut self, mut bytes: &[u8]) -> io::Result<bool> {
        while !bytes.is_empty() {
            match self.socket.write(bytes) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.unsent = bytes.to_vec();
                    return Ok(false);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }

    /// Does what the socket allows. Returns whether the connection stays open.
    fn serve(
        &mut self,
        registry: &Registry,
        event: &mio::event::Event,
        Buffers { input, output }: &mut Buffers,
    ) -> io::Result<bool> {
        if !self.unsent.is_empty() {
            let unsent = mem::take(&mut self.unsent);
            if !self.write(&unsent)? {
                return Ok(true);
            }
            registry.reregister(&mut self.socket, event.token(), Interest::READABLE)?;
        }
        while !self.closing {
            let len = match self.socket.read(input) {
                Ok(0) => return Ok(false),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(true),
                result => result?,
            };
            output.clear();
            let reply = |bytes| output.extend_from_slice(bytes);
            self.closing = !self.requests.answer(&input[..len], reply);
            if !self.write(output)? {
                registry.reregister(&mut self.socket, event.token(), Interest::WRITABLE)?;
                return Ok(true);
            }
            if len < input.len() && !event.is_read_closed() {
                break;
            }
        }
        Ok(!self.closing)
    }
}

fn main() -> io::Result<()> {
    let address = env::args().nth(1).unwrap_or("127.0.0.1:8080".into());
    let idle = env::args()
        .nth(2)
        .map_or(Ok(5000), |ms| ms.parse())
        .map(Duration::from_millis)
        .map_err(io::Error::other)?;

    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let mut listener = TcpListener::from_std(listener);
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(256));
    poll.registry()
        .register(&mut listener, LISTENER, Interest::READABLE)?;
    println!("listening on {}", listener.local_addr()?);

    let mut buffers = Buffers {
        input: [0; 1024],
        output: Vec::new(),
    };
    let mut clients = HashMap::<Token, Client>::new();
    let mut deadlines = BinaryHeap::<Reverse<(Instant, Token)>>::new();
    let (mut accepted, mut now) = (0, Instant::now());
    loop {
        let timeout = deadlines.peek().map(|first| first.0.0 - now);
        match poll.poll(&mut events, timeout) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result?,
        }
        now = Instant::now();
        let (registry, deadline) = (poll.registry(), now + idle);
        for event in &events {
            if event.token() == LISTENER {
                while let Ok((mut socket, _)) = listener.accept() {
                    accepted += 1;
                    registry.register(&mut socket, Token(accepted), Interest::READABLE)?;
                    deadlines.push(Reverse((deadline, Token(accepted))));
                    let client = Client {
                        socket,
                        requests: http::Requests::default(),
                        unsent: Vec::new(),
                        closing: false,
                        deadline,
                    };
                    clients.insert(Token(accepted), client);
                }
            } else if let Some(client) = clients.get_mut(&event.token()) {
                client.deadline = deadline;
                if !client.serve(registry, event, &mut buffers).unwrap_or(false) {
                    clients.remove(&event.token());
                }
            }
        }
        while let Some(&Reverse((_, token))) = deadlines.peek().filter(|first| first.0.0 <= now) {
            deadlines.pop();
            match clients.get(&token).map(|client| client.deadline) {
                Some(later) if later > now => deadlines.push(Reverse((later, token))),
                _ => drop(clients.remove(&token)),
            }
        }
    }
}
