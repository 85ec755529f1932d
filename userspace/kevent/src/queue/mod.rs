// SPDX-License-Identifier: MIT OR Apache-2.0
//! A queue, and the changes that are made at once.

mod explain;
mod handover;
mod names;
mod notice;
mod open;
mod settings;
mod shared;
mod shutdown;
mod signals;
mod sweep;
mod table;
mod transfer;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{io, slice};

pub(crate) use explain::refusal;
pub(crate) use handover::Owed;
pub use names::{Log, Name};
pub(crate) use notice::Notice;
pub use open::{Builder, RingMode};
pub(crate) use settings::with_room_for_restarts;
pub(crate) use shared::{Outcome, Shared};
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

    /// A way for one thread to take events. While it has the queue to itself it
    /// fetches up to 64 at a time, and otherwise one, so that all workers get work.
    pub fn waiter(&self) -> Waiter {
        Waiter::new(self, None)
    }

    /// Adds a watch, whose events carry `token`. If the source is ready already,
    /// that is reported. One source can have any number of watches.
    ///
    /// # Errors
    ///
    /// The kernel's errno. Where that would not tell what is wrong, the error has
    /// its kind and a message that does, and the errno is its `source`.
    pub fn add(&self, watch: Watch<'_>, token: u64) -> io::Result<WatchId> {
        let (id, mut change) = self.shared.addition(watch.record(), token)?;
        if id.is_transfer() {
            // The watch must outlast its completions, for `Transfers` to ask after it.
            change.req_flags &= !(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH);
            self.shared
                .transfers
                .insert(self.fd(), id, change.priority, change.group);
        }
        self.shared
            .apply(change)
            .inspect_err(|_| _ = self.shared.table.discard(id.key))?;
        if id.type_ == KEVENT_SIGNAL {
            let twin = self.shared.signals.add(self.fd(), &change);
            twin.inspect_err(|_| _ = self.remove_unannounced(id))?;
        }
        Ok(id)
    }

    /// Gives a watch the options of `watch`, which must be of the same kind, and
    /// checks its source again. The source and the token stay as they are. This
    /// enables a watch that was disabled, and starts a timer over. Unless several threads
    /// have restarted the timer, that takes back an expiry that has not been handed out.
    ///
    /// Every option is replaced. To keep them, use [`rearm`](Self::rearm).
    ///
    /// # Errors
    ///
    /// `NotFound` if the watch has ended or its file has closed.
    pub fn modify(&self, id: WatchId, watch: Watch<'_>) -> io::Result<()> {
        self.shared.apply(self.shared.modification(id, watch)?)
    }

    /// Enables a watch with the options that it has, as after each event of a
    /// [`dispatch`](Watch::dispatch) watch. A timer starts over.
    ///
    /// ```standalone_crate
    /// use kevent::{Queue, Watch};
    ///
    /// let (socket, _peer) = std::os::unix::net::UnixStream::pair()?;
    /// let queue = Queue::new()?;
    /// queue.add(Watch::writable(&socket).dispatch().priority(5), 0)?;
    ///
    /// let mut waiter = queue.waiter();
    /// for _ in 0..3 {
    ///     let event = waiter.wait()?;
    ///     assert_eq!(event.priority, 5);
    ///     queue.rearm(event.watch)?;
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`modify`](Self::modify), and `InvalidInput` for a handle, a transfer
    /// or a watch from the [`raw`] layer.
    pub fn rearm(&self, id: WatchId) -> io::Result<()> {
        self.shared.apply(self.shared.switch(id, true)?)
    }

    /// Makes a watch [`disabled`](Watch::disabled), and keeps its other options.
    /// The errors are those of [`rearm`](Self::rearm).
    pub fn pause(&self, id: WatchId) -> io::Result<()> {
        self.shared.apply(self.shared.switch(id, false)?)
    }

    /// [Re-arms](Self::rearm) a watch that is paused or was added disabled, and
    /// does nothing to any other.
    pub fn resume(&self, id: WatchId) -> io::Result<()> {
        let change = self.shared.resumption(id)?;
        change.map_or(Ok(()), |change| self.shared.apply(change))
    }

    /// Removes a watch. From now on no waiter, in any thread or forked process,
    /// returns an event of it, not even one that was fetched or is in the ring.
    ///
    /// The descriptor may be closed already, and removing a watch that has ended
    /// is no error. A transfer in progress is abandoned, with its buffer and
    /// whatever was received into it.
    pub fn remove(&self, id: WatchId) -> io::Result<()> {
        let notice = self.shared.removal_notice(id);
        self.remove_unannounced(id)?;
        self.shared.notify(notice.into_iter())
    }

    /// Removes a watch without telling a dispatcher.
    pub(crate) fn remove_unannounced(&self, id: WatchId) -> io::Result<()> {
        let change = self.shared.removal(id)?;
        change.map_or(Ok(()), |change| self.shared.apply(change))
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
        self.shared.apply(self.shared.post(id, bits, data)?)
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
        Ok((
            id,
            handle.inspect_err(|_| _ = self.shared.table.discard(id.key))?,
        ))
    }

    /// Replaces a handle's readiness, and wakes its client if any bit is set.
    ///
    /// # Errors
    ///
    /// `BrokenPipe` or `NotFound` if the client has gone.
    pub fn set_readiness(&self, id: WatchId, readiness: impl Into<Readiness>) -> io::Result<()> {
        self.shared
            .apply(self.shared.readiness(id, readiness.into())?)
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
    /// nor are changes that a waiter has only gathered. The id of a watch that
    /// either queue gains afterwards is `InvalidInput` on the other.
    pub fn duplicate(&self) -> io::Result<Self> {
        let Shared {
            ring,
            table,
            signals,
            ..
        } = &*self.shared;
        let fd = raw::clone(self.fd(), KEVENT_FD_CLOEXEC)?;
        signals.remove_from(fd.as_fd());
        let ring = ring
            .as_ref()
            .map(|(ring, mode)| (*mode, ring.capacity() as u32));
        let table = table.duplicate(|settings| {
            // Only the ticket of an event that was handed over has `ret_flags`.
            let ukevent {
                type_, ret_flags, ..
            } = settings.load();
            let uncopied = [
                KEVENT_SIGNAL,
                KEVENT_MESSAGE,
                KEVENT_RECV,
                KEVENT_SEND,
                KEVENT_HANDLE,
            ];
            ret_flags == 0 && !uncopied.contains(&type_)
        });
        open::assemble(fd, ring, table?)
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
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared
            .table
            .common()
            .exposed
            .store(true, Ordering::Relaxed);
        self.fd()
    }
}

impl AsRawFd for Queue {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

/// No lock of this crate guards anything that a panic could leave half done.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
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
