// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the clones of a [`Queue`](super::Queue) and its waiters have in common,
//! and the bookkeeping around a change, whether it is made at once or gathered.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering;
use std::{io, slice};

use super::handover::Handover;
use super::names::Unread;
use super::settings::{self, Settings};
use super::signals::Signals;
use super::table::{Table, is_key};
use super::transfer::Transfers;
use super::{Notice, broke_with, explain, is_removed};
use crate::raw::{self, Ring};
use crate::sys::*;
use crate::{Readiness, Watch, WatchId, invalid};

#[derive(Debug)]
pub(crate) struct Shared {
    pub fd: OwnedFd,
    pub ring: Option<(Ring, super::RingMode)>,
    pub table: Table,
    pub transfers: Transfers,
    pub signals: Signals,
    pub unread: Unread,
    pub handover: Handover,
}

/// What is left to do about a change that the kernel has answered.
pub(crate) enum Outcome {
    Done,
    /// The caller should hear of it.
    Refused,
    /// This has to be sent in its place.
    Retry(ukevent),
}

impl Shared {
    /// The watch that an event or a change is about, given its settings if it has any.
    #[inline]
    pub fn watch_of(&self, record: &ukevent, settings: Option<&Settings>) -> WatchId {
        let mut watch = WatchId::of(
            record,
            settings.map_or(self.table.number(), Settings::origin),
        );
        if record.req_flags & KEVENT_REQ_MESSAGE_CLASS != 0 {
            watch.id.raw[0] &= KEVENT_MESSAGE_CLASS_MASK;
        }
        watch
    }

    /// Names a new watch, and returns the change that adds it.
    #[inline]
    pub fn addition(&self, record: ukevent, token: u64) -> io::Result<(WatchId, ukevent)> {
        if self.table.sweep_is_due() {
            self.sweep()?;
        }
        let user = self.table.insert(token).ok_or_else(|| self.full())?;
        let mut change = ukevent { user, ..record };
        if let Some(settings) = self.table.settings(user) {
            settings.reset(&change);
            // A change that overtakes this one adds the timer itself.
            if change.type_ == KEVENT_TIMER {
                settings.number(&mut change);
            }
        }
        Ok((self.watch_of(&change, None), change))
    }

    #[inline]
    pub fn modification(&self, id: WatchId, watch: Watch<'_>) -> io::Result<ukevent> {
        let record = watch.record();
        self.check(id, record.type_)?;
        self.reconfiguration(id, record)
    }

    /// The change that enables or disables a watch, and keeps its other options.
    #[inline]
    pub fn switch(&self, id: WatchId, enabled: bool) -> io::Result<ukevent> {
        let mut record = self.options(id)?;
        record.req_flags &= !KEVENT_REQ_DISABLED;
        if !enabled {
            record.req_flags |= KEVENT_REQ_DISABLED;
        }
        self.reconfiguration(id, record)
    }

    /// The change that enables a watch, if it is paused.
    pub fn resumption(&self, id: WatchId) -> io::Result<Option<ukevent>> {
        let paused = self.options(id)?.req_flags & KEVENT_REQ_DISABLED != 0;
        paused.then(|| self.switch(id, true)).transpose()
    }

    #[inline]
    fn options(&self, id: WatchId) -> io::Result<ukevent> {
        self.check_queue(id)?;
        if !is_key(id.key) || id.type_ == KEVENT_HANDLE || id.is_transfer() {
            return Err(invalid(
                "a raw, handle, recv or send watch cannot be re-armed, paused or resumed",
            ));
        }
        Ok(self.table.settings(id.key).ok_or_else(ended)?.load())
    }

    #[inline]
    fn reconfiguration(&self, id: WatchId, record: ukevent) -> io::Result<ukevent> {
        if id.is_transfer() {
            return Err(invalid("a recv or send watch cannot be modified"));
        }
        let mut change = ukevent {
            id: id.id,
            type_: id.type_,
            user: id.key,
            op: KEVENT_CTL_MODIFY as u8,
            ..record
        };
        // One that the kernel will refuse must leave no trace.
        let Some(settings) = self
            .table
            .settings(id.key)
            .filter(|_| explain::is_well_formed(&change))
        else {
            return Ok(change);
        };
        if id.type_ == KEVENT_TIMER || !settings.equal(&change) {
            self.table.edit(id.key, |settings| {
                if id.type_ == KEVENT_TIMER {
                    settings.restart(&mut change);
                }
                settings.store(&change);
            });
        }
        settings.number(&mut change);
        Ok(change)
    }

    /// Ends a watch, and returns the change that tells the kernel unless it had ended before.
    #[inline]
    pub fn removal(&self, id: WatchId) -> io::Result<Option<ukevent>> {
        self.check_queue(id)?;
        if id.type_ == KEVENT_SEND {
            self.transfers.release_socket(id);
        }
        Ok(self
            .table
            .retire(id.key)
            .then(|| id.change(KEVENT_CTL_REMOVE)))
    }

    /// What tells a dispatcher, if there is one, of a removal that is about to be made.
    #[inline]
    pub fn removal_notice(&self, id: WatchId) -> Option<Notice> {
        if self.table.common().dispatcher.load(Ordering::Relaxed) == 0 {
            return None;
        }
        let (token, _) = self.table.get(id.key)?;
        Some(Notice::Removed { key: id.key, token })
    }

    #[inline]
    pub fn post(&self, id: WatchId, bits: u32, data: u64) -> io::Result<ukevent> {
        self.check(id, KEVENT_USER)?;
        Ok(self.numbered(ukevent {
            event: bits,
            ext: [data, 0],
            ..id.change(KEVENT_CTL_POST)
        }))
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
        if explain::is_well_formed(&record) {
            record = self.numbered(record);
        }
        Ok(record)
    }

    #[inline]
    fn numbered(&self, mut change: ukevent) -> ukevent {
        if let Some(settings) = self.table.settings(change.user) {
            settings.number(&mut change);
        }
        change
    }

    /// To be asked just before a change is sent. Returns false if a later one has
    /// overtaken it, and it must not be.
    #[inline(always)]
    pub fn admit(&self, change: &mut ukevent) -> bool {
        let key = change.user;
        let admitted = if !settings::is_numbered(change) {
            None
        } else if settings::is_post(change) {
            self.table.edit(key, |settings| settings.admit(change))
        } else {
            self.table
                .settings(key)
                .map(|settings| settings.admit(change))
        };
        admitted.unwrap_or(true)
    }

    /// Makes a change now.
    #[inline]
    pub fn apply(&self, mut change: ukevent) -> io::Result<()> {
        while self.admit(&mut change) {
            // SAFETY: only a waiter's changes lend buffers.
            unsafe {
                raw::ctl(
                    self.fd.as_fd(),
                    change.op.into(),
                    slice::from_mut(&mut change),
                )
            }?;
            match self.settle(&change) {
                Outcome::Done => break,
                Outcome::Refused => return Err(explain::refusal(&change)),
                Outcome::Retry(other) => change = other,
            }
        }
        Ok(())
    }

    /// Sends notices now. One that is on its way already is not doubled.
    pub fn notify(&self, notices: impl Iterator<Item = Notice>) -> io::Result<()> {
        for [add, post] in notices.map(Notice::changes) {
            let mut changes = [add, post];
            let mut call = raw::Call {
                changes: &mut changes,
                timeout: 0,
                ..Default::default()
            };
            // SAFETY: a notice lends nothing.
            unsafe {
                match self.ring {
                    Some(_) => raw::wait(self.fd.as_fd(), 0, &mut call),
                    None => raw::get_events(self.fd.as_fd(), 0, &mut [], &mut call),
                }
            }?;
            if raw::error(&changes[0]).is_some() && !broke_with(&changes[0], libc::EEXIST) {
                return Err(explain::refusal(&changes[0]));
            }
        }
        Ok(())
    }

    /// Takes note of the kernel's answer to a change.
    #[inline(always)]
    pub fn settle(&self, change: &ukevent) -> Outcome {
        let broken = change.ret_flags & KEVENT_RET_BROKEN != 0;
        match u32::from(change.op) {
            KEVENT_CTL_ADD if !broken => {
                if let Some(fd) = self.watch_of(change, None).descriptor() {
                    self.table.set_descriptor(change.user, fd);
                }
            }
            KEVENT_CTL_MODIFY if !broken && change.type_ == KEVENT_SIGNAL => {
                self.signals.follow(self.fd.as_fd(), change);
            }
            // It expired once, but is started over before anybody has heard of that.
            KEVENT_CTL_MODIFY
                if change.type_ == KEVENT_TIMER
                    && broke_with(change, libc::ENOENT)
                    && self.table.get(change.user).is_some() =>
            {
                return Outcome::Retry(ukevent {
                    op: KEVENT_CTL_ADD as u8,
                    ret_data: [0; 2],
                    ..*change
                });
            }
            KEVENT_CTL_REMOVE if is_removed(change) => {
                self.forget(change);
                return Outcome::Done;
            }
            // A completion is on its way, and the waiter that meets it tries again.
            KEVENT_CTL_REMOVE if broke_with(change, libc::EBUSY) => return Outcome::Done,
            _ => {}
        }
        if broken {
            Outcome::Refused
        } else {
            Outcome::Done
        }
    }

    /// Frees what belonged to the watch that `removal` has removed.
    fn forget(&self, removal: &ukevent) {
        match removal.type_ {
            KEVENT_RECV | KEVENT_SEND => {
                self.transfers
                    .forget(removal.id, removal.user, Some(removal.type_));
            }
            KEVENT_SIGNAL => self.signals.follow(self.fd.as_fd(), removal),
            KEVENT_INODE => self.unread.forget(removal.user),
            _ => {}
        }
        self.table.release(removal.user);
    }

    /// Checks that `id` is a live watch of this queue and of this type.
    #[inline(always)]
    pub fn check(&self, id: WatchId, type_: u32) -> io::Result<()> {
        self.check_queue(id)?;
        if id.type_ != type_ {
            return Err(invalid("the watch is of another kind of source"));
        }
        self.table.token(id.key).map(drop).ok_or_else(ended)
    }

    #[inline]
    pub fn check_queue(&self, id: WatchId) -> io::Result<()> {
        if self.table.knows(id.queue, id.key) {
            Ok(())
        } else {
            Err(invalid("the watch belongs to another queue"))
        }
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

#[cold]
fn ended() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "the watch has ended")
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Closing our descriptor is not enough if a copy of it lives on.
        let alone = !self.table.common().exposed.load(Ordering::Relaxed);
        self.transfers.abandon_all(self.fd.as_fd(), alone);
    }
}
