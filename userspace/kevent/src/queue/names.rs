// SPDX-License-Identifier: MIT OR Apache-2.0
//! The log of a watched directory.

use std::ffi::OsStr;
use std::io;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;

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
    /// The log filled up and later names were lost. Read the directory.
    Overflowed,
}

impl Queue {
    /// Empties the log of a directory's watch, calling `each` on the names in
    /// the order of their changes. A watch that has ended has none.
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
        match self.shared.check(watch, KEVENT_INODE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Log::Complete),
            checked => checked?,
        }
        let mut buffer = [0; 4096];
        let mut log = Log::Complete;
        loop {
            let (size, flags) = match raw::names(self.fd(), watch.id, watch.key, &mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(log),
                result => result?,
            };
            let mut entries = &buffer[..size.min(buffer.len())];
            while let Some((name, rest)) = parse(entries) {
                each(name);
                entries = rest;
            }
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
