// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_INODE`. All the watches of an inode listen to one fsnotify mark.

mod log;

pub(crate) use self::log::Reader;

use self::log::Log;
use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits, Watch},
    sys::{
        cell::SetUnder,
        file::File,
        fsnotify::{Event, Mark, Observer},
        lock::{class, KillableMutex},
        roster::{Club, Member, Roster, Row},
    },
};
use core::{
    any::Any,
    sync::atomic::{AtomicU32, Ordering},
};
use kernel::{alloc::Flags, bindings, prelude::*, sync::Arc};

/// One user's watches on one inode. It bounds the work that one user can add to another's writes.
pub(crate) const MAX_WATCHES: u32 = 1024;

const CHANGES: u32 = KEVENT_INODE_CREATE
    | KEVENT_INODE_REMOVE
    | KEVENT_INODE_MODIFY
    | KEVENT_INODE_ATTRIB
    | KEVENT_INODE_MOVED_FROM
    | KEVENT_INODE_MOVED_TO
    | KEVENT_INODE_CLOSE_WRITE
    | KEVENT_INODE_MOVE_SELF;
const ENDINGS: u32 = KEVENT_INODE_DELETE_SELF | KEVENT_INODE_UNMOUNT;

pub(crate) const KIND: Kind = Kind {
    events: CHANGES | ENDINGS,
    flags: KEVENT_REQ_INODE_NO_NAMES,
    maker: Maker::OnFile(add),
};

#[pin_data]
struct Listener {
    /// Nothing allocates under its lock, as reclaim can raise events.
    #[pin]
    watches: Roster<Arc<Mark<Self>>>,
}

impl Club for Arc<Mark<Listener>> {
    type Node = Watcher;
    type Lock = KillableMutex<()>;
    /// Why the inode is gone, or 0.
    type Data = u32;

    fn roster(&self) -> &Roster<Self> {
        &self.watches
    }
}

impl Listener {
    fn end(&self, ending: u32) {
        self.watches.with(|watches| {
            if **watches == 0 {
                **watches = ending;
                for node in watches.row(Row::Main) {
                    node.ending.store(ending, Ordering::Release);
                    node.watch().raise(Relay::NOW);
                }
            }
        });
    }
}

impl Observer for Listener {
    const SCOPE: kevent_scope = KEVENT_SCOPE_INODE;
    const MASK: u32 = CHANGES | ENDINGS;
    const MEMORY: Flags = GFP_KERNEL_ACCOUNT;

    fn new() -> impl PinInit<Self> {
        pin_init!(Self { watches <- Roster::new(0, class!(c"kevent.inode")) })
    }

    fn event(&self, event: &Event<'_>) {
        if event.mask & ENDINGS != 0 && event.name.is_none() {
            return self.end(event.mask & ENDINGS);
        }
        self.watches
            .with(|watches| watches.row(Row::Main).for_each(|node| node.hear(event)));
    }

    fn detached(&self) {
        self.end(KEVENT_INODE_DELETE_SELF);
    }
}

struct Inode {
    /// Changes since the last `take`, and those taken but not delivered.
    gathered: AtomicU32,
    taken: SetUnder<Table, u32>,
    ending: AtomicU32,
    log: Option<Pin<KBox<Log>>>,
}

type Watcher = Node<Inode, Member<Arc<Mark<Listener>>>>;

fn add(request: &Request<'_>, file: &File) -> Result<Added> {
    if !matches!(file.format(), bindings::S_IFREG | bindings::S_IFDIR) {
        return Err(EINVAL);
    }
    if !file.is_open_for_reading() {
        return Err(EBADF);
    }
    let names =
        file.format() == bindings::S_IFDIR && !request.record.has(KEVENT_REQ_INODE_NO_NAMES);
    install(
        request,
        Arc::new(Mark::on(file)?, GFP_KERNEL_ACCOUNT)?,
        names,
        0,
    )
}

fn install(
    request: &Request<'_>,
    mark: Arc<Mark<Listener>>,
    names: bool,
    gathered: u32,
) -> Result<Added> {
    let inode = Inode {
        gathered: AtomicU32::new(gathered),
        taken: SetUnder::new(0),
        ending: AtomicU32::new(0),
        log: names.then(Log::new).transpose()?,
    };
    request.install(Traits::Plain, (inode, Member::new(mark)), |new| {
        let (node, uid) = (new.node(), request.queue().opener().uid());
        new.join(|watches| {
            let same_user = |other: &&Watcher| other.watch().queue().opener().uid() == uid;
            if watches.row(Row::Main).filter(same_user).count() >= MAX_WATCHES as usize {
                return Err(EMLINK);
            }
            node.ending.store(**watches, Ordering::Relaxed);
            Ok(Row::Main)
        })?;
        Ok(node.ready_bits())
    })
}

/// Moves the names in a directory watch's log to the reader.
pub(crate) fn names(table: &Table, watch: &Watch, reader: &Reader) -> Result<usize> {
    let node = watch.downcast::<Watcher>();
    let log = node.and_then(|node| node.log.as_ref()).ok_or(ENOTDIR)?;
    log.drain(table, reader)
}

impl Watcher {
    fn hear(&self, event: &Event<'_>) {
        let mut bits = event.mask & self.watch().event() & CHANGES;
        if bits == 0 {
            return;
        }
        if let Some((log, name)) = self.log.as_ref().zip(event.name) {
            if !log.append(bits | event.mask & KEVENT_INODE_ISDIR, event.cookie, name) {
                bits |= KEVENT_INODE_OVERFLOW;
            }
        }
        self.gathered.fetch_or(bits, Ordering::Release);
        self.watch().raise(Relay::NOW);
    }

    fn changes(&self) -> u32 {
        self.gathered.load(Ordering::Acquire) | self.taken.get()
    }

    fn ready_bits(&self) -> u32 {
        self.changes() | self.ending.load(Ordering::Relaxed)
    }
}

impl Source for Watcher {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.watch().configure(table, record)?;
        let wanted = record.event | KEVENT_INODE_OVERFLOW;
        self.gathered.fetch_and(wanted, Ordering::Relaxed);
        self.taken.set(table, self.taken.get() & wanted);
        Ok(self.ready_bits())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.ready_bits() != 0)
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        // Read first, so that every change from before the ending is seen below.
        let ending = self.ending.load(Ordering::Acquire);
        self.taken.set(table, self.changes());
        self.gathered.fetch_and(!self.taken.get(), Ordering::AcqRel);
        let (bits, after) = match (self.taken.get(), ending) {
            (0, 0) => return Taken::Stale,
            (0, ending) => (ending, After::Remove),
            (changes, _) => (changes, After::Rest),
        };
        event.event = bits;
        Taken::Event(after)
    }

    fn commit(&self, table: &Table) {
        // The last event waits for another call, which leaves time to fetch the names.
        if self.taken.get() != 0 && self.ending.load(Ordering::Relaxed) != 0 {
            self.watch().keep_pending();
        }
        self.taken.set(table, 0);
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        install(
            request,
            Arc::clone(self.binding()),
            self.log.is_some(),
            self.changes(),
        )
        .map(Some)
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.binding().is_on(file)
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}
