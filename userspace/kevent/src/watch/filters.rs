// SPDX-License-Identifier: MIT OR Apache-2.0
//! The watches that match the filters of BSD's kqueue.

use std::ffi::c_int;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use bitflags::bitflags;

use super::Watch;
use crate::sys::*;
use crate::{Kind, Timer};

bitflags! {
    /// What can happen to an open file or directory.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct FileEvents: u32 {
        /// One of its names was removed.
        const UNLINKED = KEVENT_FILE_UNLINKED;
        /// It was written to, or a directory's entries changed. This can bring `EXTENDED` along.
        const WRITTEN = KEVENT_FILE_WRITTEN;
        /// It grew, or an entry was moved into or out of the directory.
        const EXTENDED = KEVENT_FILE_EXTENDED;
        /// Its attributes changed, or its size was set.
        const ATTRIB = KEVENT_FILE_ATTRIB;
        /// Its number of links changed.
        const LINKS = KEVENT_FILE_LINKS;
        /// It was renamed.
        const RENAMED = KEVENT_FILE_RENAMED;
        /// Its filesystem was lazily unmounted.
        const UNMOUNTED = KEVENT_FILE_UNMOUNTED;
        /// It was opened.
        const OPENED = KEVENT_FILE_OPENED;
        /// An open that could not write was closed.
        const CLOSED = KEVENT_FILE_CLOSED;
        /// An open that could write was closed.
        const CLOSED_WRITE = KEVENT_FILE_CLOSED_WRITE;
        /// It was read.
        const READ = KEVENT_FILE_READ;
        /// A state: the position is not the end.
        const UNREAD = KEVENT_FILE_UNREAD;
        /// A state that always holds.
        const ALWAYS = KEVENT_FILE_ALWAYS;
    }

    /// What a process can do.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct LifecycleEvents: u32 {
        /// It exited. Always reported, and the last event.
        const EXIT = KEVENT_LIFECYCLE_EXIT;
        /// It made a new process.
        const FORK = KEVENT_LIFECYCLE_FORK;
        /// It began to run another program.
        const EXEC = KEVENT_LIFECYCLE_EXEC;
    }
}

impl<'fd> Watch<'fd> {
    /// Bytes to read, with their number, as [`Kind::Bytes`]. A socket waits until it has
    /// `low_water` of them; give 0 for other files.
    pub fn bytes_to_read(fd: &'fd impl AsFd, low_water: u32) -> Self {
        let mut watch = Self::descriptor(KEVENT_BYTES, fd, KEVENT_BYTES_READ);
        watch.record.ext[0] = low_water.into();
        watch
    }

    /// The same for room to write.
    pub fn room_to_write(fd: &'fd impl AsFd, low_water: u32) -> Self {
        let mut watch = Self::bytes_to_read(fd, low_water);
        watch.record.event = KEVENT_BYTES_WRITE;
        watch
    }

    /// A regular file or directory for as long as it is open, as [`Kind::File`]. Changes add up and
    /// are reported again and again, unless the watch is an [`edge`](Self::edge) one.
    pub fn file(file: &'fd impl AsFd, events: FileEvents) -> Self {
        Self::descriptor(KEVENT_FILE, file, events.bits())
    }
}

impl Watch<'static> {
    /// The forks, execs and exit of a process, as [`Kind::Lifecycle`]. The first two take the right
    /// to inspect it.
    pub fn lifecycle(pid: u32, events: LifecycleEvents) -> Self {
        let bits = (events | LifecycleEvents::EXIT).bits();
        Self::new(KEVENT_LIFECYCLE, kevent_id::new(pid), bits)
    }

    /// Counts the times that a signal is sent to this process, as [`Kind::SignalCount`]. The signal
    /// takes its usual course, so it may be caught, blocked or ignored.
    pub fn signal_count(signal: c_int) -> Self {
        let id = kevent_id::new(signal as u32);
        Self::new(KEVENT_SIGNAL_COUNT, id, KEVENT_SIGNAL_FIRED)
    }

    /// Reports `bits` as [`Kind::Latch`] for as long as it is `set`, which
    /// [`Queue::modify`](crate::Queue::modify) changes. Delivery resets an [`edge`](Self::edge) one.
    pub fn latch(bits: u32, set: bool) -> Self {
        Self::new(KEVENT_LATCH, kevent_id::default(), bits).with(match set {
            true => KEVENT_REQ_LATCH_SET,
            false => KEVENT_REQ_LATCH_RESET,
        })
    }

    /// A periodic [`Kind::Timer`] that [`Queue::modify`](crate::Queue::modify) does not start over:
    /// it keeps time while it is disabled, and its period cannot change.
    pub fn interval(period: Duration) -> Self {
        let mut watch = Self::new(KEVENT_INTERVAL, kevent_id::default(), KEVENT_TIMER_FIRED);
        watch.record.ext[0] = Timer::every(period).period;
        watch.with(KEVENT_REQ_INTERVAL_KEEP)
    }
}

/// The kind of an event of one of these watches, or else the event as it is.
pub(crate) fn decode(event: &ukevent) -> Kind {
    let (bits, [first, second]) = (event.event, event.ret_data);
    let word = u64::from(first) | (u64::from(second) << 32);
    match event.type_ {
        KEVENT_BYTES => Kind::Bytes {
            count: (bits & KEVENT_BYTES_UNCOUNTED == 0).then_some(first),
            end: bits & KEVENT_BYTES_END != 0,
            error: (second != 0).then(|| io::Error::from_raw_os_error(second as i32)),
        },
        KEVENT_FILE => Kind::File {
            events: FileEvents::from_bits_retain(bits),
            unread: word as i64,
        },
        KEVENT_LIFECYCLE => Kind::Lifecycle {
            pid: event.id.raw[0],
            events: LifecycleEvents::from_bits_retain(bits),
            status: (second == 1).then(|| ExitStatus::from_raw(first as i32)),
        },
        KEVENT_SIGNAL_COUNT => Kind::SignalCount {
            number: event.id.raw[0] as c_int,
            count: word,
        },
        KEVENT_LATCH => Kind::Latch { bits },
        _ => Kind::Raw(*event),
    }
}
