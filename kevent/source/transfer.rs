// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_RECV` and `KEVENT_SEND`.
//!
//! Moving data can sleep on a socket's lock or a page fault, so it is a job: it runs under a
//! lock of its own, on a part of the watch that can outlive the rest.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{
        Added, After, Job, Node, Occasion, Outcome, Peeked, Relay, Request, Source, Table, Taken,
        Traits, Watch,
    },
    sys::{
        cell::SetUnder,
        file::File,
        lock::{class, KillableMutex},
        param,
        pid::{Pid, Scope},
        roster::{Club, Member, Roster, Row},
        socket::{Socket, WeakSocket},
        task::{AddressSpace, Task},
        user::UserAddr,
        wait::{poll, Head, Hook, Waitable, Wake},
    },
};
use core::sync::atomic::{fence, AtomicBool, AtomicU8, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

pub(crate) const RECV: Kind = Kind {
    events: KEVENT_RECV_DONE,
    flags: 0,
    maker: Maker::OnFile(add),
};

pub(crate) const SEND: Kind = Kind {
    events: KEVENT_SEND_DONE,
    flags: KEVENT_REQ_SEND_QUIET,
    maker: Maker::OnFile(add),
};

static_assert!(KEVENT_RECV_DONE == KEVENT_SEND_DONE);

/// Values of `Transfer::phase`.
mod phase {
    /// It has no buffer.
    pub(super) const IDLE: u8 = 0;
    pub(super) const ARMED: u8 = 1;
    pub(super) const RUNNING: u8 = 2;
    /// It has a result to deliver.
    pub(super) const DONE: u8 = 3;
}

#[pin_data]
struct Transfer {
    socket: WeakSocket,
    sends: bool,
    owner: Pid,
    /// A pid survives `exec`, but a buffer does not.
    space: AddressSpace,
    /// Delivery ends `DONE`. Every other change is made under `watch`.
    phase: AtomicU8,
    /// No wake-up has come since the last attempt began.
    tried: AtomicBool,
    /// The bytes moved or a negative errno, and what was lost.
    result: SetUnder<InUse, i64>,
    lost: SetUnder<InUse, u32>,
    /// Its one member is the watch. It is locked while the buffer is in use.
    #[pin]
    watch: Roster<Arc<Self>>,
}

/// Shows that `Transfer::watch` is locked.
struct InUse;

impl Club for Arc<Transfer> {
    type Node = Mover;
    type Lock = KillableMutex<()>;
    type Data = InUse;

    fn roster(&self) -> &Roster<Self> {
        &self.watch
    }
}

impl Waitable for Transfer {
    fn wait_queue(&self) -> Head<'_> {
        self.socket.wait_queue()
    }
}

type Mover = Node<(), (Hook<Arc<Transfer>>, Member<Arc<Transfer>>)>;

fn check(record: &Record, sends: bool) -> Result {
    let len = record.ext[1];
    if !param::transfers() {
        Err(EOPNOTSUPP)
    } else if len > i32::MAX as u64 || (len == 0 && !sends && !record.has(KEVENT_REQ_DISABLED)) {
        Err(EINVAL)
    } else {
        Ok(())
    }
}

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    let socket = Socket::of(file).ok_or(ENOTSOCK)?;
    let sends = request.record.kind == KEVENT_SEND;
    check(request.record, sends)?;
    if socket.uses_foreign_queues() {
        return Err(EOPNOTSUPP);
    }
    let socket = WeakSocket::new(socket);
    let space = AddressSpace::current()?;
    let transfer = pin_init!(Transfer {
        socket,
        sends,
        owner: Pid::current(Scope::Process),
        space,
        phase: AtomicU8::new(phase::IDLE),
        tried: AtomicBool::new(false),
        result: SetUnder::new(0),
        lost: SetUnder::new(0),
        watch <- Roster::new(InUse, class!(c"kevent.transfer")),
    });
    let transfer = Arc::pin_init(transfer, GFP_KERNEL_ACCOUNT)?;
    let binding = (Hook::new(transfer.clone()), Member::new(transfer));
    request.install(Traits::Tied, ((), binding), |new| {
        let (hook, member) = new.split();
        member.join(|_| Ok(Row::Main))?;
        let node = hook.attach();
        Ok(node.transfer().arm(node.watch()))
    })
}

impl Transfer {
    fn interest(&self) -> u32 {
        poll::ERR | poll::HUP | if self.sends { poll::OUT } else { poll::IN }
    }

    fn is_ready(&self) -> bool {
        let polled = self.socket.poll(self.interest()).unwrap_or(0);
        match polled & self.interest() {
            poll::ERR => self.has_error(),
            bits => bits != 0,
        }
    }

    /// `poll` says the same of messages in the error queue, which no transfer takes.
    #[cold]
    fn has_error(&self) -> bool {
        let file = self.socket.file();
        file.as_deref()
            .and_then(Socket::of)
            .is_some_and(Socket::has_error)
    }

    fn belongs_to(&self, task: &Task) -> bool {
        self.space.is_of(task) && self.owner.is_of(task, Scope::Process)
    }

    /// Takes over the watch's buffer, and returns the ready bits. A SEND is tried by its job.
    fn arm(&self, watch: &Watch) -> u32 {
        let enabled = watch.is_enabled();
        self.tried.store(false, SeqCst);
        self.phase
            .store(if enabled { phase::ARMED } else { phase::IDLE }, SeqCst);
        // Either a wake-up sees the phase, or the poll sees what it was about.
        fence(SeqCst);
        u32::from(enabled && !self.sends && self.is_ready()) * KEVENT_RECV_DONE
    }

    /// Gives the bytes moved and what was lost, or `None` if a wake-up must come first.
    #[inline(always)]
    fn attempt(&self, file: &File, [buffer, len]: [u64; 2]) -> Result<Option<(u32, u32)>> {
        let socket = Socket::of(file)
            .filter(|_| param::transfers())
            .ok_or(EOPNOTSUPP)?;
        let (buffer, len) = (UserAddr::new(buffer), len as usize);
        self.tried.store(true, SeqCst);
        if !self.sends {
            return match socket.recv(buffer, len) {
                Err(error) if error == EAGAIN => Ok(None),
                result => result.map(Some),
            };
        }
        // Some protocols only promise a wake-up for room once they have been polled. One that
        // keeps polling writable and refusing will send none.
        for _ in 0..3 {
            match socket.send(buffer, len) {
                Err(error) if error == EAGAIN && self.is_ready() => {}
                Err(error) if error == EAGAIN => return Ok(None),
                result => return result.map(|sent| Some((sent, 0))),
            }
        }
        Err(EAGAIN)
    }

    /// Tries the transfer. `outcome` is that of the change that asked for it, if any.
    fn move_data(&self, in_use: &InUse, watch: &Watch, outcome: Option<&mut Outcome>) {
        let Some(file) = self.socket.file() else {
            return watch.retire();
        };
        self.phase.store(phase::RUNNING, SeqCst);
        let (result, lost) = match self.attempt(&file, watch.ext()) {
            Ok(Some((moved, lost))) => (i64::from(moved), lost),
            Ok(None) => {
                self.phase.store(phase::ARMED, SeqCst);
                // A wake-up while this was running raised nothing. But a failed send can be its
                // own cause of one, by freeing what it had allocated.
                if !self.tried.swap(true, SeqCst) && self.is_ready() {
                    self.tried.store(false, SeqCst);
                    watch.keep_pending();
                }
                return;
            }
            Err(error) if error == ERESTARTSYS => (EINTR.to_errno().into(), 0),
            Err(error) => (error.to_errno().into(), 0),
        };
        if let Some(outcome) = outcome {
            let whole = result > 0 && result as u64 == watch.ext()[1];
            let quiet = whole && watch.has(KEVENT_REQ_SEND_QUIET);
            outcome.flags = KEVENT_RET_DONE;
            outcome.data = [KEVENT_SEND_DONE, if quiet { result as u32 } else { 0 }];
            if quiet {
                self.phase.store(phase::IDLE, SeqCst);
                return watch.spend();
            }
        }
        self.result.set(in_use, result);
        self.lost.set(in_use, lost);
        self.phase.store(phase::DONE, SeqCst);
        watch.keep_pending();
    }
}

impl Job for Transfer {
    fn run(&self, change: Option<(&Record, &mut Outcome)>) {
        // A caller that is being killed leaves it for another.
        let _ = self.watch.try_with(|in_use| {
            if let (Some(node), phase::ARMED) = (in_use.first(), self.phase.load(SeqCst)) {
                self.move_data(in_use, node.watch(), change.map(|(_, outcome)| outcome));
            }
        });
    }
}

impl Wake for Mover {
    fn wake(&self, key: u32) {
        let transfer = self.transfer();
        if key & poll::READINESS != 0 && key & transfer.interest() == 0 {
            return;
        }
        transfer.tried.store(false, SeqCst);
        if transfer.phase.load(SeqCst) == phase::ARMED {
            self.watch().raise(Relay::NOW);
        }
    }
}

impl Mover {
    fn transfer(&self) -> &Arc<Transfer> {
        &self.binding().0
    }

    /// Whether an attempt could get anywhere.
    fn is_due(&self) -> bool {
        self.transfer().phase.load(SeqCst) == phase::ARMED && !self.transfer().tried.load(SeqCst)
    }
}

impl Source for Mover {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        let transfer = self.transfer();
        if !transfer.belongs_to(Task::current()) {
            return Err(EPERM);
        }
        check(record, transfer.sends)?;
        transfer.watch.try_with(|_| {
            if transfer.phase.load(SeqCst) == phase::DONE {
                return Err(EBUSY);
            }
            if transfer.socket.is_closed() {
                return Err(ENOENT);
            }
            self.watch().configure(table, record)?;
            Ok(transfer.arm(self.watch()))
        })?
    }

    fn peek(&self, _depth: u32) -> Peeked {
        let transfer = self.transfer();
        match transfer.phase.load(SeqCst) {
            phase::DONE => Peeked::Ready(1),
            phase::RUNNING => Peeked::Foreign,
            _ => Peeked::one_if(self.is_due() && transfer.is_ready()),
        }
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        let transfer = self.transfer();
        if transfer.phase.load(SeqCst) != phase::DONE {
            return if self.is_due() {
                Taken::Job
            } else {
                Taken::Stale
            };
        }
        event.event = KEVENT_RECV_DONE;
        match u32::try_from(transfer.result.get()) {
            Ok(moved) => event.ret_data = [moved, transfer.lost.get()],
            Err(_) => event.set_broken(transfer.result.get().unsigned_abs() as u32),
        }
        Taken::Event(After::Disable)
    }

    fn commit(&self, _table: &Table) {
        self.transfer().phase.store(phase::IDLE, SeqCst);
    }

    fn is_closed(&self) -> bool {
        self.transfer().socket.is_closed() && self.transfer().phase.load(SeqCst) < phase::RUNNING
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.transfer().socket.is(file)
    }

    fn suits(&self, task: &Task) -> bool {
        self.transfer().belongs_to(task)
    }

    fn release(&self, _table: &Table) -> Result {
        let transfer = self.transfer();
        transfer.watch.try_with(|_| {
            if transfer.phase.load(SeqCst) == phase::DONE {
                return Err(EBUSY);
            }
            transfer.phase.store(phase::IDLE, SeqCst);
            Ok(())
        })?
    }

    fn job(&self, occasion: Occasion) -> Option<Arc<dyn Job>> {
        let wanted = occasion == Occasion::Delivery || self.transfer().sends;
        (wanted && self.is_due()).then(|| self.transfer().clone() as Arc<dyn Job>)
    }
}
