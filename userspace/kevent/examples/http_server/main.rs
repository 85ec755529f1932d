// SPDX-License-Identifier: MIT OR Apache-2.0
//! An HTTP server that closes idle connections.
//!
//! Usage: http_server [ADDRESS [IDLE-MILLISECONDS]]
//!
//! The kernel does the reading, the writing and the timing. An idle connection holds
//! no buffer, and a batch of requests on open connections costs two system calls.

mod http;

use std::collections::HashMap;
use std::net::TcpListener;
use std::time::Duration;
use std::{env, io};

use kevent::net::{Connection, Event, Reactor};
use kevent::{Kind, SocketEvents, Watch};

struct Client {
    connection: Connection,
    requests: http::Requests,
}

fn main() -> io::Result<()> {
    let address = env::args().nth(1).unwrap_or("127.0.0.1:8080".into());
    let idle = env::args()
        .nth(2)
        .map_or(Ok(5000), |ms| ms.parse())
        .map(Duration::from_millis)
        .map_err(io::Error::other)?;

    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let mut reactor = Reactor::builder()
        .buffers(128)
        .buffer_size(1024)
        .idle_timeout(idle)
        .send_timeout(idle)
        .open()?;
    let queue = reactor.queue();
    queue.add(Watch::socket(&listener, SocketEvents::ACCEPT), 0)?;
    kevent::block_signals(&[libc::SIGINT, libc::SIGTERM])?;
    queue.add(Watch::signal(libc::SIGINT), 0)?;
    queue.add(Watch::signal(libc::SIGTERM), 0)?;
    println!("listening on {}", listener.local_addr()?);

    let mut clients = HashMap::<u64, Client>::new();
    let mut accepted = 0;
    loop {
        match reactor.wait()? {
            Event::Received { token, data } => {
                let client = clients.get_mut(&token).ok_or(io::ErrorKind::NotFound)?;
                // An event tells of a send that fails.
                let reply = |bytes| _ = client.connection.send(bytes);
                if !client.requests.answer(&data, reply) {
                    // It closes when the last answer has gone.
                    clients.remove(&token);
                }
            }
            // A client that does not read its answers gets no more of them.
            Event::Stalled { token } => clients[&token].connection.pause()?,
            Event::Drained { token } => clients[&token].connection.resume()?,
            Event::Ended { token }
            | Event::Idle { token }
            | Event::RecvFailed { token, .. }
            | Event::SendFailed { token, .. } => drop(clients.remove(&token)),
            Event::Watch(event) if matches!(event.kind, Kind::Signal(_)) => break,
            Event::Watch(_) => {
                while let Ok((socket, _)) = listener.accept() {
                    accepted += 1;
                    let client = Client {
                        connection: reactor.add(socket, accepted)?,
                        requests: http::Requests::default(),
                    };
                    clients.insert(accepted, client);
                }
            }
            _ => {}
        }
    }
    println!("served {accepted} connections");
    Ok(())
}
