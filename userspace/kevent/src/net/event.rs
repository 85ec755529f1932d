// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a reactor reports.

use std::io;

use super::Buffer;

/// One report of a [`Reactor`](super::Reactor).
///
/// Once a connection is dropped, only [`Abandoned`](Self::Abandoned) can have its
/// token, so the token can be used again at once.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// Data has come.
    Received {
        /// The connection's token.
        token: u64,
        /// At least one byte.
        data: Buffer,
    },
    /// The peer will send no more. Sending to it may still work.
    Ended {
        /// The connection's token.
        token: u64,
    },
    /// Nothing has come for the idle timeout, which starts again. This never
    /// overtakes data that came in time.
    Idle {
        /// The connection's token.
        token: u64,
    },
    /// Receiving has failed, and stopped.
    RecvFailed {
        /// The connection's token.
        token: u64,
        /// Why.
        error: io::Error,
    },
    /// The socket is full, so sends are piling up in memory. It is time to
    /// [`pause`](super::Connection::pause) whatever causes them.
    Stalled {
        /// The connection's token.
        token: u64,
    },
    /// The socket of a connection that had [`Stalled`](Self::Stalled) has taken every send.
    Drained {
        /// The connection's token.
        token: u64,
    },
    /// A send has failed. Those behind it are dropped, and later ones refused.
    SendFailed {
        /// The connection's token.
        token: u64,
        /// Why.
        error: io::Error,
        /// The bytes that the socket did not take.
        unsent: u64,
    },
    /// As [`SendFailed`](Self::SendFailed), for a connection that has been dropped.
    Abandoned {
        /// The token that the connection had, and that another may have by now.
        token: u64,
        /// Why.
        error: io::Error,
        /// The bytes that the socket did not take.
        unsent: u64,
    },
    /// Data waits in its sockets until a [`Buffer`] is dropped. This is not repeated
    /// before all of them have had one.
    PoolEmpty,
    /// An event of a watch on the reactor's [`queue`](super::Reactor::queue).
    Watch(crate::Event),
}
