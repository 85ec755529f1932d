// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_PROC`.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        pid::{Life, Pid},
        wait::{Hook, Wake},
    },
};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::prelude::*;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_PROC_EXIT,
    flags: 0,
    maker: Maker::Numbered(add),
};

/// Values of `Process::known`, in rising order of knowledge. `EXITED` has the status in its low half.
const RUNNING: u64 = 0;
const REAPED: u64 = 1;
const EXITED: u64 = 1 << 32;

struct Process {
    may_see_status: bool,
    known: AtomicU64,
}

type Watcher = Node<Process, Hook<Pid>>;

fn add(request: &Request<'_>, number: u32) -> Result<Added> {
    let pid = Pid::find(i32::try_from(number).map_err(|_| ESRCH)?)?;
    if !pid.is_process() {
        return Err(ESRCH);
    }
    let may_see_status = pid.is_child() || pid.may_signal().is_ok();
    install(request, pid, may_see_status, RUNNING)
}

fn install(request: &Request<'_>, pid: Pid, may_see_status: bool, known: u64) -> Result<Added> {
    let process = Process {
        may_see_status,
        known: AtomicU64::new(known),
    };
    request.install(Traits::Plain, (process, Hook::new(pid)), |new| {
        Ok(new.attach().observe())
    })
}

impl Watcher {
    /// Notes the status while it is there to be read, and returns the ready bits.
    fn observe(&self) -> u32 {
        let now = match self.binding().life() {
            Life::Running => RUNNING,
            Life::Reaped => REAPED,
            Life::Exited(status) => EXITED | u64::from(status),
        };
        match self.known.fetch_max(now, SeqCst).max(now) {
            RUNNING => 0,
            _ => KEVENT_PROC_EXIT,
        }
    }
}

impl Wake for Watcher {
    fn wake(&self, _key: u32) {
        // The reaping wakes too, but is no news to an edge watch.
        if self.known.load(SeqCst) == RUNNING && self.observe() != 0 {
            self.watch().raise(Relay::LATER);
        }
    }
}

impl Source for Watcher {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        Ok(self.observe())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.known.load(SeqCst) != RUNNING)
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        match self.known.load(SeqCst) {
            RUNNING => return Taken::Stale,
            known @ EXITED.. if self.may_see_status => event.ret_data = [known as u32, 1],
            _ => {}
        }
        event.event = KEVENT_PROC_EXIT;
        Taken::Event(After::Recheck)
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        install(
            request,
            Pid::clone(self.binding()),
            self.may_see_status,
            self.known.load(SeqCst),
        )
        .map(Some)
    }
}
