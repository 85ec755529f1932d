// SPDX-License-Identifier: MIT OR Apache-2.0
//! A queue, and the changes that are made at once.

mod names;
mod open;
mod shared;
mod table;
mod transfer;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{io, slice};

pub use names::{Log, Name};
pub use open::{Builder, RingMode};
pub(crate) use shared::Shared;
pub(crate) use table::is_key;
pub(crate) use transfer::Progress;
pub use transfer::{Completion, Rejected};

use crate::sys::*;
use crate::{Outgoing, Readiness, Waiter, Watch, WatchId, raw};

/// A set of watches, from which [`Waiter`]s take events.
///
/// Each method is one system call and takes effect at once, also for threads
/// that are asleep on the queue. A `Waiter` can gather the same changes and
/// save the calls.
///
/// Clones are handles to the same queue, and so is a forked child's copy; the
/// queue closes with the last of them. [`duplicate`](Self::duplicate) makes an
/// independent one. The descriptor polls readable while there are events, so a
/// queue can be watched by another, or by epoll.
#[derive(Clone, Debug)]
pub struct Queue {
    pub(crate) shared: Arc<Shared>,
}

impl Queue {
    /// Opens a queue without a ring. [`Builder::open`] lists the errors.
    pub fn new() -> io::Result<Self> {
        Self::builder().open()
    }

    /// Starts on a queue with options, such as a ring.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A way for one thread to take events, 64 to a system call at most.
    pub fn waiter(&self) -> Waiter {
        Waiter::with_batch(self, 64)
    }

    /// Adds a watch, whose events carry `token`. If the source is ready already,
    /// that is reported. One source can have any number of watches.
    pub fn add(&self, watch: Watch<'_>, token: u64) -> io::Result<WatchId> {
        let (id, mut change) = self.shared.addition(watch.record(), token)?;
        if id.is_transfer() {
            // The watch must outlast its completions, for `Transfers` to ask after it.
            change.req_flags &= !(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH);
            self.shared
                .transfers
                .insert(self.fd(), id, change.priority, change.group);
        }
        self.apply(change)
            .inspect_err(|_| self.shared.discard(id.key))?;
        Ok(id)
    }

    /// Gives a watch the options of `watch`, which must be of the same kind, and
    /// checks its source again. The source and the token stay as they are. This
    /// restarts a timer, and enables a watch that was disabled.
    ///
    /// # Errors
    ///
    /// `NotFound` if the watch has ended or its file has closed.
    pub fn modify(&self, id: WatchId, watch: Watch<'_>) -> io::Result<()> {
        self.apply(self.shared.modification(id, watch)?)
    }

    /// Removes a watch. From now on no waiter, in any thread or forked process,
    /// returns an event of it, not even one that was fetched or is in the ring.
    ///
    /// The descriptor may be closed already, and removing a watch that has ended
    /// is no error. A transfer in progress is abandoned, with its buffer and
    /// whatever was received into it.
    pub fn remove(&self, id: WatchId) -> io::Result<()> {
        self.shared
            .removal(id)?
            .map_or(Ok(()), |change| self.apply(change))
    }

    /// Triggers a [`Watch::user`]. Until the event is fetched, further posts add
    /// their `bits` to it and replace its `data`.
    ///
    /// ```standalone_crate
    /// use kevent::{Kind, Queue, Watch};
    ///
    /// let queue = Queue::new()?;
    /// let bell = queue.add(Watch::user(), 0)?;
    /// let remote = queue.clone();
    /// std::thread::spawn(move || remote.post(bell, 0b10, 42));
    ///
    /// let event = queue.waiter().wait()?;
    /// assert!(matches!(event.kind, Kind::User { bits: 0b10, data: 42, .. }));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn post(&self, id: WatchId, bits: u32, data: u64) -> io::Result<()> {
        self.apply(self.shared.post(id, bits, data)?)
    }

    /// Makes a descriptor whose readiness this process decides, to pass to a
    /// client. Once every copy of it is closed, the watch reports
    /// [`Kind::HandleClosed`](crate::Kind::HandleClosed). Once the watch is
    /// removed, the client sees a hang-up.
    ///
    /// ```standalone_crate
    /// use kevent::{Kind, PollEvents, Queue, Watch};
    ///
    /// let (daemon, client) = (Queue::new()?, Queue::new()?);
    /// let (job, handle) = daemon.add_handle(0)?;
    /// client.add(Watch::readable(&handle).once(), 0)?;
    ///
    /// daemon.set_readiness(job, PollEvents::IN)?;
    /// assert!(matches!(client.waiter().wait()?.kind, Kind::Poll(PollEvents::IN)));
    ///
    /// drop(handle);
    /// assert!(matches!(daemon.waiter().wait()?.kind, Kind::HandleClosed));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn add_handle(&self, token: u64) -> io::Result<(WatchId, OwnedFd)> {
        let record = ukevent {
            type_: KEVENT_HANDLE,
            ..Default::default()
        };
        let (id, _) = self.shared.addition(record, token)?;
        let handle = raw::handle(self.fd(), id.id, id.key, KEVENT_FD_CLOEXEC);
        Ok((id, handle.inspect_err(|_| self.shared.discard(id.key))?))
    }

    /// Replaces a handle's readiness, and wakes its client if any bit is set.
    ///
    /// # Errors
    ///
    /// `BrokenPipe` or `NotFound` if the client has gone.
    pub fn set_readiness(&self, id: WatchId, readiness: impl Into<Readiness>) -> io::Result<()> {
        self.apply(self.shared.readiness(id, readiness.into())?)
    }

    /// Sends a message to a process or a [thread](crate::thread_id).
    ///
    /// ```standalone_crate
    /// use kevent::{Kind, Queue, Watch};
    ///
    /// let queue = Queue::new()?;
    /// queue.add(Watch::messages(7), 0)?;
    /// queue.send_message(std::process::id(), 7, [1, 2])?;
    ///
    /// let Kind::Message(message) = queue.waiter().wait()?.kind else { panic!() };
    /// assert_eq!((message.pid, message.data), (std::process::id(), [1, 2]));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `ConnectionRefused` if no watch accepts the code, `WouldBlock` if its
    /// backlog is full, `PermissionDenied` without the right to send, and
    /// `ESRCH` if there is no such process.
    pub fn send_message(&self, pid: u32, code: u32, data: [u64; 2]) -> io::Result<()> {
        let mut message = Outgoing::new(pid, code, data);
        self.send_messages(slice::from_mut(&mut message))?;
        message.result()
    }

    /// Sends up to 65,536 messages in order, and returns how many failed. Each
    /// has its own [`result`](Outgoing::result).
    pub fn send_messages(&self, messages: &mut [Outgoing]) -> io::Result<usize> {
        raw::send(self.fd(), Outgoing::as_raw(messages))
    }

    /// An independent queue with a copy of each watch, under the same id and
    /// token, and an empty ring like this one's. Take it before a `fork` to give
    /// the child a queue of its own.
    ///
    /// Watches of signals, messages, transfers and handles are not copied, and
    /// nor are changes that a waiter has only gathered.
    pub fn duplicate(&self) -> io::Result<Self> {
        let Shared {
            ring,
            table,
            number,
            ..
        } = &*self.shared;
        let fd = raw::clone(self.fd(), KEVENT_FD_CLOEXEC)?;
        let ring = ring
            .as_ref()
            .map(|(ring, mode)| (*mode, ring.capacity() as u32));
        open::assemble(fd, ring, table.duplicate()?, *number)
    }

    /// The module's ABI version, features and limits.
    pub fn info(&self) -> io::Result<kevent_info> {
        raw::info(self.fd())
    }

    /// The mapped ring, if the queue has one. Events popped from it directly
    /// are raw, and are not checked against removals.
    #[inline]
    pub fn ring(&self) -> Option<&raw::Ring> {
        self.shared.ring.as_ref().map(|(ring, _)| ring)
    }

    /// The descriptor, for the crate's own calls.
    #[inline]
    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.shared.fd.as_fd()
    }

    #[inline]
    fn apply(&self, mut change: ukevent) -> io::Result<()> {
        // SAFETY: only a waiter's changes lend buffers.
        unsafe { raw::ctl(self.fd(), change.op.into(), slice::from_mut(&mut change)) }?;
        let failed = self.shared.settle(&change);
        raw::error(&change).filter(|_| failed).map_or(Ok(()), Err)
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.table.exposed().store(true, Ordering::Relaxed);
        self.fd()
    }
}

impl AsRawFd for Queue {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

#[inline]
fn broke_with(record: &ukevent, errno: libc::c_int) -> bool {
    record.ret_flags & KEVENT_RET_BROKEN != 0 && record.ret_data[0] == errno as u32
}

/// Whether the answer to a REMOVE says that the kernel no longer has the watch.
#[inline]
fn is_removed(answer: &ukevent) -> bool {
    answer.ret_flags == KEVENT_RET_DONE || broke_with(answer, libc::ENOENT)
}
