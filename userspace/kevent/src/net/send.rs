// SPDX-License-Identifier: MIT OR Apache-2.0
//! The life of a send.
//!
//! The kernel gets one record of a connection at a time, so that what is behind it can
//! be joined, timed and dropped here.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{OwnedFd, RawFd};

use super::Payload;
use super::state::State;
use crate::process::Process;
use crate::sys::*;
use crate::{invalid, raw};

/// The most bytes in a record. The send timeout starts again with each.
const PIECE: usize = 256 << 10;

/// What a connection needs unless its one send is a single piece that goes at once.
#[derive(Default)]
pub(super) struct Backlog {
    /// The bytes of the current send that are known to have gone before its last record.
    offset: usize,
    behind: VecDeque<Payload>,
    /// Whether the kernel has the current piece.
    waiting: bool,
    stalled: bool,
    /// Whether the last send is to be followed by end-of-file.
    shuts_down: bool,
    /// The socket, once the connection is dropped.
    pub socket: Option<OwnedFd>,
}

/// News of a connection's sends, to be handed out.
pub(super) struct Report {
    /// For [`State::live`].
    pub key: u64,
    pub token: u64,
    pub news: News,
}

pub(super) enum News {
    Stalled,
    Drained,
    Failed(io::Error, u64),
}

#[inline(always)]
fn record(index: u32, fd: RawFd, bytes: &[u8]) -> ukevent {
    ukevent {
        id: kevent_id::new(fd as u32),
        type_: KEVENT_SEND_ALL,
        user: index.into(),
        ext: [bytes.as_ptr() as usize as u64, bytes.len() as u64],
        ..Default::default()
    }
}

fn shut_down(fd: RawFd) -> io::Result<()> {
    // SAFETY: the call takes only numbers.
    raw::check(unsafe { libc::shutdown(fd, libc::SHUT_WR) }).map(drop)
}

impl State {
    #[inline(always)]
    pub fn send(&mut self, index: u32, payload: Payload) -> io::Result<()> {
        let bytes = payload.bytes();
        match self.slots.get_mut(index as usize) {
            Some(slot)
                if slot.sending.is_none()
                    && !slot.refuses_sends
                    && (1..=PIECE).contains(&bytes.len())
                    && self.changes.len() < self.changes.capacity()
                    && self.process == Process::current() =>
            {
                self.changes.push(record(index, slot.fd, bytes));
                slot.sending = Some(payload);
                Ok(())
            }
            _ => self.send_slowly(index, payload),
        }
    }

    #[inline(never)]
    fn send_slowly(&mut self, index: u32, payload: Payload) -> io::Result<()> {
        self.queue()?;
        let slot = &mut self.slots[index as usize];
        if slot.refuses_sends {
            let why = "the connection is shut down, or an earlier send on it has failed";
            return Err(io::Error::new(io::ErrorKind::BrokenPipe, why));
        }
        if payload.bytes().is_empty() {
            return Ok(());
        }
        let Some(sending) = &mut slot.sending else {
            slot.sending = Some(payload);
            self.gather(index, 0);
            return Ok(());
        };
        let is_ours = |it: &ukevent| it.type_ == KEVENT_SEND_ALL && it.user == u64::from(index);
        if slot.backlog.is_none()
            && self.changes.last().is_some_and(is_ours)
            && sending.absorb(&payload)
        {
            self.changes.pop();
            self.gather(index, 0);
            return Ok(());
        }
        let backlog = slot.backlog.get_or_insert_default();
        let last = backlog.behind.back_mut();
        if !last.is_some_and(|last| last.absorb(&payload)) {
            backlog.behind.push_back(payload.unpooled());
        }
        self.more_to_send |= !backlog.waiting;
        Ok(())
    }

    /// Refuses further sends, and has end-of-file follow the last.
    pub fn shutdown(&mut self, index: u32) -> io::Result<()> {
        self.queue()?;
        let slot = &mut self.slots[index as usize];
        if std::mem::replace(&mut slot.refuses_sends, true) {
            return Ok(());
        }
        if slot.sending.is_none() {
            return shut_down(slot.fd);
        }
        slot.backlog.get_or_insert_default().shuts_down = true;
        Ok(())
    }

    /// Gathers the piece of the current send that starts at `offset`.
    fn gather(&mut self, index: u32, offset: usize) {
        let slot = &mut self.slots[index as usize];
        let Some(payload) = &slot.sending else { return };
        let rest = payload.bytes().get(offset..).unwrap_or_default();
        if rest.len() > PIECE || slot.backlog.is_some() {
            let backlog = slot.backlog.get_or_insert_default();
            backlog.offset = offset;
            self.more_to_send |= rest.len() > PIECE || !backlog.behind.is_empty();
        }
        let piece = &rest[..rest.len().min(PIECE)];
        self.changes.push(record(index, slot.fd, piece));
    }

    /// Acts on the kernel's answers to the first `count` changes, and takes them off the list.
    #[inline]
    pub fn settle(&mut self, count: usize) {
        let mut done = 0;
        while done < count {
            for change in &self.changes[done..count] {
                match self.slots.get_mut(change.user as usize) {
                    Some(slot)
                        if change.type_ == KEVENT_SEND_ALL
                            && change.ret_flags == KEVENT_RET_DONE
                            && slot.backlog.is_none() =>
                    {
                        if let Some(payload) = slot.sending.take() {
                            payload.release();
                        }
                    }
                    _ => break,
                }
                done += 1;
            }
            if done < count {
                self.settle_slowly(self.changes[done]);
                done += 1;
            }
        }
        self.changes.drain(..count);
    }

    #[inline(never)]
    fn settle_slowly(&mut self, change: ukevent) {
        // The others remove a receive, which may have gone with its socket.
        if change.type_ != KEVENT_SEND_ALL {
            return;
        }
        if change.ret_flags & (KEVENT_RET_DONE | KEVENT_RET_BROKEN) != 0 {
            return self.end_piece(&change);
        }
        let index = change.user as u32;
        let backlog = self.slots[index as usize].backlog.get_or_insert_default();
        backlog.waiting = true;
        self.waiting += 1;
        if !std::mem::replace(&mut backlog.stalled, true) {
            self.report(index, News::Stalled);
        }
        let timed = match self.send_timeout {
            0 => Ok(()),
            _ => self.apply(KEVENT_CTL_ADD, self.timer(index)).map(drop),
        };
        // Peers that do not read must not collect the pool's buffers.
        let sending = &self.slots[index as usize].sending;
        if timed.is_err() || sending.as_ref().is_some_and(Payload::is_pooled) {
            self.recalls.push((index, timed));
        }
    }

    fn timer(&self, index: u32) -> ukevent {
        ukevent {
            type_: KEVENT_TIMER,
            user: index.into(),
            ext: [self.send_timeout, 0],
            ..Default::default()
        }
    }

    /// Acts on the events of sends that waited. It sees each batch whole, so that no
    /// such event is left over when a slot goes on to its next piece or connection.
    #[inline(never)]
    pub fn note_sends(&mut self, events: &[ukevent]) {
        for event in events {
            let index = event.user as u32;
            match event.type_ {
                KEVENT_SEND_ALL if self.stop_waiting(index) => self.end_piece(event),
                KEVENT_TIMER => {
                    let timed_out = Err(io::ErrorKind::TimedOut.into());
                    self.recalls.push((index, timed_out));
                }
                _ => {}
            }
        }
        // Last first, so that a timeout goes before the copying of the same piece.
        while let Some((index, verdict)) = self.recalls.pop() {
            if self.stop_waiting(index) {
                self.recall(index, verdict);
            }
        }
    }

    /// Returns whether the kernel had a piece of this connection.
    fn stop_waiting(&mut self, index: u32) -> bool {
        match &mut self.slots[index as usize].backlog {
            Some(backlog) if backlog.waiting => backlog.waiting = false,
            _ => return false,
        }
        self.waiting -= 1;
        if self.send_timeout != 0 {
            // It fails if the timer could not be added.
            _ = self.apply(KEVENT_CTL_REMOVE, self.timer(index));
        }
        true
    }

    /// Takes a piece back from the kernel, to fail it or to send the rest from a copy.
    fn recall(&mut self, index: u32, verdict: io::Result<()>) {
        let removal = ukevent {
            ext: [0; 2],
            ..record(index, self.slots[index as usize].fd, &[])
        };
        let sent = match self.apply(KEVENT_CTL_REMOVE, removal) {
            Ok([1, sent]) => sent,
            Err(error) if error.raw_os_error() != Some(libc::ENOENT) => {
                // The kernel may still read the payloads, unless it is never called again.
                self.report(index, News::Failed(error, self.unsent(index)));
                return self.close();
            }
            _ => return self.fail(index, invalid("the socket is in two connections"), 0),
        };
        if let Err(error) = verdict {
            return self.fail(index, error, sent);
        }
        let slot = &mut self.slots[index as usize];
        slot.sending = slot.sending.take().map(Payload::unpooled);
        let offset = slot.backlog.as_ref().map_or(0, |it| it.offset);
        self.gather(index, offset + sent as usize);
    }

    /// For the record or event with which the kernel is done with a piece.
    fn end_piece(&mut self, answer: &ukevent) {
        let index = answer.user as u32;
        if let Some(error) = raw::error(answer) {
            return self.fail(index, error, answer.ret_data[1]);
        }
        let slot = &mut self.slots[index as usize];
        if let Some((payload, backlog)) = slot.sending.as_ref().zip(slot.backlog.as_mut()) {
            let offset = backlog.offset + PIECE;
            if offset < payload.bytes().len() {
                return self.gather(index, offset);
            }
            if let Some(next) = backlog.behind.pop_front() {
                slot.sending = Some(next);
                return self.gather(index, 0);
            }
            if backlog.shuts_down {
                // It fails if the connection is gone, which the receive reports.
                _ = shut_down(slot.fd);
            }
            if backlog.stalled {
                self.report(index, News::Drained);
            }
        }
        self.end_sends(index);
    }

    /// `sent` is how much of the current piece went.
    fn fail(&mut self, index: u32, error: io::Error, sent: u32) {
        let unsent = self.unsent(index).saturating_sub(sent.into());
        self.report(index, News::Failed(error, unsent));
        self.slots[index as usize].refuses_sends = true;
        self.end_sends(index);
    }

    fn end_sends(&mut self, index: u32) {
        let slot = &mut self.slots[index as usize];
        slot.sending = None;
        if slot.backlog.take().is_some_and(|it| it.socket.is_some()) {
            self.free.push(index);
        }
    }

    fn unsent(&self, index: u32) -> u64 {
        let slot = &self.slots[index as usize];
        let behind = slot.backlog.iter().flat_map(|backlog| &backlog.behind);
        let all = slot.sending.iter().chain(behind);
        let all: u64 = all.map(|payload| payload.bytes().len() as u64).sum();
        all - slot.backlog.as_ref().map_or(0, |it| it.offset as u64)
    }

    fn report(&mut self, index: u32, news: News) {
        let slot = &self.slots[index as usize];
        let dropped = slot.backlog.as_ref().is_some_and(|it| it.socket.is_some());
        let generation = slot.generation.wrapping_sub(dropped.into());
        self.reports.push_back(Report {
            key: (u64::from(generation) << 32) | u64::from(index),
            token: slot.token,
            news,
        });
    }
}
