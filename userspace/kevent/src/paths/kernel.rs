// SPDX-License-Identifier: MIT OR Apache-2.0
//! The watcher's queue and its journal.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::sys::*;
use crate::{InodeEvents, Queue, raw};

/// The `user` of a watch. None is used twice.
pub(super) type Key = u64;
/// A device and an inode number.
pub(super) type Identity = (u64, u64);

pub(super) const ARRIVALS: InodeEvents = InodeEvents::CREATE.union(InodeEvents::MOVED_TO);
pub(super) const DEPARTURES: InodeEvents = InodeEvents::REMOVE.union(InodeEvents::MOVED_FROM);
pub(super) const ENDINGS: InodeEvents = InodeEvents::DELETE_SELF.union(InodeEvents::UNMOUNT);

/// An inode that is held, but not open.
pub(super) struct Place {
    file: File,
    pub status: Metadata,
}

impl Place {
    pub fn at(path: &Path, dereference: bool) -> io::Result<Self> {
        let flags = libc::O_PATH | if dereference { 0 } else { libc::O_NOFOLLOW };
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let status = file.metadata()?;
        Ok(Self { file, status })
    }

    pub fn identity(&self) -> Identity {
        (self.status.dev(), self.status.ino())
    }

    /// A path that leads here whatever is renamed.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }
}

/// Whether the error says only that a path does not lead anywhere now.
pub(super) fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP)
    )
}

pub(super) struct Entry {
    pub key: Key,
    pub events: InodeEvents,
    pub is_dir: bool,
    pub cookie: u32,
    pub name: OsString,
}

impl Entry {
    pub fn overflow(key: Key) -> Self {
        Self {
            key,
            events: InodeEvents::OVERFLOW,
            is_dir: false,
            cookie: 0,
            name: OsString::new(),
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
        })
    }
}

#[derive(Default)]
pub(super) struct News {
    pub entries: VecDeque<Entry>,
    pub overflowed: bool,
    pub mounts_changed: bool,
}

#[derive(Debug)]
pub(super) struct Kernel {
    queue: Queue,
    mounts: Option<File>,
    last_key: Key,
}

impl Kernel {
    pub fn open() -> io::Result<Self> {
        let queue = Queue::builder().max_watches(1).open()?;
        Ok(Self {
            queue,
            mounts: None,
            last_key: 0,
        })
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

    pub fn watch_mounts(&mut self) -> io::Result<()> {
        if self.mounts.is_none() {
            let file = File::open("/proc/self/mounts")?;
            let (id, event) = (
                kevent_id::new(file.as_raw_fd() as u32),
                libc::EPOLLPRI as u32,
            );
            self.change(
                KEVENT_CTL_ADD,
                ukevent {
                    id,
                    type_: KEVENT_POLL,
                    event,
                    ..Default::default()
                },
            )?;
            self.mounts = Some(file);
        }
        Ok(())
    }

    /// Gives the watch's key, and the `id` that goes with it.
    pub fn watch(&mut self, place: &Place, events: InodeEvents) -> io::Result<(Key, kevent_id)> {
        let record = ukevent {
            id: kevent_id::new(place.file.as_raw_fd() as u32),
            type_: KEVENT_INODE,
            event: (events - InodeEvents::OVERFLOW).bits(),
            req_flags: KEVENT_REQ_INODE_JOURNAL | KEVENT_REQ_INODE_NO_UNLINKED,
            user: self.new_key(),
            ..Default::default()
        };
        self.change(KEVENT_CTL_ADD, record)
            .map(|()| (record.user, record.id))
    }

    pub fn unwatch(&self, user: Key, id: kevent_id) {
        let record = ukevent {
            id,
            type_: KEVENT_INODE,
            user,
            ..Default::default()
        };
        // It fails if the watch has ended by itself.
        let _ = self.change(KEVENT_CTL_REMOVE, record);
    }

    /// Waits for an event, and then empties the journal.
    pub fn fetch(&self, timeout: Duration) -> io::Result<News> {
        let (mut news, mut events) = (News::default(), [ukevent::default(); 64]);
        let mut call = raw::Call {
            timeout: timeout.as_nanos().min(1 << 62) as u64,
            ..Default::default()
        };
        // SAFETY: there are no changes, and no watch of this queue has a buffer.
        let count = match unsafe { raw::get_events(self.as_fd(), 1, &mut events, &mut call) } {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            count => count?,
        };
        news.mounts_changed = events[..count]
            .iter()
            .any(|event| event.type_ == KEVENT_POLL);
        let mut buffer = [0; 16 << 10];
        loop {
            let (size, flags) = raw::journal(self.as_fd(), &mut buffer)?;
            let mut bytes = &buffer[..size];
            news.entries
                .extend(std::iter::from_fn(|| Entry::parse(&mut bytes)));
            if flags & KEVENT_JOURNAL_MORE == 0 {
                news.overflowed = flags & KEVENT_JOURNAL_OVERFLOW != 0;
                return Ok(news);
            }
        }
    }
}
