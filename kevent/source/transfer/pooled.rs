// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_RECV_POOLED`: a receive that stays armed, and takes a buffer when data has come.

use super::{check_allowed, is_ready, notify, pool::Pool, receive, socket_to_watch};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits, Watch},
    source::{Kind, Maker},
    sys::{
        alarm::{Expire, Timeout},
        cell::{scalar_enum, SetUnder, Under},
        clock::Clock,
        file::File,
        socket::{Socket, WeakSocket},
        task::Task,
        wait::{poll, Hook, Wake},
    },
};
use core::{
    any::Any,
    ptr,
    sync::atomic::Ordering::{Acquire, Relaxed, Release},
};
use kernel::{prelude::*, sync::Arc};

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_RECV_DONE | KEVENT_RECV_END | KEVENT_RECV_IDLE,
    flags: 0,
    maker: Maker::OnFile(add),
};

scalar_enum! {
    enum Phase {
        /// It has no buffer.
        Armed,
        /// It has data, and is among the pool's waiters.
        Waiting,
        /// It has an empty buffer.
        Granted,
        /// From here on it has an event to deliver.
        Received,
        Ended,
        Idle,
        Failed,
    }
}

/// Beside what was lost, says that the socket may have more.
const MORE: u8 = 0x80;

struct Progress {
    pool: Arc<Pool>,
    /// When it last had an event. Its timeout catches up with that only when it expires.
    active_at: SetUnder<Table, i64>,
    phase: SetUnder<Table, Phase>,
    buffer: Under<Table, u16>,
    /// The bytes in the buffer, or an errno.
    result: Under<Table, u32>,
    lost: Under<Table, u8>,
}

/// The notes of its timeout are 1 from when that has expired until it starts again.
type Receive = Node<Progress, (Hook<WeakSocket>, Timeout)>;

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    let ([patience, pool], table) = (request.record.ext, request.table);
    let binding = (Hook::new(socket_to_watch(file)?), Timeout::new(0));
    if patience != 0 {
        Receive::prepare(table, false)?;
    }
    let progress = Progress {
        pool: Pool::find(table, pool)?,
        active_at: SetUnder::new(0),
        phase: SetUnder::new(Phase::Armed),
        buffer: Under::new(0),
        result: Under::new(0),
        lost: Under::new(0),
    };
    request.install(Traits::Tied, (progress, binding), |new| {
        Ok(new.split().0.attach().begin(table, file))
    })
}

pub(super) fn is_waiting(watch: &Watch) -> bool {
    watch
        .downcast::<Receive>()
        .is_some_and(|node| node.phase.get() == Phase::Waiting)
}

/// Gives a watch a buffer of `pool`, or its error. Says whether it was waiting for one.
pub(super) fn grant(table: &Table, watch: &Watch, pool: &Pool, buffer: Result<u32>) -> bool {
    let waits = |node: &&Receive| is_waiting(watch) && ptr::eq(&*node.pool, pool);
    let Some(node) = watch.downcast::<Receive>().filter(waits) else {
        return false;
    };
    match buffer {
        Ok(index) => {
            node.buffer.set(table, index as u16);
            node.phase.set(table, Phase::Granted);
        }
        Err(error) => node.fail(table, error),
    }
    watch.raise(Relay::NOW);
    true
}

impl Receive {
    fn socket(&self) -> &WeakSocket {
        &self.binding().0
    }

    /// The idle timeout, or 0.
    fn patience(&self) -> u64 {
        self.watch().ext()[0]
    }

    fn idle_at(&self) -> i64 {
        self.active_at
            .get()
            .saturating_add_unsigned(self.patience())
    }

    fn has_expired(&self) -> bool {
        self.timeout().notes.load(Acquire) != 0
    }

    /// The timeout is not running.
    fn start_timeout(&self) {
        self.timeout().notes.store(0, Relaxed);
        self.timeout().deadline().set(self.idle_at());
        self.start(Clock::Monotonic);
    }

    /// Ends an ADD or a MODIFY, and returns the ready bits.
    fn begin(&self, table: &Table, file: &File) -> u32 {
        if self.patience() != 0 && self.watch().is_enabled() {
            self.active_at.set(table, Clock::Monotonic.now());
            self.start_timeout();
        }
        u32::from(is_ready(file, poll::IN)) * KEVENT_RECV_DONE
    }

    #[cold]
    fn fail(&self, table: &Table, error: Error) {
        self.result.set(table, errno(error));
        self.phase.set(table, Phase::Failed);
    }

    /// Returns a buffer that no event has named, and forgets any event.
    fn disarm(&self, table: &Table) {
        match self.phase.get() {
            Phase::Granted | Phase::Received => {
                self.pool.put_back(table, self.buffer.get(table).into())
            }
            Phase::Waiting => self.pool.leave(table),
            _ => {}
        }
        self.phase.set(table, Phase::Armed);
    }

    /// Goes from `Armed` or `Granted` as far as it can.
    #[inline(always)]
    fn attempt(&self, table: &Table, socket: Socket<'_>) -> Result {
        // Read first, so that data which came in time is found below.
        let expired = self.has_expired();
        if self.phase.get() == Phase::Armed {
            let Some(index) = self.pool.take_in_turn(table)? else {
                return self.do_without(table, socket.file(), expired);
            };
            self.buffer.set(table, index as u16);
            self.phase.set(table, Phase::Granted);
        }
        let buffer = self.pool.buffer(self.buffer.get(table).into());
        match receive(socket, buffer, self.pool.size as usize) {
            Ok(Some(got)) if !got.ended => {
                self.result.set(table, got.bytes);
                self.lost
                    .set(table, got.lost as u8 | if got.drained { 0 } else { MORE });
                self.phase.set(table, Phase::Received);
            }
            result => {
                self.disarm(table);
                match result? {
                    Some(_) => self.phase.set(table, Phase::Ended),
                    None => self.check_idle(table, expired),
                }
            }
        }
        Ok(())
    }

    #[cold]
    fn do_without(&self, table: &Table, file: &File, expired: bool) -> Result {
        if !is_ready(file, poll::IN) {
            self.check_idle(table, expired);
            return Ok(());
        }
        self.pool.wait(table, self.watch())?;
        self.phase.set(table, Phase::Waiting);
        Ok(())
    }

    /// The socket has just been found empty.
    fn check_idle(&self, table: &Table, expired: bool) {
        if !expired {
            return;
        }
        if self.idle_at() <= self.timeout().deadline().get() {
            self.phase.set(table, Phase::Idle);
        } else {
            self.start_timeout();
        }
    }
}

impl Wake for Receive {
    fn wake(&self, key: u32) {
        notify(self.watch(), key, poll::IN);
    }
}

impl Expire for Receive {
    fn expire(&self) -> bool {
        let (deadline, idle_at) = (self.timeout().deadline(), self.idle_at());
        if idle_at > deadline.get() {
            deadline.set(idle_at);
            return true;
        }
        self.timeout().notes.store(1, Release);
        self.watch().raise(Relay::NOW);
        false
    }
}

impl Source for Receive {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.pool.owner.check()?;
        check_allowed()?;
        self.release(table)?;
        if record.ext[1] != self.pool.id() {
            return Err(EINVAL);
        }
        let file = self.socket().file().ok_or(ENOENT)?;
        if record.ext[0] != 0 {
            Self::prepare(table, false)?;
        }
        self.cancel();
        self.timeout().notes.store(0, Relaxed);
        self.watch().configure(table, record)?;
        // The socket gives an error only once.
        let has_failed = self.phase.get() == Phase::Failed;
        if !has_failed && !self.watch().is_enabled() {
            self.disarm(table);
        }
        Ok(self.begin(table, &file) | (u32::from(has_failed) * KEVENT_RECV_DONE))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        let has_data = || {
            self.socket()
                .file()
                .is_some_and(|file| self.has_expired() || is_ready(&file, poll::IN))
        };
        Peeked::one_if(match self.phase.get() {
            Phase::Armed => has_data() || self.phase.get() != Phase::Armed,
            Phase::Waiting => false,
            _ => true,
        })
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        if matches!(self.phase.get(), Phase::Armed | Phase::Granted) {
            let fd = self.watch().id() as u32;
            match self.socket().with(
                fd,
                #[inline(always)]
                |socket| self.attempt(table, socket),
            ) {
                Some(Ok(())) => {}
                Some(Err(error)) => self.fail(table, error),
                None => self.watch().retire(),
            }
        }
        let (bits, after) = match self.phase.get() {
            Phase::Received => {
                event.ret_data = [
                    self.result.get(table),
                    (self.lost.get(table) & !MORE).into(),
                ];
                event.ext[0] = self.buffer.get(table).into();
                (KEVENT_RECV_DONE, After::Rest)
            }
            Phase::Armed | Phase::Waiting | Phase::Granted => return Taken::Stale,
            Phase::Idle => (KEVENT_RECV_IDLE, After::Rest),
            Phase::Ended => (KEVENT_RECV_END, After::Disable),
            Phase::Failed => {
                event.set_broken(self.result.get(table));
                (KEVENT_RECV_END, After::Disable)
            }
        };
        event.event = bits;
        Taken::Event(after)
    }

    fn commit(&self, table: &Table) {
        let phase = self.phase.get();
        self.phase.set(table, Phase::Armed);
        if matches!(phase, Phase::Ended | Phase::Failed) {
            return self.cancel();
        }
        if self.patience() != 0 {
            self.active_at.set(table, Clock::Monotonic.now());
            if self.has_expired() {
                self.start_timeout();
            }
        }
        // At the back of the line, so that each socket gets one buffer in a call.
        if phase == Phase::Received && self.lost.get(table) & MORE != 0 {
            self.watch().keep_pending();
        }
    }

    fn put_back(&self, table: &Table) {
        match self.phase.get() {
            // By the next call, data may have come.
            Phase::Idle => self.phase.set(table, Phase::Armed),
            // Its wake-up will have been spent on this event.
            _ => self.lost.set(table, self.lost.get(table) | MORE),
        }
    }

    fn stop(&self, table: &Table, _was_pending: bool) {
        self.disarm(table);
    }

    fn is_closed(&self) -> bool {
        self.socket().is_closed() && self.phase.get() != Phase::Received
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.socket().is(file)
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn suits(&self, task: &Task) -> bool {
        self.pool.owner.is(task)
    }

    fn release(&self, _table: &Table) -> Result {
        (self.phase.get() != Phase::Received)
            .then_some(())
            .ok_or(EBUSY)
    }
}
