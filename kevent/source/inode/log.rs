// SPDX-License-Identifier: GPL-2.0

//! A directory watch's log, kept as the `struct kevent_name` entries that the reader gets.

use crate::{
    abi::*,
    queue::Table,
    sys::{param, task, user::UserAddr},
};
use core::mem::offset_of;
use kernel::{new_mutex, prelude::*, sync::Mutex};

const HEADER: usize = size_of::<kevent_name>();
const SIZE_FIELD: usize = offset_of!(kevent_name, size);

/// Where `KEVENT_IOC_NAMES` wants its results.
pub(crate) struct Reader {
    pub(crate) buffer: UserAddr,
    pub(crate) size: usize,
    pub(crate) flags: UserAddr,
}

struct Entries {
    bytes: KVVec<u8>,
    used: usize,
    /// The offset of the newest entry, or `used`.
    newest: usize,
    overflowed: bool,
}

#[pin_data]
pub(super) struct Log {
    /// Whoever changes the directory waits for it, so it is never held across a user copy.
    #[pin]
    entries: Mutex<Entries>,
}

impl Log {
    pub(super) fn new() -> Result<Pin<KBox<Self>>> {
        let entries = Entries {
            bytes: KVVec::zeroed(param::name_log_bytes() as usize, GFP_KERNEL_ACCOUNT)?,
            used: 0,
            newest: 0,
            overflowed: false,
        };
        let log = pin_init!(Self { entries <- new_mutex!(entries, "kevent.names") });
        KBox::pin_init(log, GFP_KERNEL_ACCOUNT)
    }

    /// Returns false if the name is lost.
    pub(super) fn append(&self, event: u32, cookie: u32, name: &[u8]) -> bool {
        let mut entries = self.entries.lock();
        entries.overflowed = entries.overflowed || entries.append(event, cookie, name).is_none();
        !entries.overflowed
    }

    /// Moves whole entries to the reader. The table shows that there is no other.
    pub(super) fn drain(&self, _table: &Table, reader: &Reader) -> Result<usize> {
        let (size, flags) = {
            let entries = self.entries.lock();
            let size = entries.fitting(reader.size);
            match size < entries.used {
                true if size == 0 => return Err(EMSGSIZE),
                true => (size, KEVENT_NAMES_MORE),
                false if entries.overflowed => (size, KEVENT_NAMES_OVERFLOW),
                false => (size, 0),
            }
        };
        let mut bounce = [0; 512];
        for start in (0..size).step_by(bounce.len()) {
            let chunk = &mut bounce[..(size - start).min(512)];
            let entries = self.entries.lock();
            chunk.copy_from_slice(entries.bytes.get(start..start + chunk.len()).ok_or(EIO)?);
            drop(entries);
            if reader.buffer.plus(start).write_slice(chunk) < chunk.len() {
                return Err(EFAULT);
            }
            task::yield_or_die()?;
        }
        reader.flags.write(&flags)?;
        self.entries
            .lock()
            .forget(size, flags == KEVENT_NAMES_OVERFLOW);
        Ok(size)
    }
}

impl Entries {
    fn append(&mut self, event: u32, cookie: u32, name: &[u8]) -> Option<()> {
        let size = (HEADER + name.len() + 1).next_multiple_of(4);
        let sizes = [u16::try_from(size).ok()?, name.len() as u16].map(u16::to_ne_bytes);
        let words = [event, cookie].map(u32::to_ne_bytes);
        let parts = [words.as_flattened(), sizes.as_flattened(), name, &[0; 4]];
        let entry = || parts.into_iter().flatten().take(size);

        if self.bytes.get(self.newest..self.used)?.iter().eq(entry()) {
            return Some(());
        }
        let place = self.bytes.get_mut(self.used..self.used + size)?;
        place
            .iter_mut()
            .zip(entry())
            .for_each(|(to, from)| *to = *from);
        self.newest = self.used;
        self.used += size;
        Some(())
    }

    /// The size of the leading entries that fit in `room`.
    fn fitting(&self, room: usize) -> usize {
        let (mut end, room) = (0, room.min(self.used));
        while let Some(&[low, high]) = self.bytes.get(end + SIZE_FIELD..end + SIZE_FIELD + 2) {
            let next = end + usize::from(u16::from_ne_bytes([low, high]));
            if end == self.used || next > room {
                break;
            }
            end = next;
        }
        end
    }

    /// Drops the first `size` bytes, which `fitting` gave.
    fn forget(&mut self, size: usize, overflow_told: bool) {
        self.bytes.copy_within(size..self.used, 0);
        self.used -= size;
        self.newest = self.newest.saturating_sub(size);
        self.overflowed &= !overflow_told;
    }
}
