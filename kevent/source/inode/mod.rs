// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_INODE`. All the watches of an inode listen to one fsnotify mark.

mod listener;
mod spool;
mod store;

pub(crate) use self::spool::Reader;

use self::{
    listener::Listener,
    spool::Refusal,
    store::{Book, Change, Store},
};
use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{
        Added, After, Changes, Node, Outcome, Peeked, Relay, Request, Source, Table, Taken, Traits,
        Watch,
    },
    sys::{
        cell::SetUnder,
        file::{File, FileRef},
        fsnotify::{Event, Mark, READS},
        path::Path,
        roster::{Club, Member, Row},
    },
};
use core::{
    any::Any,
    sync::atomic::{AtomicU32, Ordering},
};
use kernel::{bindings, prelude::*};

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

const BOOKS: u32 = KEVENT_REQ_INODE_NO_NAMES | KEVENT_REQ_INODE_JOURNAL;

pub(crate) const KIND: Kind = Kind {
    events: CHANGES | READS | ENDINGS,
    flags: BOOKS | KEVENT_REQ_INODE_NO_UNLINKED,
    maker: Maker::Custom(add),
};

struct Inode {
    /// Changes since the last `take`, and those taken but not delivered.
    gathered: AtomicU32,
    taken: SetUnder<Table, u32>,
    ending: AtomicU32,
    book: Book,
}

type Watcher = Node<Inode, Member<Mark<Listener>>>;

// One more word would take an idle directory over 512 bytes.
#[cfg(CONFIG_X86_64)]
static_assert!(size_of::<Watcher>() <= 192);

fn add(changes: &mut Changes<'_>, record: &Record) -> Result<Outcome> {
    let file = FileRef::from_any_fd(record.raw_id()[0])?;
    if !file.is_open_for_reading() && !file.is_path_only() {
        return Err(EBADF);
    }
    // A special file may share its inode with those of other users, as eventfds do.
    if file.is_path_only() || !matches!(file.format(), bindings::S_IFREG | bindings::S_IFDIR) {
        // The file system's server may need the queue to answer.
        changes.unlock();
        file.path().check_readable()?;
    }
    add_on(changes, record, file.path(), Some(&file))
}

/// An ADD whose `id` is only a name, so that it never replaces a watch.
pub(crate) fn add_path(changes: &mut Changes<'_>, record: &Record, path: &Path) -> Result<Outcome> {
    KIND.check(record)?;
    path.check_readable()?;
    add_on(changes, record, path, None)
}

fn add_on(
    changes: &mut Changes<'_>,
    record: &Record,
    path: &Path,
    file: Option<&File>,
) -> Result<Outcome> {
    changes.add(record, (file, true), |request| {
        let book = match record.req_flags & BOOKS {
            BOOKS => return Err(EINVAL),
            KEVENT_REQ_INODE_JOURNAL => Book::journal(),
            0 if path.format() == bindings::S_IFDIR => Book::log(),
            _ => Book::None,
        };
        install(request, Mark::on(path)?, book, None)
    })
}

fn install(
    request: &Request<'_>,
    mark: Mark<Listener>,
    book: Book,
    original: Option<&Watcher>,
) -> Result<Added> {
    if !matches!(book, Book::None) {
        Store::provide(request.table)?;
    }
    let inode = Inode {
        gathered: AtomicU32::new(0),
        taken: SetUnder::new(0),
        ending: AtomicU32::new(0),
        book,
    };
    request.install(Traits::Plain, (inode, Member::new(mark)), |new| {
        let (node, uid) = (new.node(), request.queue().opener().uid());
        new.join(|watches| {
            let same_user = |other: &&Watcher| other.watch().queue().opener().uid() == uid;
            if watches.row(Row::Main).filter(same_user).count() >= MAX_WATCHES as usize {
                return Err(EMLINK);
            }
            // Under this lock, no change can fall between the original and its copy.
            let gathered = original.map_or(0, Watcher::changes);
            node.gathered.store(gathered, Ordering::Relaxed);
            if **watches != 0 {
                node.end(**watches, false);
            }
            Ok(Row::Main)
        })?;
        node.adjust_reads(request.record.event);
        Ok(node.ready_bits())
    })
}

/// Moves the names in a directory watch's log to the reader.
pub(crate) fn names(table: &Table, watch: &Watch, reader: &Reader) -> Result<usize> {
    let (node, store) = (watch.downcast::<Watcher>(), Store::of(watch.queue()));
    let (node, store) = node.zip(store).ok_or(ENOTDIR)?;
    store.read_log(table, &node.book, reader)
}

/// Moves the oldest entries of the queue's journal to the reader.
pub(crate) fn journal(table: &Table, reader: &Reader) -> Result<usize> {
    match Store::of(table.registry()) {
        Some(store) => store.read_journal(table, reader),
        None => reader.flags.write(&0u32).map(|()| 0),
    }
}

impl Watcher {
    /// Returns false, having done nothing, if memory is short and the caller `can_retry`.
    #[inline]
    fn hear(&self, event: &Event<'_>, can_retry: bool) -> bool {
        let watch = self.watch();
        let mut bits = event.mask & watch.event() & (CHANGES | READS);
        if bits == 0 || (event.unlinked && watch.has(KEVENT_REQ_INODE_NO_UNLINKED)) {
            return true;
        }
        let change = Change {
            event: bits | event.mask & KEVENT_INODE_ISDIR,
            cookie: event.cookie,
            name: event.name.unwrap_or_default(),
        };
        match self.record(change, can_retry) {
            Ok(()) => {}
            Err(Refusal::Full) => bits |= KEVENT_INODE_OVERFLOW,
            Err(Refusal::NoMemory) => return false,
        }
        self.gathered.fetch_or(bits, Ordering::Release);
        watch.raise(Relay::NOW);
        true
    }

    /// Like [`Self::hear`], for the end of the inode.
    fn end(&self, ending: u32, can_retry: bool) -> bool {
        if self.ending.load(Ordering::Relaxed) == 0 {
            let change = Change {
                event: ending,
                cookie: 0,
                name: &[],
            };
            if self.record(change, can_retry) == Err(Refusal::NoMemory) {
                return false;
            }
            self.ending.store(ending, Ordering::Release);
            self.watch().raise(Relay::NOW);
        }
        true
    }

    fn record(&self, change: Change<'_>, can_retry: bool) -> Result<(), Refusal> {
        let watch = self.watch();
        match (&self.book, Store::of(watch.queue())) {
            (Book::None, _) | (_, None) => Ok(()),
            (Book::Log { .. }, _) if change.name.is_empty() => Ok(()),
            (book, Some(store)) => store.record((book, watch.name()), change, can_retry),
        }
    }

    /// Has the mark hear of reads only while a watch wants them, after these bits have `changed`.
    fn adjust_reads(&self, changed: u32) {
        if changed & READS != 0 {
            self.binding().roster().with(|watches| {
                let wanted = watches.row(Row::Main).map(|node| node.watch().event());
                self.binding()
                    .set_reads(wanted.fold(0, |all, bits| all | bits));
            });
        }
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
        let changed = self.watch().event() ^ record.event;
        self.watch().configure(table, record)?;
        self.adjust_reads(changed);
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

    fn stop(&self, _table: &Table, _was_pending: bool) {
        self.adjust_reads(self.watch().event());
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        let mark = Mark::clone(self.binding());
        install(request, mark, self.book.blank(), Some(self)).map(Some)
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.binding().is_on(file.path())
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}
