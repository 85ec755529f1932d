// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_INODE`. All the watches of an inode listen to one fsnotify mark.

mod log;

pub(crate) use self::log::Reader;

use self::log::Log;
use super::{After, Kind, Maker, Peeked, Source, Taken};
use crate::{
    abi::*,
    queue::{Added, Node, Relay, Request, Traits},
    sys::{
        cell::Once,
        file::File,
        fsnotify::{Event, Mark, Observer},
        list::{Link, Linked, List},
    },
};
use core::sync::atomic::{AtomicU32, Ordering};
use kernel::{
    bindings, new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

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

pub(super) const KIND: Kind = Kind {
    events: CHANGES | ENDINGS,
    flags: KEVENT_REQ_INODE_NO_NAMES,
    maker: Maker::OnFile(add),
};

struct Audience {
    watches: List<Node<Inode>>,
    /// Why the inode is gone, or 0.
    ending: u32,
}

#[pin_data]
struct Listener {
    /// Nothing allocates under it, as reclaim can raise events.
    #[pin]
    audience: Mutex<Audience>,
}

impl Listener {
    fn end(&self, ending: u32) {
        let mut audience = self.audience.lock();
        if audience.ending == 0 {
            audience.ending = ending;
            for node in audience.watches.iter() {
                node.ending.store(ending, Ordering::Release);
                node.watch.raise(Relay::NOW);
            }
        }
    }
}

// SAFETY: No other observer has this scope.
unsafe impl Observer for Listener {
    const SCOPE: kevent_scope = KEVENT_SCOPE_INODE;
    const MASK: u32 = CHANGES | ENDINGS;

    fn new() -> impl PinInit<Self> {
        let audience = Audience {
            watches: List::new(),
            ending: 0,
        };
        pin_init!(Self { audience <- new_mutex!(audience, "kevent.inode") })
    }

    fn event(&self, event: &Event<'_>) {
        if event.mask & ENDINGS != 0 && event.name.is_none() {
            return self.end(event.mask & ENDINGS);
        }
        for node in self.audience.lock().watches.iter() {
            node.hear(event);
        }
    }

    fn detached(&self) {
        self.end(KEVENT_INODE_DELETE_SELF);
    }
}

struct Inode {
    mark: Arc<Mark<Listener>>,
    link: Link<Node<Inode>>,
    /// It is in the mark's audience.
    listening: Once<bool>,
    /// Changes since the last `take`, and those taken but not delivered.
    gathered: AtomicU32,
    taken: Once<u32>,
    ending: AtomicU32,
    log: Option<Pin<KBox<Log>>>,
}

// SAFETY: Always the same field.
unsafe impl Linked for Node<Inode> {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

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
        mark,
        link: Link::default(),
        listening: Once::new(false),
        gathered: AtomicU32::new(gathered),
        taken: Once::new(0),
        ending: AtomicU32::new(0),
        log: names.then(Log::new).transpose()?,
    };
    request.install(Traits::Plain, inode, |node| {
        let mut audience = node.mark.audience.lock();
        let same_user = |other: &&Node<Inode>| other.watch.queue().uid() == request.queue.uid();
        if audience.watches.iter().filter(same_user).count() >= MAX_WATCHES as usize {
            return Err(EMLINK);
        }
        // SAFETY: The node is new, and stays put until `stop` has removed it.
        unsafe { audience.watches.push_back(node) };
        node.listening.set(true);
        node.ending.store(audience.ending, Ordering::Relaxed);
        Ok(node.ready_bits())
    })
}

impl Node<Inode> {
    fn hear(&self, event: &Event<'_>) {
        let mut bits = event.mask & self.watch.event() & CHANGES;
        if bits == 0 {
            return;
        }
        if let Some((log, name)) = self.log.as_ref().zip(event.name) {
            if !log.append(bits | event.mask & KEVENT_INODE_ISDIR, event.cookie, name) {
                bits |= KEVENT_INODE_OVERFLOW;
            }
        }
        self.gathered.fetch_or(bits, Ordering::Release);
        self.watch.raise(Relay::NOW);
    }

    fn changes(&self) -> u32 {
        self.gathered.load(Ordering::Acquire) | self.taken.get()
    }

    fn ready_bits(&self) -> u32 {
        self.changes() | self.ending.load(Ordering::Relaxed)
    }
}

impl Source for Node<Inode> {
    fn modify(&self, record: &Record) -> Result<u32> {
        self.watch.configure(record)?;
        let wanted = record.event | KEVENT_INODE_OVERFLOW;
        self.gathered.fetch_and(wanted, Ordering::Relaxed);
        self.taken.set(self.taken.get() & wanted);
        Ok(self.ready_bits())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.ready_bits() != 0)
    }

    fn take(&self, event: &mut Record) -> Taken {
        // Read first, so that every change from before the ending is seen below.
        let ending = self.ending.load(Ordering::Acquire);
        self.taken.set(self.changes());
        self.gathered.fetch_and(!self.taken.get(), Ordering::AcqRel);
        let (bits, after) = match (self.taken.get(), ending) {
            (0, 0) => return Taken::Stale,
            (0, ending) => (ending, After::Remove),
            (changes, _) => (changes, After::Rest),
        };
        event.event = bits;
        Taken::Event(after)
    }

    fn commit(&self) {
        // The last event waits for another call, which leaves time to fetch the names.
        if self.taken.get() != 0 && self.ending.load(Ordering::Relaxed) != 0 {
            self.watch.keep_pending();
        }
        self.taken.set(0);
    }

    fn stop(&self, _was_pending: bool) {
        if self.listening.get() {
            // SAFETY: It is in this list.
            unsafe { self.mark.audience.lock().watches.remove(self) };
        }
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        install(
            request,
            self.mark.clone(),
            self.log.is_some(),
            self.changes(),
        )
        .map(Some)
    }

    fn is_on(&self, file: &File) -> bool {
        self.mark.is_on(file)
    }

    fn names(&self, reader: &Reader) -> Result<usize> {
        self.log.as_ref().ok_or(ENOTDIR)?.drain(reader)
    }
}
