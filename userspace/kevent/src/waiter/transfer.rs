// SPDX-License-Identifier: MIT OR Apache-2.0
//! Starting a receive or a send.

use std::slice;

use super::Waiter;
use crate::queue::Owed;
use crate::sys::*;
use crate::{Kind, Rejected, WatchId, invalid, raw};

/// Transfers, in which the kernel does the reading and writing.
impl Waiter {
    /// Has a [`Watch::recv`](crate::Watch::recv) receive once, into the spare capacity of `buffer`.
    /// The change is gathered, and the buffer comes back in a [`Kind::Received`].
    ///
    /// ```standalone_crate
    /// use kevent::{Kind, Queue, Watch};
    /// use std::os::unix::net::UnixStream;
    ///
    /// let (near, far) = UnixStream::pair()?;
    /// let mut waiter = Queue::new()?.waiter();
    /// let sender = waiter.add(Watch::send(&near), 0)?;
    /// let receiver = waiter.add(Watch::recv(&far), 1)?;
    /// waiter.start_send(sender, b"hello".to_vec())?;
    /// waiter.start_recv(receiver, Vec::with_capacity(64))?;
    ///
    /// loop {
    ///     if let Kind::Received(done) = waiter.wait()?.kind {
    ///         assert_eq!(done.result?, 5);
    ///         assert_eq!(done.buffer, b"hello");
    ///         break;
    ///     }
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// Closing the socket does not complete a transfer that is waiting; shutting
    /// it down does. If processes share a ring, any of them may take the
    /// completion, and all but this one get `Failed` in place of the buffer.
    ///
    /// # Errors
    ///
    /// `ResourceBusy` if the watch has a buffer already, and `InvalidInput` if
    /// this one has no room or another process added the watch.
    pub fn start_recv(&mut self, id: WatchId, buffer: Vec<u8>) -> Result<(), Rejected> {
        if buffer.len() == buffer.capacity() {
            let error = invalid("the buffer has no spare capacity to receive into");
            return Err(Rejected { error, buffer });
        }
        self.note_gathering();
        self.changes.push(self.lend(id, KEVENT_RECV, buffer)?);
        Ok(())
    }

    /// Has a [`Watch::send`](crate::Watch::send) send all of `buffer`, in as many
    /// pieces as it takes. The buffer comes back in a [`Kind::Sent`]: empty, or with
    /// what an error left unsent. No `SIGPIPE` is raised.
    ///
    /// The send begins at once, behind any gathered changes, so the socket can be
    /// dropped as soon as this returns. If the socket has no room for all of it, the
    /// queue keeps it open, and the rest goes out as waiters wait. Removing the watch
    /// abandons that rest.
    ///
    /// Otherwise it is like [`start_recv`](Self::start_recv).
    pub fn start_send(&mut self, id: WatchId, buffer: Vec<u8>) -> Result<(), Rejected> {
        self.note_gathering();
        if !self.changes.is_empty() {
            if let Err(error) = self.send_changes() {
                return Err(Rejected { error, buffer });
            }
        }
        let len = buffer.len();
        let mut change = self.lend(id, KEVENT_SEND, buffer)?;
        // A longer buffer is lent in parts.
        if change.ext[1] == len as u64 {
            change.req_flags = KEVENT_REQ_SEND_QUIET;
        }
        // SAFETY: `Transfers` keeps the buffer until the kernel has given it up.
        let called = unsafe {
            raw::ctl(
                self.queue.fd(),
                KEVENT_CTL_MODIFY,
                slice::from_mut(&mut change),
            )
        };
        let transfers = &self.queue.shared.transfers;
        match called {
            Ok(0) if change.ret_data[1] != 0 => {
                if let Some(done) = transfers.sent_at_once(id) {
                    self.sent.push_back(Owed {
                        record: change,
                        answer: Some(Kind::Sent(done)),
                    });
                }
            }
            // With no descriptor to spare, the send lasts for as long as the caller's does.
            Ok(0) => _ = transfers.hold_socket(id),
            Ok(_) => self.refuse(change),
            // The next wait tries again, and reports it if that fails too.
            Err(_) => self.changes.push(ukevent {
                req_flags: 0,
                ..change
            }),
        }
        Ok(())
    }

    #[inline(always)]
    fn lend(&self, id: WatchId, type_: u32, buffer: Vec<u8>) -> Result<ukevent, Rejected> {
        let shared = &*self.queue.shared;
        match shared.check(id, type_) {
            Ok(()) => shared.transfers.lend(id, buffer),
            Err(error) => Err(Rejected { error, buffer }),
        }
    }
}
