// SPDX-License-Identifier: MIT OR Apache-2.0
//! The changes that a waiter gathers.

use std::io;

use super::Waiter;
use crate::sys::*;
use crate::{Readiness, Rejected, Watch, WatchId, invalid};

/// Changes that cost no system call of their own.
///
/// They are sent in order with the next wait that has to ask the kernel for
/// events, or by [`flush`](Self::flush). One that the kernel refuses comes back
/// as a [`Kind::Failed`](crate::Kind::Failed) event of its watch. The methods of
/// the same names on [`Queue`](crate::Queue) say what each does.
///
/// ```standalone_crate
/// use kevent::{Queue, Timer, Watch};
/// use std::time::Duration;
///
/// let mut waiter = Queue::new()?.waiter();
/// let slow = waiter.add(Watch::timer(Timer::after(Duration::from_secs(60))), 1)?;
/// waiter.modify(slow, Watch::timer(Timer::after(Duration::from_millis(1))))?;
/// // One system call adds the timer, changes it and waits for it.
/// assert_eq!(waiter.wait()?.watch, slow);
/// # Ok::<(), std::io::Error>(())
/// ```
impl Waiter {
    /// Adds a watch. Until the change is sent, keep its descriptor open and use
    /// the id with this waiter alone.
    ///
    /// Only socket, poll, timer and user watches are gathered. For the others
    /// it matters when, or by whom, they are added, so that happens at once.
    #[inline]
    pub fn add(&mut self, watch: Watch<'_>, token: u64) -> io::Result<WatchId> {
        let record = watch.record();
        if record.type_ == KEVENT_MESSAGE {
            // The code may belong to a watch whose removal is gathered.
            self.flush()?;
        }
        if !matches!(
            record.type_,
            KEVENT_SOCKET | KEVENT_POLL | KEVENT_TIMER | KEVENT_USER
        ) {
            return self.queue.add(watch, token);
        }
        let (id, change) = self.queue.shared.addition(record, token)?;
        self.changes.push(change);
        Ok(id)
    }

    /// Changes a watch's options.
    #[inline]
    pub fn modify(&mut self, id: WatchId, watch: Watch<'_>) -> io::Result<()> {
        self.changes
            .push(self.queue.shared.modification(id, watch)?);
        Ok(())
    }

    /// Removes a watch. Its events stop at once, for every waiter.
    #[inline]
    pub fn remove(&mut self, id: WatchId) -> io::Result<()> {
        self.changes.extend(self.queue.shared.removal(id)?);
        Ok(())
    }

    /// Triggers a user event.
    #[inline]
    pub fn post(&mut self, id: WatchId, bits: u32, data: u64) -> io::Result<()> {
        self.changes.push(self.queue.shared.post(id, bits, data)?);
        Ok(())
    }

    /// Replaces a handle's readiness.
    pub fn set_readiness(
        &mut self,
        id: WatchId,
        readiness: impl Into<Readiness>,
    ) -> io::Result<()> {
        self.changes
            .push(self.queue.shared.readiness(id, readiness.into())?);
        Ok(())
    }

    /// Has a [`Watch::recv`] receive once, into the spare capacity of `buffer`.
    /// The buffer comes back in a [`Kind::Received`](crate::Kind::Received).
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
        self.lend(id, KEVENT_RECV, buffer)
    }

    /// Has a [`Watch::send`] send all of `buffer`, in as many pieces as it takes.
    /// The buffer comes back in a [`Kind::Sent`](crate::Kind::Sent): empty, or
    /// with what an error left unsent. No `SIGPIPE` is raised.
    ///
    /// Otherwise it is like [`start_recv`](Self::start_recv).
    pub fn start_send(&mut self, id: WatchId, buffer: Vec<u8>) -> Result<(), Rejected> {
        self.lend(id, KEVENT_SEND, buffer)
    }

    fn lend(&mut self, id: WatchId, type_: u32, buffer: Vec<u8>) -> Result<(), Rejected> {
        let shared = &*self.queue.shared;
        match shared.check(id, type_) {
            Ok(()) => self.changes.push(shared.transfers.lend(id, buffer)?),
            Err(error) => return Err(Rejected { error, buffer }),
        }
        Ok(())
    }
}
