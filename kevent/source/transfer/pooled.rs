// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_RECV_POOLED`: a receive that stays armed, and takes a buffer when data has come.

use super::{
    check_allowed, found_nothing, is_ready, notify, pool::Pool, publish_hook, receive,
    socket_to_watch, turns::Turn,
};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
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
/// Likewise, that its buffer counts among the pool's unreported ones.
const UNREPORTED: u8 = 0x40;

pub(super) struct Progress {
    pool: Arc<Pool>,
    /// When it last had an event. Its timeout catches up with that only when it expires.
    active_at: SetUnder<Table, i64>,
    phase: SetUnder<Table, Phase>,
    buffer: Under<Table, u16>,
    /// The number of its turn at the pool; then the bytes in the buffer, or an errno.
    result: Under<Table, u32>,
    lost: Under<Table, u8>,
}

/// The notes of its timeout are 1 from when that has expired until it starts again.
pub(super) type Receive = Node<Progress, (Hook<WeakSocket>, Timeout)>;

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
        let receive = new.split().0.attach();
        publish_hook();
        Ok(receive.begin(table, file))
    })
}

impl Receive {
    fn with_turn<'t>(table: &'t Table, pool: &Pool, turn: Turn, phase: Phase) -> Option<&'t Self> {
        let node = table.get(turn.key)?.downcast::<Self>()?;
        let holds = node.phase.get() == phase && node.result.get(table) == turn.number;
        (holds && ptr::eq(&*node.pool, pool)).then_some(node)
    }

    /// The one that has this turn, if it still waits.
    pub(super) fn waiting<'t>(table: &'t Table, pool: &Pool, turn: Turn) -> Option<&'t Self> {
        Self::with_turn(table, pool, turn, Phase::Waiting)
    }

    /// The one that got a buffer in this turn, if it has yet to fill that.
    pub(super) fn granted<'t>(table: &'t Table, pool: &Pool, turn: Turn) -> Option<&'t Self> {
        Self::with_turn(table, pool, turn, Phase::Granted)
    }

    /// Ends its wait with a buffer, or with the pool's error.
    pub(super) fn grant(&self, table: &Table, buffer: Result<u32>) {
        match buffer {
            Ok(index) => {
                self.buffer.set(table, index as u16);
                self.phase.set(table, Phase::Granted);
            }
            Err(error) => self.fail(table, error),
        }
        self.watch().raise(Relay::NOW);
    }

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
    pub(super) fn disarm(&self, table: &Table) {
        self.count_as_unreported(table, false);
        match self.phase.get() {
            Phase::Granted | Phase::Received => {
                self.pool.put_back(table, self.buffer.get(table).into())
            }
            Phase::Waiting => self.pool.leave(table),
            _ => {}
        }
        self.phase.set(table, Phase::Armed);
    }

    /// Keeps the pool from being removed while the only copy of some data is in it.
    fn count_as_unreported(&self, table: &Table, counts: bool) {
        let (lost, count) = (self.lost.get(table), &self.pool.unreported);
        if counts != (lost & UNREPORTED != 0) {
            self.lost.set(table, lost ^ UNREPORTED);
            count.set(
                table,
                count.get().wrapping_add_signed(if counts { 1 } else { -1 }),
            );
        }
    }

    /// Goes from `Armed` or `Granted` as far as it can, and says whether that is `Received`.
    #[inline(always)]
    fn attempt(&self, table: &Table, socket: Socket<'_>) -> bool {
        // Read first, so that data which came in time is found below.
        let expired = self.has_expired();
        if self.phase.get() == Phase::Armed {
            match self.pool.take_in_turn(table) {
                Ok(Some(index)) => self.buffer.set(table, index as u16),
                other => return self.do_without(table, socket, expired, other.err()),
            }
        }
        let buffer = self.pool.buffer(self.buffer.get(table).into());
        match buffer.and_then(|buffer| receive(socket, buffer, self.pool.size as usize)) {
            Ok(Some(got)) if !got.ended => {
                self.result.set(table, got.bytes);
                self.lost
                    .set(table, got.lost as u8 | if got.drained { 0 } else { MORE });
                self.phase.set(table, Phase::Received);
                true
            }
            result => self.leave_buffer(table, result.map(|got| got.is_some()), expired),
        }
    }

    /// Ends an attempt that got no data.
    #[inline(never)]
    fn leave_buffer(&self, table: &Table, ended: Result<bool>, expired: bool) -> bool {
        self.pool.put_back(table, self.buffer.get(table).into());
        self.phase.set(table, Phase::Armed);
        match ended {
            Ok(true) => self.phase.set(table, Phase::Ended),
            Ok(false) => self.check_idle(table, expired),
            Err(error) => self.fail(table, error),
        }
        false
    }

    /// Ends one that got no buffer.
    #[cold]
    #[inline(never)]
    fn do_without(
        &self,
        table: &Table,
        socket: Socket<'_>,
        expired: bool,
        error: Option<Error>,
    ) -> bool {
        if error.is_none() && !is_ready(socket.file(), poll::IN) {
            self.check_idle(table, expired);
            return false;
        }
        match error.map_or_else(|| self.pool.wait(table, self.watch()), Err) {
            Ok(turn) => {
                self.result.set(table, turn);
                self.phase.set(table, Phase::Waiting);
            }
            Err(error) => self.fail(table, error),
        }
        false
    }

    #[inline(always)]
    fn report_data(&self, table: &Table, event: &mut Record) -> Taken {
        let lost = self.lost.get(table) & !(MORE | UNREPORTED);
        event.event = KEVENT_RECV_DONE;
        event.ret_data = [self.result.get(table), lost.into()];
        event.ext[0] = self.buffer.get(table).into();
        Taken::Event(After::Rest)
    }

    /// Fills in the event of the phase that it is in, if that has one.
    #[inline(never)]
    fn report(&self, table: &Table, event: &mut Record) -> Taken {
        let (bits, after) = match self.phase.get() {
            Phase::Received => return self.report_data(table, event),
            Phase::Armed => return found_nothing(),
            Phase::Waiting | Phase::Granted => return Taken::Stale,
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

    /// What follows an event in this phase, beyond being armed again.
    #[inline(never)]
    fn follow_up(&self, table: &Table, phase: Phase) {
        if matches!(phase, Phase::Ended | Phase::Failed) {
            return self.cancel();
        }
        if self.patience() != 0 {
            self.active_at.set(table, Clock::Monotonic.now());
            if self.has_expired() {
                self.start_timeout();
            }
        }
        if phase == Phase::Received && self.lost.get(table) & MORE != 0 {
            self.count_as_unreported(table, false);
            // At the back of the line, so that each socket gets one buffer in a call.
            self.watch().keep_pending();
        }
    }

    /// The socket has just been found empty, unless a signal got in the way.
    fn check_idle(&self, table: &Table, expired: bool) {
        if !expired || found_nothing() != Taken::Stale {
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
        let priority = self.watch().class().priority();
        self.watch().configure(table, record)?;
        let loses_turn = self.watch().class().priority() != priority
            && matches!(self.phase.get(), Phase::Waiting | Phase::Granted);
        // The socket gives an error only once.
        let has_failed = self.phase.get() == Phase::Failed;
        if loses_turn || !has_failed && !self.watch().is_enabled() {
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
                Some(true) => return self.report_data(table, event),
                Some(false) => {}
                None => self.watch().retire(),
            }
        }
        self.report(table, event)
    }

    fn commit(&self, table: &Table) {
        let phase = self.phase.get();
        self.phase.set(table, Phase::Armed);
        // Without a timeout, the other phases leave nothing to do either.
        if self.patience() != 0 || self.lost.get(table) & MORE != 0 {
            self.follow_up(table, phase);
        }
    }

    fn put_back(&self, table: &Table) {
        match self.phase.get() {
            // By the next call, data may have come.
            Phase::Idle => self.phase.set(table, Phase::Armed),
            Phase::Received => {
                // Its wake-up will have been spent on this event.
                self.lost.set(table, self.lost.get(table) | MORE);
                self.count_as_unreported(table, true);
            }
            _ => {}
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
