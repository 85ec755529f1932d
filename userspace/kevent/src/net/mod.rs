// SPDX-License-Identifier: MIT OR Apache-2.0
//! Serving stream sockets from one thread, with the kernel doing the reading and writing.
//!
//! A [`Reactor`] turns sockets into [`Connection`]s and reports their [`Event`]s. Data
//! comes in a [`Buffer`] from a pool that they share, so an idle connection holds none.
//! Sends ride on the next wait, so a batch of requests costs one system call.
//!
//! ```standalone_crate
//! use kevent::net::{Event, Reactor};
//! use kevent::Watch;
//! use std::collections::HashMap;
//! use std::net::TcpListener;
//! use std::time::Duration;
//!
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let mut reactor = Reactor::builder().idle_timeout(Duration::from_secs(60)).open()?;
//! reactor.queue().add(Watch::readable(&listener), 0)?;
//!
//! # let mut client = std::net::TcpStream::connect(listener.local_addr()?)?;
//! # std::io::Write::write_all(&mut client, b"hello")?;
//! # client.shutdown(std::net::Shutdown::Write)?;
//! let (mut clients, mut accepted) = (HashMap::new(), 0);
//! loop {
//!     match reactor.wait()? {
//!         Event::Watch(_) => {
//!             accepted += 1;
//!             clients.insert(accepted, reactor.add(listener.accept()?.0, accepted)?);
//!         }
//!         // An echo, straight from the buffer. An event tells why a send fails.
//!         Event::Received { token, data } => _ = clients[&token].send(data),
//!         Event::Stalled { token } => clients[&token].pause()?,
//!         Event::Drained { token } => clients[&token].resume()?,
//!         Event::Ended { token }
//!         | Event::Idle { token }
//!         | Event::RecvFailed { token, .. }
//!         | Event::SendFailed { token, .. } => drop(clients.remove(&token)),
//!         _ => {}
//!     }
//! #   if clients.is_empty() { break; }
//! }
//! # reactor.finish()?;
//! # assert_eq!(std::io::read_to_string(client)?, "hello");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Clients, and messages
//!
//! A client connects as usual, and [adds](Reactor::add) its socket in the same way. Ask for
//! the peer's address and set options such as `TCP_NODELAY` first: a [`Connection`] has only
//! the descriptor.
//!
//! A buffer has whatever bytes had come, which may be half a line or several. Copy an
//! unfinished one into a `Vec` of the connection's own, so that the buffer can return to the
//! pool. For a last word, as at [`Idle`](Event::Idle), send it and drop the connection.
//!
//! # Peers that do not read
//!
//! What a socket has no room for waits in memory, and the connection reports
//! [`Stalled`](Event::Stalled). Pause whatever makes it send until [`Drained`](Event::Drained),
//! as above. If the peer stays stuck, the [send timeout](Builder::send_timeout) fails the
//! sends. It also ends the wait of a connection that was dropped with sends to go.
//!
//! # Threads and processes
//!
//! A reactor, its connections and its buffers stay on the thread that made them, and so
//! need no lock and no atomic. Give each thread a reactor. Other threads reach it
//! through a clone of its [`queue`](Reactor::queue).
//!
//! In a forked child, all that would send, fetch or change anything fails with
//! `Unsupported`. Dropping the child's copies leaves the parent's as they were.

mod builder;
mod connection;
mod event;
mod payload;
mod pool;
mod reactor;
mod send;
mod state;

pub use builder::Builder;
pub use connection::Connection;
pub use event::Event;
pub use payload::Payload;
pub use pool::Buffer;
pub use reactor::Reactor;
