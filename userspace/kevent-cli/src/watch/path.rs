// SPDX-License-Identifier: MIT OR Apache-2.0
//! A watched file or directory, and the names in its log.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::{fmt, io, mem};

use kevent::raw;
use kevent::sys::*;

use super::source::line;
use crate::names::{self, Table};
use crate::output::{Record, quote};

/// The events that end a watch.
pub const LAST: u32 = KEVENT_INODE_DELETE_SELF | KEVENT_INODE_UNMOUNT;
/// The events that a directory can have for itself, and not for an entry.
const OWN: u32 = LAST | KEVENT_INODE_MOVE_SELF | KEVENT_INODE_ATTRIB;
pub const WANTED: u32 = KEVENT_INODE_CREATE
    | KEVENT_INODE_REMOVE
    | KEVENT_INODE_MODIFY
    | KEVENT_INODE_ATTRIB
    | KEVENT_INODE_CLOSE_WRITE
    | KEVENT_INODE_MOVED_FROM
    | KEVENT_INODE_MOVED_TO
    | KEVENT_INODE_MOVE_SELF
    | KEVENT_INODE_DELETE_SELF;

const EVENTS: Table = &[
    (KEVENT_INODE_CREATE, "create"),
    (KEVENT_INODE_REMOVE, "remove"),
    (KEVENT_INODE_MODIFY, "modify"),
    (KEVENT_INODE_ATTRIB, "attrib"),
    (KEVENT_INODE_CLOSE_WRITE, "close_write"),
    (KEVENT_INODE_MOVED_FROM, "moved_from"),
    (KEVENT_INODE_MOVED_TO, "moved_to"),
    (KEVENT_INODE_MOVE_SELF, "move_self"),
    (KEVENT_INODE_DELETE_SELF, "delete_self"),
    (KEVENT_INODE_UNMOUNT, "unmount"),
    (KEVENT_INODE_OVERFLOW, "overflow"),
];

/// A `struct kevent_name`.
struct Entry<'a> {
    event: u32,
    cookie: u32,
    name: &'a OsStr,
}

/// Takes the first entry off the front of `log`.
fn next_entry<'a>(log: &mut &'a [u8]) -> Option<Entry<'a>> {
    let (event, rest) = log.split_first_chunk()?;
    let (cookie, rest) = rest.split_first_chunk()?;
    let (size, rest) = rest.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let entry = Entry {
        event: u32::from_ne_bytes(*event),
        cookie: u32::from_ne_bytes(*cookie),
        name: OsStr::from_bytes(rest.get(..u16::from_ne_bytes(*len).into())?),
    };
    *log = log.get(u16::from_ne_bytes(*size).into()..)?;
    Some(entry)
}

pub struct Watched {
    path: PathBuf,
    /// The bits of the entries that were read after the last event. The log runs
    /// ahead of the events, so the next one may stand for some of those.
    explained: u32,
}

impl fmt::Display for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quote(&self.path))
    }
}

impl Watched {
    pub fn new(path: PathBuf) -> Self {
        Self { path, explained: 0 }
    }

    pub fn open(&self) -> io::Result<File> {
        // Merely opening a device can have effects.
        let metadata = self.path.metadata()?;
        if !metadata.is_file() && !metadata.is_dir() {
            return Err(io::Error::other("not a regular file or a directory"));
        }
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        File::options()
            .read(true)
            .custom_flags(flags)
            .open(&self.path)
    }

    pub fn describe(&mut self, queue: BorrowedFd<'_>, event: &ukevent) -> io::Result<Vec<Record>> {
        let mut records = Vec::new();
        let own = match self.read_log(queue, event, &mut records) {
            Ok(logged) => event.event & OWN & !logged & !mem::replace(&mut self.explained, logged),
            // A file has no log, and neither has a watch that is gone.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOTDIR | libc::ENOENT)) => {
                event.event
            }
            Err(error) => return Err(error),
        };
        records.extend(self.lines(own));
        Ok(records)
    }

    /// One line for each bit.
    fn lines(&self, bits: u32) -> impl Iterator<Item = Record> {
        let events = names::bits(EVENTS, bits).into_iter();
        events.map(|event| line("path", &event).name("path", &self.path))
    }

    /// Adds lines for the directory's logged entries, and returns their bits.
    fn read_log(
        &self,
        queue: BorrowedFd<'_>,
        event: &ukevent,
        records: &mut Vec<Record>,
    ) -> io::Result<u32> {
        let mut buffer = [0; 32 << 10];
        let mut logged = 0;
        loop {
            let (size, flags) = raw::names(queue, event.id, event.user, &mut buffer)?;
            let mut log = &buffer[..size];
            while let Some(entry) = next_entry(&mut log) {
                let bits = entry.event & !KEVENT_INODE_ISDIR;
                logged |= bits;
                records.extend(self.lines(bits).map(|line| entry.describe(line)));
            }
            if flags & KEVENT_NAMES_OVERFLOW != 0 {
                records.extend(self.lines(KEVENT_INODE_OVERFLOW));
            }
            if flags & KEVENT_NAMES_MORE == 0 {
                return Ok(logged);
            }
        }
    }
}

impl Entry<'_> {
    fn describe(&self, line: Record) -> Record {
        let mut line = line.name("name", self.name);
        if self.event & KEVENT_INODE_ISDIR != 0 {
            line = line.value("directory", true);
        }
        if self.cookie != 0 {
            line = line.value("cookie", self.cookie);
        }
        line
    }
}
