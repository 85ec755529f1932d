// SPDX-License-Identifier: MIT OR Apache-2.0
//! The buffers of RECV and SEND watches.
//!
//! The queue owns a buffer for as long as the kernel may touch it, so no drop or
//! `mem::forget` of anything the caller holds can free it early. It leaves in one
//! of three ways, each on the kernel's word:
//!
//! - its completion has arrived, which disables the watch;
//! - the change that would have lent it was refused;
//! - the watch was removed, or is not there. A change that is still gathered
//!   somewhere then breaks, because no later watch has the same key.
//!
//! A forked child has copies of the buffers, which the kernel does not know.

use std::os::fd::BorrowedFd;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{error, fmt, io, mem};

use super::table::index_of;
use crate::process::Process;
use crate::sys::*;
use crate::{Kind, WatchId, invalid, raw};

/// The end of a transfer, which gives the buffer back.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// The bytes moved. Receiving 0 means end-of-file, or an empty datagram.
    pub result: io::Result<usize>,
    /// The buffer, with what was received added to its end, or with what was
    /// sent taken from its start.
    pub buffer: Vec<u8>,
    /// Whether the rest of a datagram was dropped for lack of room.
    pub truncated: bool,
    /// Whether control data, such as passed descriptors, was dropped.
    pub control_lost: bool,
}

impl Completion {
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
}

impl Transfer {
    fn is(&self, watch: WatchId) -> bool {
        self.watch == watch && self.owner == Process::current()
    }

    /// Keeps the buffer, and returns the change that lends it.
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

    fn complete(&mut self, record: &ukevent) -> Option<Progress> {
        let mut buffer = self.buffer.take()?;
        let moved = raw::error(record).map_or(Ok(record.ret_data[0] as usize), Err);
        if self.watch.type_ == KEVENT_RECV {
            let mut completion = Completion::new(moved, buffer);
            if let Ok(moved) = completion.result {
                let buffer = &mut completion.buffer;
                let len = buffer.len().saturating_add(moved).min(buffer.capacity());
                // SAFETY: the kernel wrote `moved` bytes at the start of the spare capacity.
                unsafe { buffer.set_len(len) };
                completion.truncated = record.ret_data[1] & KEVENT_RECV_TRUNCATED != 0;
                completion.control_lost = record.ret_data[1] & KEVENT_RECV_CONTROL_LOST != 0;
            }
            return Some(Progress::Done(Kind::Received(completion)));
        }
        if let Ok(moved) = moved {
            self.sent = self.sent.saturating_add(moved).min(buffer.len());
            if self.sent < buffer.len() {
                return Some(Progress::Continue(self.lend(buffer)));
            }
        }
        let sent = mem::take(&mut self.sent);
        buffer.drain(..sent);
        Some(Progress::Done(Kind::Sent(Completion::new(
            moved.map(|_| sent),
            buffer,
        ))))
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
pub(crate) struct Transfers(Mutex<Vec<Option<Transfer>>>);

impl Transfers {
    pub fn insert(&self, queue: BorrowedFd<'_>, watch: WatchId, priority: u8, group: u8) {
        let (mut transfers, index) = (self.lock(), index_of(watch.key));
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
        };
        // The entry's last watch is still here if another process removed it.
        if let Some(old) = transfers[index].replace(new) {
            old.abandon(queue, false);
        }
    }

    /// Takes the buffer and returns the change that lends it to the kernel.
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

    fn lock(&self) -> MutexGuard<'_, Vec<Option<Transfer>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn find(transfers: &mut [Option<Transfer>], watch: WatchId) -> Option<&mut Transfer> {
    transfers
        .get_mut(index_of(watch.key))?
        .as_mut()
        .filter(|transfer| transfer.is(watch))
}
