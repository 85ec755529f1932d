// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_HANDLE`: a file whose readiness a daemon sets, and the daemon's watch of it.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{
        After, Changes, Class, Job, Locked, Node, Peeked, Posted, Queue, Relay, Request, Source,
        Table, Taken, Traits,
    },
    sys::{
        cell::Unguarded,
        file::NewFile,
        fops::Pollable,
        lock::{class, IrqLock},
        roster::{Club, Member, Roster, Row},
        user::Plain,
        wait::{poll, Pollers},
    },
};
use kernel::{
    bindings,
    prelude::*,
    sync::{Arc, ArcBorrow},
};

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_HANDLE_CLOSED,
    flags: 0,
    // Only `create` makes one.
    maker: Maker::Named(|_| Err(EINVAL)),
};

#[pin_data]
pub(super) struct Handle {
    /// It gains a bit only under the lock of `pollers`.
    readiness: Unguarded<u32>,
    /// The class that the daemon last attached.
    pub(super) class: Unguarded<Option<Class>>,
    /// The daemon's watch has gone.
    abandoned: Unguarded<bool>,
    /// The client has closed the file.
    closed: Unguarded<bool>,
    #[pin]
    pollers: Pollers,
    #[pin]
    daemon: Roster<Arc<Self>>,
}

impl Club for Arc<Handle> {
    type Node = Served;
    type Lock = IrqLock<()>;
    type Data = ();

    fn roster(&self) -> &Roster<Self> {
        &self.daemon
    }
}

impl Pollable for Handle {
    fn pollers(&self) -> &Pollers {
        &self.pollers
    }

    fn poll(&self) -> u32 {
        self.readiness.get() | if self.abandoned.get() { poll::HUP } else { 0 }
    }

    fn release(&self) {
        self.closed.set(true);
        self.daemon.with(|daemon| {
            daemon
                .row(Row::Main)
                .for_each(|node| node.watch().raise(Relay::NOW));
        });
    }
}

/// A POST. It wakes the client's queues, so it cannot be done under the lock of the daemon's.
impl Job for Handle {
    fn run(&self, record: &Record) {
        let set = || {
            if record.has(KEVENT_REQ_INHERIT) {
                self.class.set(Some(Class::of(record)));
            }
            self.readiness.set(record.event);
        };
        match record.event {
            0 => set(),
            bits => self.pollers.wake(bits, 0, set),
        }
    }
}

/// Makes a handle's file, and its watch in the daemon's queue.
pub(crate) fn create(
    queue: &ArcBorrow<'_, Queue>,
    id: u64,
    user: u64,
    flags: u32,
) -> Result<NewFile> {
    let handle = pin_init!(Handle {
        readiness: Unguarded::new(0),
        class: Unguarded::new(None),
        abandoned: Unguarded::new(false),
        closed: Unguarded::new(false),
        pollers <- Pollers::new(class!(c"kevent.handle.pollers")),
        daemon <- Roster::new((), class!(c"kevent.handle")),
    });
    let handle = Arc::pin_init(handle, GFP_KERNEL_ACCOUNT)?;
    let file = NewFile::anonymous(
        c"[kevent-handle]",
        handle.clone(),
        bindings::O_RDONLY | flags,
    )?;
    let record = Record {
        kind: KEVENT_HANDLE,
        event: KEVENT_HANDLE_CLOSED,
        id,
        user,
        ..Record::zeroed()
    };
    let make = |request: &Request<'_>| {
        request.install(Traits::Plain, ((), Member::new(handle.clone())), |new| {
            new.join(|_| Ok(Row::Main)).map(|()| 0)
        })
    };
    Changes::new(queue).add(&record, (None, false), make)?;
    Ok(file)
}

/// The daemon's watch.
type Served = Node<(), Member<Arc<Handle>>>;

impl Served {
    fn ready_bits(&self) -> u32 {
        u32::from(self.binding().closed.get()) * KEVENT_HANDLE_CLOSED
    }
}

impl Source for Served {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        Ok(self.ready_bits())
    }

    fn post(&self, _locked: &mut Locked<'_>, record: &Record) -> Posted {
        if record.event & !poll::READINESS != 0 {
            Posted::Refused(EINVAL)
        } else if self.binding().closed.get() {
            Posted::Refused(EPIPE)
        } else {
            Posted::Job(Arc::<Handle>::clone(self.binding()))
        }
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.ready_bits() != 0)
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        event.event = self.ready_bits();
        match event.event {
            0 => Taken::Stale,
            _ => Taken::Event(After::Remove),
        }
    }

    fn stop(&self, _table: &Table, _was_pending: bool) {
        let handle = self.binding();
        let key = handle.readiness.get() | poll::HUP;
        handle.pollers.wake(key, 0, || handle.abandoned.set(true));
    }
}
