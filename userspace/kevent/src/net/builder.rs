// SPDX-License-Identifier: MIT OR Apache-2.0
//! The options of a reactor.

use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use super::Reactor;
use super::pool::Pool;
use super::state::{State, nanos};
use crate::raw;
use crate::sys::*;

/// The options of a new [`Reactor`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    queue: crate::Builder,
    buffers: usize,
    buffer_size: usize,
    idle_timeout: Option<Duration>,
    send_timeout: Option<Duration>,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            queue: crate::Builder::default(),
            buffers: 256,
            buffer_size: 4096,
            idle_timeout: None,
            send_timeout: Some(Duration::from_secs(60)),
        }
    }
}

impl Builder {
    /// The number of buffers in the pool, from 1 to 65,536. The default is 256.
    /// One system call fetches events for half of them, up to 256.
    pub fn buffers(self, buffers: usize) -> Self {
        Self { buffers, ..self }
    }

    /// The most bytes that one [`Buffer`](super::Buffer) brings. The default is 4,096.
    pub fn buffer_size(self, buffer_size: usize) -> Self {
        Self {
            buffer_size,
            ..self
        }
    }

    /// The [idle timeout](super::Connection::set_idle_timeout) that each connection
    /// starts with. The default is none.
    pub fn idle_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self {
            idle_timeout: timeout.into(),
            ..self
        }
    }

    /// How long a send, or each 256 KiB of a longer one, may wait for room in its socket
    /// before it fails with `TimedOut`. The default is a minute. With `None`, a peer
    /// that does not read can keep a dropped connection open for ever.
    pub fn send_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self {
            send_timeout: timeout.into(),
            ..self
        }
    }

    /// Opens this node in place of `/dev/kevent`.
    pub fn device(self, path: impl Into<PathBuf>) -> Self {
        Self {
            queue: self.queue.device(path),
            ..self
        }
    }

    /// Opens the reactor. Its descriptors are closed on `exec`.
    ///
    /// # Errors
    ///
    /// Those of [opening a queue](crate::Builder::open), `InvalidInput` for a pool
    /// that is empty or too large, and `Unsupported` if the module has no pools or
    /// its `transfers` parameter is off.
    pub fn open(&self) -> io::Result<Reactor> {
        let pool = Pool::new(self.buffers, self.buffer_size)?;
        let queue = self.queue.open()?;
        if queue.info()?.types & (1 << KEVENT_POOL) == 0 {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "the kevent module moves no data; set its `transfers` parameter, or install a newer one",
            ));
        }
        // The queue has no watch yet, so this opens an empty one on the same device.
        let private = raw::clone(queue.as_fd(), KEVENT_FD_CLOEXEC)?;
        let state = State::new(private, pool, nanos(self.send_timeout))?;
        // The other half may be on their way out, in the same call's sends.
        let batch = (self.buffers / 2).clamp(1, 256);
        Reactor::assemble(&queue, state, batch, nanos(self.idle_timeout))
    }
}
