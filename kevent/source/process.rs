// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_PROC`.

use super::{After, Kind, Maker, Peeked, Source, Taken};
use crate::{
    abi::*,
    queue::{Added, Node, Relay, Request, Traits},
    sys::{
        pid::{Life, Pid},
        wait::{Hook, Wake},
    },
};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::prelude::*;

pub(super) const KIND: Kind = Kind {
    events: KEVENT_PROC_EXIT,
    flags: 0,
    maker: Maker::Numbered(add),
};

/// Values of `Process::known`, in rising order of knowledge. `EXITED` has the status in its low half.
const RUNNING: u64 = 0;
const REAPED: u64 = 1;
const EXITED: u64 = 1 << 32;

struct Process {
    pid: Pid,
    hook: Hook,
    may_see_status: bool,
    known: AtomicU64,
}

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
        pid,
        hook: Hook::new(),
        may_see_status,
        known: AtomicU64::new(known),
    };
    request.install(Traits::Plain, process, |node| {
        // SAFETY: The hook is new. The node stays put and holds the pid until `stop`.
        unsafe { node.hook.attach(node.pid.wait_queue(), node) };
        Ok(node.observe())
    })
}

impl Node<Process> {
    /// Notes the status while it is there to be read, and returns the ready bits.
    fn observe(&self) -> u32 {
        let now = match self.pid.life() {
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

impl Wake for Node<Process> {
    fn wake(&self, _key: u32) {
        // The reaping wakes too, but is no news to an edge watch.
        if self.known.load(SeqCst) == RUNNING && self.observe() != 0 {
            self.watch.raise(Relay::LATER);
        }
    }
}

impl Source for Node<Process> {
    fn modify(&self, record: &Record) -> Result<u32> {
        self.watch.configure(record)?;
        Ok(self.observe())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.known.load(SeqCst) != RUNNING)
    }

    fn take(&self, event: &mut Record) -> Taken {
        match self.known.load(SeqCst) {
            RUNNING => return Taken::Stale,
            known @ EXITED.. if self.may_see_status => event.ret_data = [known as u32, 1],
            _ => {}
        }
        event.event = KEVENT_PROC_EXIT;
        Taken::Event(After::Recheck)
    }

    fn stop(&self, _was_pending: bool) {
        self.hook.detach();
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        install(
            request,
            self.pid.clone(),
            self.may_see_status,
            self.known.load(SeqCst),
        )
        .map(Some)
    }
}
