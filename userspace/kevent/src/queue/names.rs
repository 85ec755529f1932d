// SPDX-License-Identifier: MIT OR Apache-2.0
//! The log of a watched directory.

use std::collections::{HashSet, VecDeque};
use std::ffi::OsStr;
use std::io;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::sync::Mutex;

use super::lock;
use crate::sys::*;
use crate::{InodeEvents, Queue, WatchId, raw};

/// A change to one entry of a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Name<'a> {
    /// The entry. It can hold any bytes but `/` and NUL, so print it with `{:?}`.
    pub name: &'a OsStr,
    /// What happened to it.
    pub events: InodeEvents,
    /// Whether it is a directory.
    pub is_dir: bool,
    /// Equal in the two halves of a rename.
    pub cookie: u32,
}

/// Whether [`Queue::read_names`] told of every change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "after an overflow, the directory has to be read"]
pub enum Log {
    /// It did.
    Complete,
    /// Names were lost, because the log filled up or went with its watch. Read the directory.
    Overflowed,
}

/// How many ended watches are remembered with names that nobody has read.
const MOST_ENDED: usize = 1024;

/// Keeps a log that goes with its watch from passing for an empty one.
#[derive(Debug, Default)]
pub(crate) struct Unread(Mutex<Logs>);

#[derive(Debug, Default)]
struct Logs {
    /// The keys of the watches that have had an event since their names were read.
    live: HashSet<u64>,
    /// The key of a watch that has ended, and what could be saved of its log.
    ended: VecDeque<(u64, Vec<u8>, Log)>,
    /// Whether `ended` has ever had to drop one.
    overflowed: bool,
}

impl Unread {
    pub fn forget(&self, key: u64) {
        lock(&self.0).live.remove(&key);
    }
}

impl Queue {
    /// Notes an event of an inode. If it is the `last`, saves any names that the kernel still has.
    pub(crate) fn note_names(&self, watch: WatchId, last: bool) {
        let mut logs = lock(&self.shared.unread.0);
        if !last {
            logs.live.insert(watch.key);
            return;
        }
        let announced = logs.live.remove(&watch.key);
        let mut saved = Vec::new();
        let log = match self.drain_log(watch, |entries| saved.extend(entries)) {
            Ok(log) => log,
            Err(error) if error.kind() == io::ErrorKind::NotFound && announced => Log::Overflowed,
            Err(_) => return,
        };
        if !saved.is_empty() || log == Log::Overflowed {
            if logs.ended.len() == MOST_ENDED {
                logs.ended.pop_front();
                logs.overflowed = true;
            }
            logs.ended.push_back((watch.key, saved, log));
        }
    }

    /// Empties the log of a directory's watch, calling `each` on the names in
    /// the order of their changes. The names of a [`once`](crate::Watch::once) watch can be
    /// read after its event. A watch that was removed has none.
    ///
    /// ```standalone_crate
    /// use kevent::{InodeEvents, Log, Queue, Watch};
    /// use std::fs::{self, File};
    ///
    /// # let dir = std::env::temp_dir().join(format!("kevent-names-{}", std::process::id()));
    /// # fs::create_dir(&dir)?;
    /// let queue = Queue::new()?;
    /// queue.add(Watch::inode(&File::open(&dir)?, InodeEvents::CREATE), 0)?;
    /// fs::write(dir.join("new"), "")?;
    ///
    /// let event = queue.waiter().wait()?;
    /// let mut created = Vec::new();
    /// let log = queue.read_names(event.watch, |entry| created.push(entry.name.to_owned()))?;
    /// assert_eq!(created, ["new"]);
    /// assert_eq!(log, Log::Complete);
    /// # fs::remove_dir_all(dir)?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn read_names(&self, watch: WatchId, mut each: impl FnMut(Name<'_>)) -> io::Result<Log> {
        let mut each = |mut entries: &[u8]| {
            while let Some((name, rest)) = parse(entries) {
                each(name);
                entries = rest;
            }
        };
        let logs = &self.shared.unread.0;
        let announced = || lock(logs).live.remove(&watch.key);
        let lost = match self.shared.check(watch, KEVENT_INODE) {
            Ok(()) => match (announced(), self.drain_log(watch, &mut each)) {
                (lost, Err(error)) if error.kind() == io::ErrorKind::NotFound => lost,
                (_, result) => return result,
            },
            Err(error) if error.kind() == io::ErrorKind::NotFound => lock(logs).overflowed,
            Err(error) => return Err(error),
        };
        let mut logs = lock(logs);
        let index = logs.ended.iter().rposition(|ended| ended.0 == watch.key);
        let ended = index.and_then(|index| logs.ended.remove(index));
        drop(logs);
        Ok(match ended {
            Some((_, saved, log)) => {
                each(&saved);
                log
            }
            None if lost => Log::Overflowed,
            None => Log::Complete,
        })
    }

    /// Empties the kernel's log, passing whole entries to `each`.
    fn drain_log(&self, watch: WatchId, mut each: impl FnMut(&[u8])) -> io::Result<Log> {
        let mut buffer = [0; 4096];
        let (mut log, mut begun) = (Log::Complete, false);
        loop {
            let (size, flags) = match raw::names(self.fd(), watch.id, watch.key, &mut buffer) {
                Err(error) if begun && error.kind() == io::ErrorKind::NotFound => {
                    return Ok(Log::Overflowed);
                }
                result => result?,
            };
            begun = true;
            each(&buffer[..size.min(buffer.len())]);
            if flags & KEVENT_NAMES_OVERFLOW != 0 {
                log = Log::Overflowed;
            }
            if flags & KEVENT_NAMES_MORE == 0 {
                return Ok(log);
            }
        }
    }
}

/// Splits off the first entry.
fn parse(entries: &[u8]) -> Option<(Name<'_>, &[u8])> {
    // SAFETY: the slice holds a whole `kevent_name`, for which any bits are valid.
    let header = unsafe {
        entries
            .get(..size_of::<kevent_name>())?
            .as_ptr()
            .cast::<kevent_name>()
            .read_unaligned()
    };
    let (entry, rest) = entries.split_at_checked(header.size.into())?;
    let name = entry
        .get(offset_of!(kevent_name, name)..)?
        .get(..header.len.into())?;
    let name = Name {
        name: OsStr::from_bytes(name),
        events: InodeEvents::from_bits_retain(header.event & !KEVENT_INODE_ISDIR),
        is_dir: header.event & KEVENT_INODE_ISDIR != 0,
        cookie: header.cookie,
    };
    Some((name, rest))
}
