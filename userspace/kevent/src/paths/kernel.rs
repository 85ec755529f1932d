// SPDX-License-Identifier: MIT OR Apache-2.0
//! The watcher's queue and its journal.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;
use std::{io, iter};

use super::place::Place;
use crate::sys::*;
use crate::{InodeEvents, Queue, raw};

/// The `user` of a watch. None is used twice.
pub(super) type Key = u64;

pub(super) const ARRIVALS: InodeEvents = InodeEvents::CREATE.union(InodeEvents::MOVED_TO);
pub(super) const DEPARTURES: InodeEvents = InodeEvents::REMOVE.union(InodeEvents::MOVED_FROM);
pub(super) const ENDINGS: InodeEvents = InodeEvents::DELETE_SELF.union(InodeEvents::UNMOUNT);

pub(super) const READS: InodeEvents = InodeEvents::OPEN
    .union(InodeEvents::ACCESS)
    .union(InodeEvents::CLOSE_NOWRITE);

/// Stands for every watch in an overflow.
pub(super) const EVERY_KEY: Key = 0;

#[derive(Debug)]
pub(super) struct Entry {
    pub key: Key,
    pub events: InodeEvents,
    pub is_dir: bool,
    pub cookie: u32,
    pub name: OsString,
    /// How many entries had been read before it.
    pub number: u64,
}

impl Entry {
    /// One about a watched inode itself.
    pub fn bare(key: Key, events: InodeEvents) -> Self {
        Self {
            key,
            events,
            is_dir: false,
            cookie: 0,
            name: OsString::new(),
            number: 0,
        }
    }

    /// Takes the first entry off the front of `bytes`.
    fn parse(bytes: &mut &[u8]) -> Option<Self> {
        let (header, rest) = bytes.split_at_checked(size_of::<kevent_journal_entry>())?;
        // SAFETY: the slice holds a whole header, for which any bits are valid.
        let header = unsafe {
            header
                .as_ptr()
                .cast::<kevent_journal_entry>()
                .read_unaligned()
        };
        *bytes = bytes.get(header.size.into()..)?;
        Some(Self {
            key: header.user,
            events: InodeEvents::from_bits_retain(header.event & !KEVENT_INODE_ISDIR),
            is_dir: header.event & KEVENT_INODE_ISDIR != 0,
            cookie: header.cookie,
            name: OsStr::from_bytes(rest.get(..header.len.into())?).to_owned(),
            number: 0,
        })
    }
}

/// The entries that have been read and not yet replayed.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    entries: VecDeque<Entry>,
    /// The cookies of its `MOVED_TO` entries, and some older ones.
    arrivals: HashSet<u32>,
    /// How many entries it has ever had.
    pub count: u64,
}

impl Backlog {
    fn push(&mut self, entry: Entry) {
        if entry.events == InodeEvents::MOVED_TO {
            self.arrivals.insert(entry.cookie);
        }
        self.entries.push_back(Entry {
            number: self.count,
            ..entry
        });
        self.count += 1;
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        if self.is_empty() {
            self.arrivals = HashSet::new();
        } else if entry.events == InodeEvents::MOVED_TO {
            self.arrivals.remove(&entry.cookie);
        }
        Some(entry)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The entries from this number on, newest first.
    pub fn since(&self, number: u64) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .rev()
            .take_while(move |entry| entry.number >= number)
    }

    /// Where the second half of a rename is, among the entries that `suit`.
    pub fn find_arrival(&self, cookie: u32, suit: impl Fn(&Entry) -> bool) -> Option<usize> {
        self.arrivals.get(&cookie)?;
        self.entries.iter().position(|entry| {
            (entry.events, entry.cookie) == (InodeEvents::MOVED_TO, cookie) && suit(entry)
        })
    }

    pub fn remove(&mut self, index: usize) -> Option<Entry> {
        self.entries.remove(index)
    }
}

/// The watch that makes the queue readable for changes that it did not bring itself.
fn bell() -> ukevent {
    ukevent {
        type_: KEVENT_USER,
        event: 1,
        ..Default::default()
    }
}

fn inode(user: Key, id: kevent_id, events: InodeEvents) -> ukevent {
    ukevent {
        id,
        type_: KEVENT_INODE,
        event: (events - InodeEvents::OVERFLOW).bits(),
        req_flags: KEVENT_REQ_INODE_JOURNAL | KEVENT_REQ_INODE_NO_UNLINKED,
        user,
        ..Default::default()
    }
}

#[derive(Debug)]
pub(super) struct Kernel {
    queue: Queue,
    mounts: Option<File>,
    last_key: Key,
    pub backlog: Backlog,
}

impl Kernel {
    pub fn open() -> io::Result<Self> {
        let queue = Queue::builder().max_watches(1).open()?;
        let kernel = Self {
            queue,
            mounts: None,
            last_key: EVERY_KEY,
            backlog: Backlog::default(),
        };
        kernel.change(KEVENT_CTL_ADD, bell()).map(|()| kernel)
    }

    pub fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }

    pub fn new_key(&mut self) -> Key {
        self.last_key += 1;
        self.last_key
    }

    fn change(&self, cmd: u32, record: ukevent) -> io::Result<()> {
        let mut records = [record];
        // SAFETY: no record of this queue lends a buffer.
        unsafe { raw::ctl(self.as_fd(), cmd, &mut records) }?;
        raw::error(&records[0]).map_or(Ok(()), Err)
    }

    pub fn ring_bell(&self) -> io::Result<()> {
        self.change(KEVENT_CTL_POST, bell())
    }

    pub fn watch_mounts(&mut self) -> io::Result<()> {
        if self.mounts.is_none() {
            let file = File::open("/proc/self/mounts").map_err(|error| {
                io::Error::other(format!("trees and followed names need /proc: {error}"))
            })?;
            let record = ukevent {
                id: kevent_id::new(file.as_raw_fd() as u32),
                type_: KEVENT_POLL,
                event: libc::EPOLLPRI as u32,
                ..Default::default()
            };
            self.change(KEVENT_CTL_ADD, record)?;
            self.mounts = Some(file);
        }
        Ok(())
    }

    /// Gives the watch's key, and the `id` that goes with it.
    pub fn watch(&mut self, place: &Place, events: InodeEvents) -> io::Result<(Key, kevent_id)> {
        let (key, id) = (self.new_key(), kevent_id::new(place.fd() as u32));
        let Err(error) = self.change(KEVENT_CTL_ADD, inode(key, id, events)) else {
            return Ok((key, id));
        };
        let cause = match error.raw_os_error() {
            Some(libc::ENOSPC) => "this user has reached the module's max_user_watches",
            Some(libc::EMLINK) => "this user has too many watches on this one inode",
            _ => return Err(error),
        };
        Err(io::Error::new(error.kind(), cause))
    }

    pub fn set_events(&self, key: Key, id: kevent_id, events: InodeEvents) {
        // It fails if the watch has ended by itself, and news of that will come.
        let _ = self.change(KEVENT_CTL_MODIFY, inode(key, id, events));
    }

    pub fn unwatch(&self, key: Key, id: kevent_id) {
        // It fails if the watch has ended by itself.
        let _ = self.change(KEVENT_CTL_REMOVE, inode(key, id, InodeEvents::empty()));
    }

    /// Waits for events, takes them all and reads the journal. Says whether mounts have changed.
    pub fn fetch(&mut self, mut timeout: Duration) -> io::Result<bool> {
        let (mut mounts_changed, mut endings) = (false, Vec::new());
        let mut events = [ukevent::default(); 64];
        // Busy watches come back, but no more than this many can have been waiting.
        for _ in 0..=(self.last_key + 2) / events.len() as u64 {
            let mut call = raw::Call {
                timeout: timeout.as_nanos().min(1 << 62) as u64,
                ..Default::default()
            };
            // SAFETY: there are no changes, and no watch of this queue has a buffer.
            let count = match unsafe { raw::get_events(self.as_fd(), 1, &mut events, &mut call) } {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                count => count?,
            };
            for event in &events[..count] {
                mounts_changed |= event.type_ == KEVENT_POLL;
                let ending = InodeEvents::from_bits_retain(event.event) & ENDINGS;
                if event.type_ == KEVENT_INODE && !ending.is_empty() {
                    endings.push(Entry::bare(event.user, ending));
                }
            }
            if count < events.len() {
                break;
            }
            timeout = Duration::ZERO;
        }
        self.read_journal()?;
        // These count only where the journal had no room for its own.
        endings
            .into_iter()
            .for_each(|ending| self.backlog.push(ending));
        Ok(mounts_changed)
    }

    /// Moves the whole journal to the backlog.
    pub fn read_journal(&mut self) -> io::Result<()> {
        let mut buffer = [0; 8 << 10];
        loop {
            let (size, flags) = raw::journal(self.as_fd(), &mut buffer)?;
            let mut bytes = &buffer[..size];
            iter::from_fn(|| Entry::parse(&mut bytes)).for_each(|entry| self.backlog.push(entry));
            if flags & KEVENT_JOURNAL_OVERFLOW != 0 {
                self.backlog
                    .push(Entry::bare(EVERY_KEY, InodeEvents::OVERFLOW));
            }
            if flags & KEVENT_JOURNAL_MORE == 0 {
                return Ok(());
            }
        }
    }
}
