// SPDX-License-Identifier: MIT OR Apache-2.0
//! The buffers of RECV and SEND watches.
//!
//! The queue owns a buffer for as long as the kernel may touch it, so no drop or
//! `mem::forget` of anything the caller holds can free it early. It leaves in one
//! of three ways, each on the kernel's word:
//!
//! - its completion has arrived, or it was sent at once. Both disable the watch;
//! - the change that would have lent it was refused;
//! - the watch was removed, or is not there. A change that is still gathered
//!   somewhere then breaks, because no later watch has the same key.
//!
//! A forked child has copies of the buffers, which the kernel does not know.

use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::{error, fmt, io, mem};

use super::explain::status;
use super::table::index_of;
use crate::process::Process;
use crate::sys::*;
use crate::{Kind, WatchId, invalid, raw};

/// The end of a transfer, which gives the buffer back.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// The buffer, with what was received added to its end, or with what was
    /// sent taken from its start.
    pub buffer: Vec<u8>,
    // After the buffer: dropping it can panic, and with nothing left to drop then, the
    // code that drops an event is short enough to inline, and mostly to leave out.
    /// The bytes moved. Receiving 0 means end-of-file, or an empty datagram.
    pub result: io::Result<usize>,
    /// Whether the rest of a datagram was dropped for lack of room.
    pub truncated: bool,
    /// Whether control data, such as passed descriptors, was dropped.
    pub control_lost: bool,
}

impl Completion {
    #[inline]
    pub(crate) fn new(result: io::Result<usize>, buffer: Vec<u8>) -> Self {
        Self {
            result,
            buffer,
            truncated: false,
            control_lost: false,
        }
    }
}

/// A transfer that could not start. `?` turns it into its [`io::Error`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Rejected {
    /// Why.
    pub error: io::Error,
    /// The buffer, untouched.
    pub buffer: Vec<u8>,
}

impl fmt::Display for Rejected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl error::Error for Rejected {}

impl From<Rejected> for io::Error {
    fn from(rejected: Rejected) -> Self {
        rejected.error
    }
}

/// What follows from a completion.
pub(crate) enum Progress {
    Done(Kind),
    /// A send was short, and this change sends the rest.
    Continue(ukevent),
}

#[derive(Debug)]
struct Transfer {
    watch: WatchId,
    owner: Process,
    priority: u8,
    group: u8,
    /// Present while it is lent.
    buffer: Option<Vec<u8>>,
    sent: usize,
    /// For a send: which socket it is, since its number may come to name another file.
    inode: Option<Inode>,
    /// Keeps the socket open while a send has more to go.
    socket: Option<OwnedFd>,
}

type Inode = (libc::dev_t, libc::ino64_t);

fn inode_of(fd: u32) -> Option<Inode> {
    status(fd).map(|status| (status.st_dev, status.st_ino))
}

impl Transfer {
    #[inline]
    fn is(&self, watch: WatchId) -> bool {
        self.watch.key == watch.key && self.owner == Process::current()
    }

    /// Keeps the buffer, and returns the change that lends it.
    #[inline(always)]
    fn lend(&mut self, buffer: Vec<u8>) -> ukevent {
        let buffer = self.buffer.insert(buffer);
        let (address, len) = if self.watch.type_ == KEVENT_RECV {
            let room = buffer.spare_capacity_mut();
            (room.as_mut_ptr() as usize, room.len())
        } else {
            let rest = &buffer[self.sent..];
            (rest.as_ptr() as usize, rest.len())
        };
        ukevent {
            priority: self.priority,
            group: self.group,
            ext: [address as u64, len.min(i32::MAX as usize) as u64],
            ..self.watch.change(KEVENT_CTL_MODIFY)
        }
    }

    #[inline(always)]
    fn received(&mut self, record: &ukevent) -> Option<Completion> {
        let mut buffer = self.buffer.take()?;
        if let Some(error) = raw::error(record) {
            return Some(Completion::new(Err(error), buffer));
        }
        let [moved, lost] = record.ret_data;
        let len = buffer
            .len()
            .saturating_add(moved as usize)
            .min(buffer.capacity());
        // SAFETY: the kernel wrote `moved` bytes at the start of the spare capacity.
        unsafe { buffer.set_len(len) };
        Some(Completion {
            buffer,
            result: Ok(moved as usize),
            truncated: lost & KEVENT_RECV_TRUNCATED != 0,
            control_lost: lost & KEVENT_RECV_CONTROL_LOST != 0,
        })
    }

    fn complete(&mut self, record: &ukevent) -> Option<Progress> {
        if self.watch.type_ == KEVENT_RECV {
            return Some(Progress::Done(Kind::Received(self.received(record)?)));
        }
        let mut buffer = self.buffer.take()?;
        let moved = raw::error(record).map_or(Ok(record.ret_data[0] as usize), Err);
        if let Ok(moved) = moved {
            self.sent = self.sent.saturating_add(moved).min(buffer.len());
            if self.sent < buffer.len() {
                return Some(Progress::Continue(self.lend(buffer)));
            }
        }
        self.socket = None;
        let sent = mem::take(&mut self.sent);
        buffer.drain(..sent);
        Some(Progress::Done(Kind::Sent(Completion::new(
            moved.map(|_| sent),
            buffer,
        ))))
    }

    /// Takes a descriptor of the socket, unless the caller's has been closed or reused.
    fn hold_socket(&mut self) -> io::Result<()> {
        let number = self.watch.id.raw[0];
        if self.buffer.is_none() || self.inode.is_none() || inode_of(number) != self.inode {
            return Ok(());
        }
        // SAFETY: the call takes only numbers, and leaves the descriptor as it is.
        let copy = raw::check(unsafe { libc::fcntl(number as i32, libc::F_DUPFD_CLOEXEC, 3) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        self.socket = Some(unsafe { OwnedFd::from_raw_fd(copy as i32) });
        Ok(())
    }

    /// Frees the buffer if the kernel gives it up, and leaks it otherwise.
    ///
    /// `EBUSY` means that the bytes have moved, or that another thread is moving
    /// them right now. `alone` rules out the second.
    fn abandon(self, queue: BorrowedFd<'_>, alone: bool) {
        if self.buffer.is_none() || self.owner != Process::current() {
            return;
        }
        let mut remove = [self.watch.to_raw()];
        // SAFETY: a REMOVE lends nothing.
        let called = unsafe { raw::ctl(queue, KEVENT_CTL_REMOVE, &mut remove) }.is_ok();
        let busy = super::broke_with(&remove[0], libc::EBUSY);
        if !(called && (super::is_removed(&remove[0]) || (busy && alone))) {
            mem::forget(self.buffer);
        }
    }
}

/// This process's transfer watches, by their index in the table.
#[derive(Debug, Default)]
pub(crate) struct Transfers(Mutex<Vec<Option<Transfer>>>, AtomicBool);

impl Transfers {
    /// Whether there has ever been one.
    #[inline]
    pub fn are_used(&self) -> bool {
        self.1.load(Relaxed)
    }

    pub fn insert(&self, queue: BorrowedFd<'_>, watch: WatchId, priority: u8, group: u8) {
        let (mut transfers, index) = (self.lock(), index_of(watch.key));
        self.1.store(true, Relaxed);
        if transfers.len() <= index {
            transfers.resize_with(index + 1, || None);
        }
        let new = Transfer {
            watch,
            owner: Process::current(),
            priority,
            group,
            buffer: None,
            sent: 0,
            inode: (watch.type_ == KEVENT_SEND)
                .then(|| inode_of(watch.id.raw[0]))
                .flatten(),
            socket: None,
        };
        // The entry's last watch is still here if another process removed it.
        if let Some(old) = transfers[index].replace(new) {
            old.abandon(queue, false);
        }
    }

    /// Takes the buffer and returns the change that lends it to the kernel.
    #[inline(always)]
    pub fn lend(&self, watch: WatchId, buffer: Vec<u8>) -> Result<ukevent, Rejected> {
        let error = match find(&mut self.lock(), watch) {
            None => invalid("the watch was not added by this process, or has ended"),
            Some(transfer) if transfer.buffer.is_some() => io::Error::new(
                io::ErrorKind::ResourceBusy,
                "the watch's last transfer has not completed",
            ),
            Some(transfer) => return Ok(transfer.lend(buffer)),
        };
        Err(Rejected { error, buffer })
    }

    /// Like [`complete`](Self::complete), for a receive whose buffer is in this process.
    #[inline(always)]
    pub fn received(&self, watch: WatchId, record: &ukevent) -> Option<Completion> {
        find(&mut self.lock(), watch)?.received(record)
    }

    /// Takes back the buffer of a send that the kernel finished at once.
    #[inline]
    pub fn sent_at_once(&self, watch: WatchId) -> Option<Completion> {
        let mut buffer = find(&mut self.lock(), watch)?.buffer.take()?;
        let len = buffer.len();
        buffer.clear();
        Some(Completion::new(Ok(len), buffer))
    }

    /// Keeps the socket open until a send that is under way has completed.
    pub fn hold_socket(&self, watch: WatchId) -> io::Result<()> {
        find(&mut self.lock(), watch).map_or(Ok(()), Transfer::hold_socket)
    }

    /// Lets the socket of a send that is being abandoned close.
    pub fn release_socket(&self, watch: WatchId) {
        let socket = find(&mut self.lock(), watch).and_then(|transfer| transfer.socket.take());
        // Outside the lock, since a close can linger.
        drop(socket);
    }

    /// `record` is the watch's completion, or the refused change that lent its buffer.
    pub fn complete(&self, watch: WatchId, record: &ukevent) -> Progress {
        let progress = find(&mut self.lock(), watch).and_then(|transfer| transfer.complete(record));
        progress.unwrap_or_else(|| {
            Progress::Done(Kind::Failed(invalid(
                "the transfer's buffer is in another process",
            )))
        })
    }

    /// The kernel has said that it has no watch with this `id` and `key`.
    pub fn forget(&self, id: kevent_id, key: u64, type_: Option<u32>) {
        if let Some(slot) = self.lock().get_mut(index_of(key)) {
            slot.take_if(|Transfer { watch, .. }| {
                (watch.id, watch.key) == (id, key) && type_.is_none_or(|type_| type_ == watch.type_)
            });
        }
    }

    /// `alone` says that no thread of this process can be in a call on the queue.
    pub fn abandon_all(&self, queue: BorrowedFd<'_>, alone: bool) {
        for transfer in self.lock().drain(..).flatten() {
            transfer.abandon(queue, alone);
        }
    }

    #[inline]
    fn lock(&self) -> MutexGuard<'_, Vec<Option<Transfer>>> {
        super::lock(&self.0)
    }
}

#[inline]
fn find(transfers: &mut [Option<Transfer>], watch: WatchId) -> Option<&mut Transfer> {
    transfers
        .get_mut(index_of(watch.key))?
        .as_mut()
        .filter(|transfer| transfer.is(watch))
}
