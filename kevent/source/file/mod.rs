// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_FILE`: what happens to an open file or directory, for as long as it is open.
//!
//! fsnotify says that something has changed, and the inode's size and links then say what. It tells
//! a directory nothing of its own removal while it is open, so its watch listens to the parent too.

mod mount;

use super::{
    descriptor::{subscribe, Subscription},
    inode::MAX_WATCHES,
    Kind, Maker,
};
use crate::{
    abi::*,
    queue::{
        Added, After, Changes, Node, Outcome, Peeked, Relay, Request, Source, Table, Taken, Traits,
    },
    sys::{
        cell::{Under, Unguarded},
        file::{with_descriptor, File},
        fsnotify::{Event, Mark, Observer},
        lock::class,
        path::Path,
        roster::{Club, Member, Members, Roster, Row},
    },
};
use core::{
    cmp::Ordering::{Equal, Greater, Less},
    sync::atomic::{AtomicU32, Ordering::SeqCst},
};
use kernel::{bindings, prelude::*, sync::SpinLock};

pub(crate) const CHANGES: u32 = KEVENT_FILE_UNLINKED
    | KEVENT_FILE_WRITTEN
    | KEVENT_FILE_EXTENDED
    | KEVENT_FILE_ATTRIB
    | KEVENT_FILE_LINKS
    | KEVENT_FILE_RENAMED
    | KEVENT_FILE_UNMOUNTED
    | KEVENT_FILE_OPENED
    | KEVENT_FILE_CLOSED
    | KEVENT_FILE_CLOSED_WRITE
    | KEVENT_FILE_READ;
const STATES: u32 = KEVENT_FILE_UNREAD | KEVENT_FILE_ALWAYS;

pub(crate) const KIND: Kind = Kind {
    events: CHANGES | STATES,
    flags: 0,
    maker: Maker::Custom(add),
};

/// The bits of fsnotify, which have no bindings.
mod fs {
    pub(super) const ACCESS: u32 = 0x1;
    pub(super) const MODIFY: u32 = 0x2;
    pub(super) const ATTRIB: u32 = 0x4;
    pub(super) const CLOSE_WRITE: u32 = 0x8;
    pub(super) const CLOSE_NOWRITE: u32 = 0x10;
    pub(super) const OPEN: u32 = 0x20;
    pub(super) const MOVED: u32 = 0x40 | 0x80;
    pub(super) const CREATE_OR_DELETE: u32 = 0x100 | 0x200;
    pub(super) const MOVE_SELF: u32 = 0x800;
    /// Comes before both halves of a move within one directory.
    pub(super) const RENAME: u32 = 0x1000_0000;
}

/// The watches of an inode, and those of the directories in it.
const OWN: Row = Row::Main;
const CHILDREN: Row = Row::Other;

#[pin_data]
struct Listener {
    /// Whoever uses the inode takes its lock, so no holder may sleep or be preempted.
    #[pin]
    watches: Roster<Seat>,
}

/// A watch's share in a mark.
struct Seat(Mark<Listener>);

impl Club for Seat {
    type Node = Watcher;
    type Lock = SpinLock<()>;
    /// The halves of a move within the directory that have yet to come.
    type Data = u8;

    fn roster(&self) -> &Roster<Self> {
        &self.0.watches
    }
}

impl Observer for Listener {
    const SCOPE: kevent_scope = KEVENT_SCOPE_FILE;
    const MASK: u32 = fs::MODIFY
        | fs::ATTRIB
        | fs::CLOSE_WRITE
        | fs::MOVED
        | fs::CREATE_OR_DELETE
        | fs::MOVE_SELF
        | fs::RENAME;

    fn new() -> impl PinInit<Self> {
        pin_init!(Self { watches <- Roster::new(0, class!(c"kevent.file")) })
    }

    fn event(&self, event: &Event<'_>) {
        let mask = event.mask;
        let when = |fs: u32, ours: u32| if mask & fs != 0 { ours } else { 0 };
        let links = when(KEVENT_INODE_ISDIR, KEVENT_FILE_LINKS);
        self.watches.with(|watches| {
            let mut bits = when(fs::ACCESS, KEVENT_FILE_READ)
                | when(fs::MODIFY | fs::MOVED, KEVENT_FILE_WRITTEN)
                | when(fs::CREATE_OR_DELETE, KEVENT_FILE_WRITTEN | links)
                | when(fs::CLOSE_WRITE, KEVENT_FILE_CLOSED_WRITE)
                | when(fs::CLOSE_NOWRITE, KEVENT_FILE_CLOSED)
                | when(fs::OPEN, KEVENT_FILE_OPENED)
                | when(fs::MOVE_SELF, KEVENT_FILE_RENAMED);
            if mask & fs::RENAME != 0 {
                **watches = 2;
            } else if mask & fs::MOVED != 0 {
                match watches.checked_sub(1) {
                    Some(left) => **watches = left,
                    None => bits |= KEVENT_FILE_EXTENDED | links,
                }
            }
            watches.row(OWN).for_each(|node| node.hear(mask, bits));
            if mask & KEVENT_INODE_REMOVE != 0 && links != 0 {
                watches.row(CHILDREN).for_each(|node| node.hear(0, 0));
            }
        });
    }
}

struct OpenFile {
    file: Subscription,
    /// Changes since the last `take` of an edge watch, and those in its event.
    gathered: AtomicU32,
    taken: Under<Table, u32>,
    /// As of the last change. They are written under the lock of either mark.
    size: Unguarded<i64>,
    links: Unguarded<u32>,
    is_directory: bool,
}

/// The second member is that of the parent. A regular file leaves it unused.
type Watcher = Node<KBox<OpenFile>, ((Member<Seat>, Member<Seat>), Member<KBox<mount::Seat>>)>;

/// Those of the `bits` that are for a watch that has `asked` for these.
fn share_of(bits: u32, asked: u32) -> u32 {
    let written = bits & asked & KEVENT_FILE_WRITTEN != 0;
    bits & (asked | (u32::from(written) * KEVENT_FILE_EXTENDED))
}

/// Those of fsnotify's events that change nothing, which it takes to report these `bits`.
fn reads_for(bits: u32) -> u32 {
    let when = |ours: u32, fs: u32| if bits & ours != 0 { fs } else { 0 };
    when(KEVENT_FILE_READ, fs::ACCESS)
        | when(KEVENT_FILE_OPENED, fs::OPEN)
        | when(KEVENT_FILE_CLOSED, fs::CLOSE_NOWRITE)
}

fn add(changes: &mut Changes<'_>, record: &Record) -> Result<Outcome> {
    with_descriptor(record.raw_id()[0], |file| {
        match file.format() {
            bindings::S_IFREG => {}
            bindings::S_IFDIR if record.event & STATES == 0 => {}
            _ => return Err(EINVAL),
        }
        if !file.is_open_for_reading() {
            // The file system's server may need the queue to answer.
            changes.unlock();
            file.may_read()?;
        }
        changes.add(record, (Some(file), true), |request| {
            install(request, file, None)
        })
    })
}

fn install(request: &Request<'_>, file: &File, original: Option<&Watcher>) -> Result<Added> {
    let is_directory = file.format() == bindings::S_IFDIR;
    let seat = |path: &Path| Mark::on(path).map(|mark| Member::new(Seat(mark)));
    let own = seat(file.path())?;
    let parent = match is_directory {
        true => seat(&file.path().parent())?,
        false => Member::new(Seat(own.0.clone())),
    };
    let seats = ((own, parent), Member::new(mount::Seat::new(file.path())?));
    let open = OpenFile {
        file: subscribe(file)?,
        gathered: AtomicU32::new(0),
        taken: Under::new(0),
        size: Unguarded::new(0),
        links: Unguarded::new(0),
        is_directory,
    };
    let open = KBox::new(open, GFP_KERNEL_ACCOUNT)?;
    let uid = request.queue().opener().uid();
    let admit = |watches: &Members<'_, Seat>, row| {
        let same_user = |other: &&Watcher| other.watch().queue().opener().uid() == uid;
        let others = watches.row(row).filter(same_user).count();
        (others < MAX_WATCHES as usize).then_some(row).ok_or(EMLINK)
    };
    request.install(Traits::Plain, (open, seats), |new| {
        let (node, (inodes, mount)) = (new.node(), new.split());
        let (own, parent) = inodes.split();
        mount.join(|_| Ok(mount::row_for(file.path())))?;
        own.join(|watches| {
            let stat = file.stat();
            node.size.set(stat.size);
            node.links.set(stat.links);
            admit(watches, OWN)
        })?;
        if is_directory {
            // With too many siblings watched, it would never hear of its removal.
            let wanted = node.watch().event() & KEVENT_FILE_UNLINKED != 0;
            let joined = parent.join(|watches| admit(watches, CHILDREN));
            joined.or_else(|error| if wanted { Err(error) } else { Ok(()) })?;
        }
        // Now that the copy hears too, no change can fall between the two.
        let gathered = original.map_or(0, |original| original.gathered.load(SeqCst));
        node.gathered.fetch_or(gathered, SeqCst);
        node.adjust_reads(node.watch().event());
        Ok(node.start_over(file))
    })
}

impl Watcher {
    /// Gathers the `bits` that the `mask` of an fsnotify event implies, and what the inode shows.
    fn hear(&self, mask: u32, mut bits: u32) {
        let Some(file) = self.file.file() else {
            return self.watch().retire();
        };
        let stat = file.stat();
        if mask & (fs::MODIFY | fs::ATTRIB) != 0 && !self.is_directory {
            bits |= match stat.size.cmp(&self.size.get()) {
                Equal if mask & fs::MODIFY == 0 => 0,
                Less | Equal => STATES,
                Greater => STATES | KEVENT_FILE_EXTENDED,
            };
            self.size.set(stat.size);
        }
        if self.is_directory {
            if stat.links == 0 && self.links.get() != 0 {
                bits |= KEVENT_FILE_UNLINKED;
            } else if mask & fs::ATTRIB != 0 {
                bits |= KEVENT_FILE_ATTRIB;
            }
            self.links.set(stat.links);
        } else if mask & fs::ATTRIB != 0 {
            bits |= match stat.links.cmp(&self.links.get()) {
                Less => KEVENT_FILE_UNLINKED | KEVENT_FILE_LINKS,
                Equal => KEVENT_FILE_ATTRIB,
                Greater => KEVENT_FILE_LINKS,
            };
            self.links.set(stat.links);
        }
        self.gather(bits);
    }

    fn gather(&self, bits: u32) {
        let bits = share_of(bits, self.watch().event());
        if bits != 0 {
            self.gathered.fetch_or(bits & CHANGES, SeqCst);
            self.watch().raise(Relay::NOW);
        }
    }

    /// Has the mark hear of reads only while a watch wants them, after these bits have `changed`.
    fn adjust_reads(&self, changed: u32) {
        if reads_for(changed) != 0 {
            let ((own, _), _) = self.binding();
            own.roster().with(|watches| {
                let wanted = watches.row(OWN).map(|node| node.watch().event());
                own.0
                    .set_reads(reads_for(wanted.fold(0, |all, bits| all | bits)));
            });
        }
    }

    /// The states that hold, and the distance from the position to the end.
    fn states(&self, file: &File) -> (u32, i64) {
        let stat = file.stat();
        let unread = stat.size.wrapping_sub(stat.position);
        let states = u32::from(unread != 0) * KEVENT_FILE_UNREAD | KEVENT_FILE_ALWAYS;
        (states & self.watch().event(), unread)
    }

    fn ready_bits(&self, file: &File) -> u32 {
        self.gathered.load(SeqCst) | self.states(file).0
    }

    /// Nothing announces a seek, so a watch that one could make ready is looked at in every call.
    fn awaits_seek(&self) -> bool {
        self.watch().event() & KEVENT_FILE_UNREAD != 0 && !self.watch().has(KEVENT_REQ_ET)
    }

    fn start_over(&self, file: &File) -> u32 {
        if self.awaits_seek() {
            self.watch().raise(Relay::NOW);
        }
        self.ready_bits(file)
    }
}

impl Source for Watcher {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        let file = self.file.file().ok_or(ENOENT)?;
        if self.is_directory && record.event & STATES != 0 {
            return Err(EINVAL);
        }
        let changed = self.watch().event() ^ record.event;
        self.watch().configure(table, record)?;
        self.adjust_reads(changed);
        let keep = |bits| Some(share_of(bits, record.event));
        let _ = self.gathered.fetch_update(SeqCst, SeqCst, keep);
        Ok(self.start_over(&file))
    }

    fn stop(&self, _table: &Table, _was_pending: bool) {
        self.adjust_reads(self.watch().event());
    }

    fn peek(&self, _depth: u32) -> Peeked {
        match self.file.file().map(|file| self.ready_bits(&file)) {
            Some(0) if self.awaits_seek() => Peeked::Foreign,
            bits => Peeked::one_if(bits.is_some_and(|bits| bits != 0)),
        }
    }

    fn take(&self, table: &Table, event: &mut Record) -> Taken {
        let Some(file) = self.file.file() else {
            self.watch().retire();
            return Taken::Stale;
        };
        let changes = match self.watch().has(KEVENT_REQ_ET) {
            true => self.gathered.swap(0, SeqCst),
            false => self.gathered.load(SeqCst),
        };
        self.taken.set(table, changes);
        let (states, unread) = self.states(&file);
        event.event = changes | states;
        if states != 0 {
            event.set_word(unread as u64);
        }
        match event.event {
            0 if self.awaits_seek() => Taken::StillForeign,
            0 => Taken::Stale,
            _ => Taken::Event(After::Recheck),
        }
    }

    fn put_back(&self, table: &Table) {
        self.gathered.fetch_or(self.taken.get(table), SeqCst);
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        let copy = |file: &File| install(request, file, Some(self));
        self.file.file().as_deref().map(copy).transpose()
    }

    fn is_closed(&self) -> bool {
        self.file.is_closed()
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.file.is_on(file)
    }
}
