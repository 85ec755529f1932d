// SPDX-License-Identifier: MIT OR Apache-2.0
//! One Linux event queue for sockets, timers, files, signals, processes and
//! messages, on the `kevent` kernel module.
//!
//! Add [`Watch`]es to a [`Queue`], and take [`Event`]s with a [`Waiter`]. This
//! is an echo server that stops after a while:
//!
//! ```standalone_crate
//! use kevent::{Queue, Timer, Watch};
//! use std::collections::HashMap;
//! use std::io::{Read, Write};
//! use std::net::TcpListener;
//! use std::time::Duration;
//!
//! const LISTENER: u64 = 0;
//! const CLIENT: u64 = 1;
//! const QUIT: u64 = 2;
//!
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let mut clients = HashMap::new();
//!
//! let queue = Queue::new()?;
//! queue.add(Watch::readable(&listener), LISTENER)?;
//! queue.add(Watch::timer(Timer::after(Duration::from_millis(100))), QUIT)?;
//!
//! # std::net::TcpStream::connect(listener.local_addr()?)?.write_all(b"hello")?;
//! let mut waiter = queue.waiter();
//! loop {
//!     let event = waiter.wait()?;
//!     match event.token {
//!         LISTENER => {
//!             let (client, _) = listener.accept()?;
//!             clients.insert(waiter.add(Watch::readable(&client), CLIENT)?, client);
//!         }
//!         CLIENT => {
//!             let (mut client, mut data) = (&clients[&event.watch], [0; 512]);
//!             let len = client.read(&mut data).unwrap_or(0);
//!             if len == 0 || client.write_all(&data[..len]).is_err() {
//!                 waiter.remove(event.watch)?;
//!                 clients.remove(&event.watch);
//!             }
//!         }
//!         _ => break,
//!     }
//! }
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | take events with no system call | [`Builder::ring`] and [`RingMode::Eager`] |
//! | make changes with no system call | the [`Waiter`]'s own `modify`, `rearm` and `remove` |
//! | switch a watch off and on | [`Queue::pause`], [`Queue::resume`], [`Queue::rearm`] |
//! | stop every worker | [`Queue::shutdown`] |
//! | serve many connections at the least cost | [`net`] |
//! | have the kernel read and write your own buffers | [`Waiter::start_recv`], [`Waiter::start_send`] |
//! | watch trees, and names that come and go | [`paths`] |
//! | run callbacks | [`dispatch`] |
//! | `await` events | `EventStream`, with the `tokio` feature |
//! | fill in records yourself | [`raw`] and [`sys`] |
//!
//! # Readiness can be stale
//!
//! The kernel checks a source as it delivers the event, but time passes before
//! you act, and another thread or an earlier event's handler may get there
//! first. Make descriptors non-blocking, and take `WouldBlock` in your stride.
//! Likewise, an event that was fetched before its watch was modified or disabled
//! is still handed out. Only [removal](Queue::remove) takes events back, and
//! [starting a timer over](Queue::modify).
//!
//! # Closing a watched descriptor
//!
//! A watch does not keep its file open. After the last close the peer sees
//! end-of-file and nothing more is fetched, but events fetched before are still
//! handed out, so remove the watch if its token may be reused. You can do that
//! before or after closing. A watch that is never removed is cleared away in time.
//!
//! # Threads and processes
//!
//! Any number of threads can wait on a queue, each with its own [`Waiter`]. A
//! level-triggered watch may be reported to several at once;
//! [`Watch::dispatch`] prevents that. Make all the waiters before any starts work,
//! so that the first does not take a [batch](Waiter#batches) for itself.
//!
//! After `fork`, parent and child share the queue, its ring and its watch ids,
//! and each event goes to one of them. Make the child a new waiter, or it will
//! repeat what the parent's had fetched and gathered. For a queue of the child's
//! own, call [`Queue::duplicate`] first. An unrelated process that is passed the
//! descriptor can consume the ring with [`raw::Ring::attach`].
//!
//! # Signals
//!
//! [`Watch::signal`] and [`block_signals`] install a signal handler, so they work
//! whichever threads are running, and programs that you start inherit nothing. As with
//! any handler, a signal can make another thread's `poll` or `nanosleep` fail with `EINTR`.
//!
//! # Mixing in the raw layer
//!
//! The crate keeps `user` values whose top byte is `0xe9` for itself. A watch
//! added through [`raw`] with any other is reported with its `user` as the token,
//! and its events are not checked against removals.

#![warn(missing_docs)]

pub mod dispatch;
mod event;
mod flags;
mod message;
pub mod net;
pub mod paths;
mod process;
mod queue;
pub mod raw;
mod signal;
#[cfg(feature = "tokio")]
mod stream;
pub mod sys;
mod timer;
mod waiter;
mod watch;

pub use event::{Event, Kind};
pub use flags::{InodeEvents, PollEvents, SocketEvents};
pub use message::{Class, Message, Messages, Outgoing, thread_id};
pub use queue::{Builder, Completion, Log, Name, Queue, Rejected, RingMode};
pub use signal::{Signal, block_signals};
#[cfg(feature = "tokio")]
pub use stream::EventStream;
pub use timer::Timer;
pub use waiter::Waiter;
pub use watch::filters::{FileEvents, LifecycleEvents};
pub use watch::{Readiness, Watch, WatchId};

/// The error for a request that the crate refuses without asking the kernel.
#[cold]
fn invalid(why: impl Into<String>) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidInput, why.into())
}
