// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the clones of a [`Queue`](super::Queue) and its waiters have in common,
//! and the bookkeeping around a change, whether it is made at once or gathered.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::table::Table;
use super::transfer::Transfers;
use super::{broke_with, is_removed};
use crate::raw::{self, Ring};
use crate::sys::*;
use crate::waiter::Unseen;
use crate::{Readiness, Watch, WatchId, invalid};

#[derive(Debug)]
pub(crate) struct Shared {
    pub fd: OwnedFd,
    pub ring: Option<(Ring, super::RingMode)>,
    pub table: Table,
    pub transfers: Transfers,
    /// What waiters had fetched but not handed out when they were dropped.
    pub leftovers: Mutex<Vec<Unseen>>,
    /// Tells this queue's watch ids from those of others.
    pub number: u32,
}

impl Shared {
    /// The watch that an event or a change is about.
    #[inline]
    pub fn watch_of(&self, record: &ukevent) -> WatchId {
        let mut id = record.id;
        if record.req_flags & KEVENT_REQ_MESSAGE_CLASS != 0 {
            id.raw[0] &= KEVENT_MESSAGE_CLASS_MASK;
        }
        WatchId {
            key: record.user,
            id,
            type_: record.type_,
            queue: self.number,
        }
    }

    /// Names a new watch, and returns the change that adds it.
    #[inline]
    pub fn addition(&self, record: ukevent, token: u64) -> io::Result<(WatchId, ukevent)> {
        if self.table.sweep_is_due() {
            self.sweep()?;
        }
        let user = self.table.insert(token).ok_or_else(|| self.full())?;
        let record = ukevent { user, ..record };
        Ok((self.watch_of(&record), record))
    }

    #[inline]
    pub fn modification(&self, id: WatchId, watch: Watch<'_>) -> io::Result<ukevent> {
        let record = watch.record();
        self.check(id, record.type_)?;
        if id.is_transfer() {
            return Err(invalid("a recv or send watch cannot be modified"));
        }
        Ok(ukevent {
            id: id.id,
            user: id.key,
            op: KEVENT_CTL_MODIFY as u8,
            ..record
        })
    }

    /// Ends a watch, and returns the change that tells the kernel unless it had ended before.
    #[inline]
    pub fn removal(&self, id: WatchId) -> io::Result<Option<ukevent>> {
        self.check_queue(id)?;
        Ok(self
            .table
            .retire(id.key)
            .then(|| id.change(KEVENT_CTL_REMOVE)))
    }

    #[inline]
    pub fn post(&self, id: WatchId, bits: u32, data: u64) -> io::Result<ukevent> {
        self.check(id, KEVENT_USER)?;
        Ok(ukevent {
            event: bits,
            ext: [data, 0],
            ..id.change(KEVENT_CTL_POST)
        })
    }

    pub fn readiness(&self, id: WatchId, readiness: Readiness) -> io::Result<ukevent> {
        self.check(id, KEVENT_HANDLE)?;
        let mut record = ukevent {
            event: readiness.events.bits(),
            ..id.change(KEVENT_CTL_POST)
        };
        if let Some(class) = readiness.class {
            (record.priority, record.group) = class;
            record.req_flags = KEVENT_REQ_INHERIT;
        }
        Ok(record)
    }

    /// Takes note of the kernel's answer to a change. Returns whether it is a
    /// failure that the caller should hear of.
    #[inline]
    pub fn settle(&self, change: &ukevent) -> bool {
        let broken = change.ret_flags & KEVENT_RET_BROKEN != 0;
        match u32::from(change.op) {
            KEVENT_CTL_ADD if !broken => {
                if let Some(fd) = self.watch_of(change).descriptor() {
                    self.table.set_descriptor(change.user, fd);
                }
            }
            KEVENT_CTL_REMOVE if is_removed(change) => {
                if self.watch_of(change).is_transfer() {
                    self.transfers
                        .forget(change.id, change.user, Some(change.type_));
                }
                self.table.release(change.user);
                return false;
            }
            // A completion is on its way, and the waiter that meets it tries again.
            KEVENT_CTL_REMOVE if broke_with(change, libc::EBUSY) => return false,
            _ => {}
        }
        broken
    }

    /// Ends a watch that the kernel does not have.
    #[inline]
    pub fn discard(&self, key: u64) {
        self.table.retire(key);
        self.table.release(key);
    }

    /// Checks that `id` is a live watch of this queue and of this type.
    #[inline]
    pub fn check(&self, id: WatchId, type_: u32) -> io::Result<()> {
        self.check_queue(id)?;
        if id.type_ != type_ {
            return Err(invalid("the watch is of another kind of source"));
        }
        match self.table.token(id.key) {
            Some(_) => Ok(()),
            None => Err(io::Error::new(
                io::ErrorKind::NotFound,
                "the watch has ended",
            )),
        }
    }

    #[inline]
    pub fn check_queue(&self, id: WatchId) -> io::Result<()> {
        if id.queue == self.number {
            Ok(())
        } else {
            Err(invalid("the watch belongs to another queue"))
        }
    }

    /// Ends the watches that were left behind when their files closed.
    ///
    /// A POST without a type is a harmless question: `EINVAL` if the watch lives,
    /// since it cannot be posted to, and `ENOENT` if it is gone or its file has closed.
    #[cold]
    fn sweep(&self) -> io::Result<()> {
        let probe = |(user, fd)| ukevent {
            id: kevent_id::new(fd),
            user,
            ..Default::default()
        };
        let mut watches = self.table.descriptors().map(probe).peekable();
        let mut batch = [ukevent::default(); 64];
        let mut released = 0;
        while watches.peek().is_some() {
            let asked = batch
                .iter_mut()
                .zip(&mut watches)
                .map(|(slot, probe)| *slot = probe)
                .count();
            // SAFETY: a POST lends nothing.
            unsafe { raw::ctl(self.fd.as_fd(), KEVENT_CTL_POST, &mut batch[..asked]) }?;
            let mut closed = 0;
            for index in 0..asked {
                let answer = batch[index];
                if broke_with(&answer, libc::ENOENT) {
                    self.transfers.forget(answer.id, answer.user, None);
                    self.discard(answer.user);
                    batch[closed] = answer;
                    closed += 1;
                }
            }
            // The kernel would keep their memory until the user reached its limit.
            // SAFETY: a REMOVE lends nothing.
            unsafe { raw::ctl(self.fd.as_fd(), KEVENT_CTL_REMOVE, &mut batch[..closed]) }?;
            released += closed;
        }
        self.table.note_sweep(released);
        Ok(())
    }

    #[cold]
    fn full(&self) -> io::Error {
        let most = self.table.capacity();
        io::Error::new(
            io::ErrorKind::QuotaExceeded,
            format!("the queue has {most} watches; Builder::max_watches raises the limit"),
        )
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Closing our descriptor is not enough if a copy of it lives on.
        let alone = !self.table.exposed().load(Ordering::Relaxed);
        self.transfers.abandon_all(self.fd.as_fd(), alone);
    }
}
