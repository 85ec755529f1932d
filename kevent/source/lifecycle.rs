// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_LIFECYCLE`: a process's forks, execs and exit.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        cell::Under,
        pid::{Life, Pid},
        registry::Erased,
        tap::{self, Tap},
        wait::{Hook, Wake},
        witness::Witness,
    },
};
use core::sync::atomic::{AtomicU32, AtomicU8, Ordering::SeqCst};
use kernel::prelude::*;

/// The bits that need a tap.
pub(crate) const DEEDS: u32 = KEVENT_LIFECYCLE_FORK | KEVENT_LIFECYCLE_EXEC;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_LIFECYCLE_EXIT | DEEDS,
    flags: 0,
    maker: Maker::Numbered(add),
};

/// Values of `Process::end`, in rising order of knowledge. `TOLD` has the status in its low half.
const RUNNING: u32 = 0;
const ENDED: u32 = 1;
const TOLD: u32 = 1 << 16;

struct Process {
    witness: KBox<Witness>,
    end: AtomicU32,
    /// Forks and execs since the last `take`, and those in its event.
    deeds: AtomicU8,
    taken: Under<Table, u8>,
    has_tap: bool,
}

/// `T` is a hook on the tap, or nothing.
type Watcher<T> = Node<Process, (Hook<Pid>, T)>;

/// The process that the caller may watch for these `bits`.
fn find(number: u32, bits: u32) -> Result<(Pid, Witness)> {
    let pid = Pid::find(i32::try_from(number).map_err(|_| ESRCH)?)?;
    let witness = Witness::caller(&pid);
    let refused = bits & DEEDS != 0 && !witness.may_inspect(&pid);
    match (pid.is_process(), refused) {
        (false, _) => Err(ESRCH),
        (true, true) => Err(EACCES),
        (true, false) => Ok((pid, witness)),
    }
}

/// Fails as an ADD of the record would for want of the process, or of the right to watch it.
pub(crate) fn check(record: &Record) -> Result {
    find(record.raw_id()[0], record.event).map(drop)
}

fn add(request: &Request<'_>, number: u32) -> Result<Added> {
    let (pid, witness) = find(number, request.record.event)?;
    install(request, pid, witness, None)
}

fn install(
    request: &Request<'_>,
    pid: Pid,
    witness: Witness,
    original: Option<&Process>,
) -> Result<Added> {
    let process = Process {
        witness: KBox::new(witness, GFP_KERNEL_ACCOUNT)?,
        end: AtomicU32::new(RUNNING),
        deeds: AtomicU8::new(0),
        taken: Under::new(0),
        has_tap: request.record.event & DEEDS != 0,
    };
    if !process.has_tap {
        return request.install(Traits::Plain, (process, (Hook::new(pid), ())), |new| {
            Ok(new.split().0.attach().start(original))
        });
    }
    let tap = Hook::new(Tap::forks_and_execs(&pid)?);
    request.install(Traits::Plain, (process, (Hook::new(pid), tap)), |new| {
        let (exit, tap) = new.split();
        tap.attach();
        Ok(exit.attach().start(original))
    })
}

impl<T> Watcher<T> {
    fn pid(&self) -> &Pid {
        &self.binding().0
    }

    /// Notes the status while it is there to be read, and says whether the process has ended.
    fn observe(&self) -> bool {
        let now = match self.pid().life() {
            Life::Running => RUNNING,
            Life::Exited(status)
                if self.witness.is_parent || self.witness.may_inspect(self.pid()) =>
            {
                TOLD | status & (TOLD - 1)
            }
            Life::Exited(_) | Life::Reaped => ENDED,
        };
        self.end.fetch_max(now, SeqCst).max(now) != RUNNING
    }

    fn ready_bits(&self) -> u32 {
        let exit = u32::from(self.end.load(SeqCst) != RUNNING) * KEVENT_LIFECYCLE_EXIT;
        (u32::from(self.deeds.load(SeqCst)) | exit) & self.watch().event()
    }

    /// A copy takes over what its original knows once it hears for itself, so nothing falls between.
    fn start(&self, original: Option<&Process>) -> u32 {
        if let Some(original) = original {
            self.end.fetch_max(original.end.load(SeqCst), SeqCst);
            self.deeds.fetch_or(original.deeds.load(SeqCst), SeqCst);
        }
        self.start_over()
    }

    fn start_over(&self) -> u32 {
        self.observe();
        self.ready_bits()
    }
}

impl<T> Wake for Watcher<T>
where
    Self: Sync,
{
    fn wake(&self, key: u32) {
        let deed = match key {
            tap::FORK => KEVENT_LIFECYCLE_FORK,
            tap::EXEC => KEVENT_LIFECYCLE_EXEC,
            _ if self.end.load(SeqCst) == RUNNING && self.observe() => {
                return self.watch().raise(Relay::LATER)
            }
            _ => return,
        };
        if deed & self.watch().event() != 0 && self.witness.may_inspect(self.pid()) {
            self.deeds.fetch_or(deed as u8, SeqCst);
            self.watch().raise(Relay::LATER);
        }
    }
}

impl<T> Source for Watcher<T>
where
    Self: Erased + Send + Sync,
{
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        if record.event & DEEDS != 0 && !self.has_tap {
            return Err(EINVAL);
        }
        self.watch().configure(table, record)?;
        self.deeds.fetch_and(record.event as u8, SeqCst);
        Ok(self.start_over())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.ready_bits() != 0)
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        // Read first, so that every deed from before the end is seen below.
        let end = self.end.load(SeqCst);
        self.taken.set(table, self.deeds.swap(0, SeqCst));
        event.event = self.taken.get(table).into();
        if end != RUNNING && self.watch().event() & KEVENT_LIFECYCLE_EXIT != 0 {
            event.event |= KEVENT_LIFECYCLE_EXIT;
            if end >= TOLD {
                event.ret_data = [end - TOLD, 1];
            }
        }
        match (event.event, end) {
            (0, RUNNING) => Taken::Stale,
            (0, _) => {
                self.watch().retire();
                Taken::Stale
            }
            (_, RUNNING) => Taken::Event(After::Rest),
            _ => Taken::Event(After::Remove),
        }
    }

    fn put_back(&self, table: &Table) {
        self.deeds.fetch_or(self.taken.get(table), SeqCst);
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        let witness = Witness::clone(&self.witness);
        install(request, self.pid().clone(), witness, Some(self)).map(Some)
    }

    fn is_closed(&self) -> bool {
        self.end.load(SeqCst) != RUNNING
            && self.watch().event() & KEVENT_LIFECYCLE_EXIT == 0
            && self.deeds.load(SeqCst) == 0
    }
}
