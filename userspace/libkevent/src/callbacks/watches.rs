// SPDX-License-Identifier: MIT OR Apache-2.0
//! Adding, changing and ending a loop's watches.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use kevent::sys::*;

use super::state::State;
use super::watch::{self, Callback, Watch};
use crate::messages::Codes;
use crate::pool::Pool;
use crate::{cancel, changes, error, events};

/// No pointer is this high, so the loop's watches stand apart from others on its queue.
const FIRST_TOKEN: u64 = 0xa000_0000_0000_0000;

/// Shared by all loops, so that one loop's watch means nothing to another.
static NEXT_TOKEN: AtomicU64 = AtomicU64::new(FIRST_TOKEN);

pub fn is_token(user: u64) -> bool {
    (FIRST_TOKEN..NEXT_TOKEN.load(Ordering::Relaxed)).contains(&user)
}

/// The program's record as the loop keeps it.
fn settings(record: &ukevent, token: u64) -> io::Result<ukevent> {
    // The first cannot be removed once its descriptor is closed; the second ends without an event.
    if record.req_flags & (KEVENT_REQ_POLL_EPOLL | KEVENT_REQ_SEND_QUIET) != 0 {
        return Err(error(libc::EINVAL));
    }
    Ok(ukevent {
        user: token,
        op: 0,
        ret_flags: 0,
        ret_data: [0; 2],
        ..*record
    })
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Deliver,
    Hold,
    Drop,
}

impl State {
    /// # Safety
    ///
    /// A buffer that `record` names must last as long as the watch.
    pub unsafe fn watch(&mut self, record: &ukevent, callback: Callback) -> io::Result<u64> {
        let queue = self.queue.as_raw_fd();
        if !watch::can_gather(record.type_) {
            if record.type_ == KEVENT_POOL {
                return Err(error(libc::EINVAL));
            }
            // SAFETY: of the types that lend memory, none gets here.
            let add = |record: &mut _| unsafe { changes::one(queue, KEVENT_CTL_ADD, record) };
            return self.watch_at_once(record, callback, add);
        }
        let token = NEXT_TOKEN.fetch_add(1, Ordering::Relaxed);
        let mut watch = Watch::new(settings(record, token)?, callback);
        if record.type_ == KEVENT_RECV_POOLED {
            let pool = self.pools.get(&record.ext[1]);
            let open = pool.filter(|pool| pool.strong_count() > 0);
            watch.pool = open.ok_or(error(libc::ENOBUFS))?.clone();
        }
        self.make_room()?;
        self.insert(watch);
        self.submit(token, record);
        Ok(token)
    }

    /// Keeps the watch that `add` makes in the kernel.
    pub fn watch_at_once(
        &mut self,
        record: &ukevent,
        callback: Callback,
        add: impl FnOnce(&mut ukevent) -> io::Result<()>,
    ) -> io::Result<u64> {
        let token = NEXT_TOKEN.fetch_add(1, Ordering::Relaxed);
        let mut watch = Watch::new(settings(record, token)?, callback);
        add(&mut watch.change())?;
        watch.added = true;
        self.insert(watch);
        Ok(token)
    }

    fn insert(&mut self, watch: Watch) {
        let token = watch.record.user;
        if let Some(fd) = events::descriptor(&watch.record) {
            self.by_descriptor.insert((fd, token));
        }
        if watch.record.type_ == KEVENT_MESSAGE {
            self.of_messages.insert(token);
        }
        self.watches.insert(token, watch);
    }

    pub fn open_pool(&mut self, record: &ukevent) -> io::Result<Arc<Pool>> {
        let pool = cancel::held_off(|| Pool::open(self.queue.as_fd(), record))?;
        self.pools.retain(|_, pool| Weak::strong_count(pool) > 0);
        self.pools
            .insert(record.id.raw_u64(), Arc::downgrade(&pool));
        Ok(pool)
    }

    pub fn get(&mut self, token: u64) -> io::Result<&mut Watch> {
        self.watches.get_mut(&token).ok_or(error(libc::ENOENT))
    }

    /// # Safety
    ///
    /// As for [`Self::watch`].
    pub unsafe fn modify(&mut self, token: u64, record: Option<&ukevent>) -> io::Result<()> {
        self.make_room()?;
        let queue = self.queue.as_raw_fd();
        let watch = self.get(token)?;
        let old = watch.record;
        let new = settings(record.unwrap_or(&old), token)?;
        if (new.type_, new.id.raw) != (old.type_, old.id.raw)
            || new.type_ == KEVENT_SEND_ALL
            || (new.type_ == KEVENT_RECV_POOLED && new.ext[1] != old.ext[1])
        {
            return Err(error(libc::EINVAL));
        }
        if watch.has_failed() {
            return Err(error(libc::ENOENT));
        }
        if watch.is_busy() {
            return Err(error(libc::EBUSY));
        }
        let can_gather = watch::can_gather(new.type_);
        if watch::is_checked_afresh(new.type_) {
            watch.inbox.clear();
        } else if !watch.added && !watch.inbox.is_empty() {
            // Its last event is on its way to the handler.
            return Err(error(libc::ENOENT));
        } else if !can_gather {
            // SAFETY: of the types that lend memory, none gets here.
            unsafe { changes::one(queue, KEVENT_CTL_MODIFY, &mut { new }) }?;
        }
        let was_due = watch.is_due();
        watch.record = new;
        if !was_due {
            self.release(token);
        }
        if can_gather {
            self.submit(token, &new);
        }
        Ok(())
    }

    /// Gathers a watch's change, unless it would miss a setting of the clock meanwhile.
    fn submit(&mut self, token: u64, record: &ukevent) {
        self.gather(token);
        if record.type_ == KEVENT_TIMER && record.req_flags & KEVENT_REQ_TIMER_CLOCK_SET != 0 {
            // After a failure the change is still gathered, and the next yield tells.
            let _ = self.flush();
        }
    }

    pub fn ignore(&mut self, token: u64) -> io::Result<()> {
        let watch = self.watches.remove(&token).ok_or(error(libc::ENOENT))?;
        let record = watch.record;
        if let Some(fd) = events::descriptor(&record) {
            self.by_descriptor.remove(&(fd, token));
        }
        self.of_messages.remove(&token);
        watch.inbox.iter().for_each(|event| watch.discard(event));
        if !watch.added {
            return Ok(());
        }
        if watch::is_checked_afresh(record.type_) && self.make_room().is_ok() {
            self.gather_removal(record);
            return Ok(());
        }
        // If this fails the watch is gone already, or it is done with its buffer and
        // will be removed when its completion comes.
        let _ = changes::remove(self.queue.as_raw_fd(), record);
        if record.type_ == KEVENT_SEND_ALL {
            self.cancel_sends(record.id.raw[0]);
        }
        Ok(())
    }

    /// The kernel drops all of a socket's sends together, and no later one may pass the gap.
    fn cancel_sends(&mut self, fd: u32) {
        for token in self.on_descriptor(fd) {
            let Ok(send) = self.get(token) else { continue };
            if send.record.type_ == KEVENT_SEND_ALL && send.inbox.is_empty() {
                (send.added, send.gathered) = (false, false);
                let cancelled = send.report(0, KEVENT_RET_BROKEN, [libc::ECANCELED as u32, 0]);
                self.accept(cancelled);
            }
        }
    }

    fn on_descriptor(&self, fd: u32) -> Vec<u64> {
        let watches = self.by_descriptor.range((fd, 0)..=(fd, u64::MAX));
        watches.map(|&(_, token)| token).collect()
    }

    pub fn ignore_descriptor(&mut self, fd: u32) -> usize {
        let tokens = self.on_descriptor(fd);
        let ignored = tokens.into_iter().map(|token| self.ignore(token));
        ignored.filter(Result::is_ok).count()
    }

    /// Does `action` to each watch of these messages.
    pub fn for_messages(
        &mut self,
        codes: Codes,
        action: impl Fn(&mut Self, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut tokens: Vec<u64> = self.of_messages.iter().copied().collect();
        tokens.retain(|&token| self.get(token).is_ok_and(|w| codes.cover(&w.record)));
        if tokens.is_empty() {
            return Err(error(libc::ENOENT));
        }
        tokens.into_iter().try_for_each(|token| action(self, token))
    }

    pub fn set_mode(&mut self, token: u64, mode: Mode) -> io::Result<()> {
        let queue = self.queue.as_raw_fd();
        let watch = self.get(token)?;
        let mut record = watch.record;
        record.req_flags &= !KEVENT_REQ_DISABLED;
        if mode == Mode::Hold {
            record.req_flags |= KEVENT_REQ_DISABLED;
        }
        if !watch.dropping || mode == Mode::Drop {
            // SAFETY: a message watch lends no buffer.
            unsafe { self.modify(token, Some(&record)) }?;
            if mode == Mode::Drop {
                let watch = self.get(token)?;
                watch.dropping = true;
                watch.inbox.clear();
            }
            return Ok(());
        }
        // Only a new watch sheds exactly the messages that were sent until now.
        changes::remove(queue, record)?;
        (watch.record, watch.dropping) = (record, false);
        // SAFETY: a message watch lends no buffer.
        let added = unsafe { changes::one(queue, KEVENT_CTL_ADD, &mut record) };
        if added.is_err() {
            watch.added = false;
            let failure = watch.report(0, KEVENT_RET_BROKEN, record.ret_data);
            self.accept(failure);
        }
        added
    }
}
