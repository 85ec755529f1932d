// SPDX-License-Identifier: GPL-2.0

//! The ABI as Rust uses it: everything in `<linux/kevent.h>`, and the record without its unions.

pub(crate) use crate::sys::c::*;
#[allow(unused_imports, reason = "a new kernel's prelude has them all")]
pub(crate) use crate::sys::errno::*;

use crate::sys::user::Plain;
use core::mem::offset_of;
use kernel::prelude::*;

/// Records or messages in one call.
pub(crate) const MAX_RECORDS: u32 = 1 << 16;

/// The flags that every type takes.
pub(crate) const COMMON_FLAGS: u32 = KEVENT_REQ_ONESHOT
    | KEVENT_REQ_WAKEUP_ONE
    | KEVENT_REQ_ET
    | KEVENT_REQ_DISPATCH
    | KEVENT_REQ_DISABLED
    | KEVENT_REQ_INHERIT
    | KEVENT_REQ_NO_REPLACE;

/// The flags with which one event is the last.
pub(crate) const SPENT: u32 = KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH;

/// `struct ukevent`.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(crate) struct Record {
    pub(crate) id: u64,
    pub(crate) kind: u32,
    pub(crate) event: u32,
    pub(crate) req_flags: u32,
    pub(crate) ret_flags: u32,
    pub(crate) ret_data: [u32; 2],
    pub(crate) user: u64,
    pub(crate) tag: Tag,
    pub(crate) ext: [u64; 2],
}

macro_rules! same_offsets {
    ($($ours:ident: $theirs:ident),*) => {
        $(static_assert!(offset_of!(Record, $ours) == offset_of!(ukevent, $theirs));)*
    };
}

static_assert!(size_of::<Record>() == size_of::<ukevent>());
same_offsets!(id: id, kind: type_, event: event, req_flags: req_flags, ret_flags: ret_flags);
same_offsets!(ret_data: ret_data, user: __bindgen_anon_1, tag: op, ext: ext);
static_assert!(offset_of!(ukevent, priority) == offset_of!(ukevent, op) + 1);
static_assert!(offset_of!(ukevent, group) == offset_of!(ukevent, op) + 2);

/// `op`, `priority`, `group` and `reserved`, which are checked and copied as one word.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Tag(u64);

impl Tag {
    #[inline]
    pub(crate) const fn new(op: u8, priority: u8, group: u8) -> Self {
        Self(u64::from_ne_bytes([op, priority, group, 0, 0, 0, 0, 0]))
    }

    #[inline]
    pub(crate) fn is_valid(self) -> bool {
        // Each maximum is one less than a power of two.
        self.0 & !Self::new(u8::MAX, KEVENT_PRIORITY_MAX as u8, KEVENT_GROUP_MAX as u8).0 == 0
    }

    #[inline]
    pub(crate) fn op(self) -> u32 {
        self.0.to_ne_bytes()[0].into()
    }

    /// `priority` and `group`, the first in the low byte.
    #[inline]
    pub(crate) fn class(self) -> u16 {
        (u64::from_le(self.0) >> 8) as u16
    }
}

/// The `raw` words of an `id`.
#[inline]
pub(crate) fn raw_id(id: u64) -> [u32; 2] {
    let (low, high) = (id as u32, (id >> 32) as u32);
    if cfg!(target_endian = "little") {
        [low, high]
    } else {
        [high, low]
    }
}

impl Record {
    #[inline]
    pub(crate) fn has(&self, flags: u32) -> bool {
        self.req_flags & flags != 0
    }

    /// `id.raw`.
    #[inline]
    pub(crate) fn raw_id(&self) -> [u32; 2] {
        raw_id(self.id)
    }

    /// Sets `id.raw[0]`, and `id.raw[1]` to 0.
    pub(crate) fn set_raw_id(&mut self, number: u32) {
        self.id = u64::from(number)
            << if cfg!(target_endian = "little") {
                0
            } else {
                32
            };
    }

    /// Puts a 64-bit word in `ret_data`, low half first.
    #[inline]
    pub(crate) fn set_word(&mut self, word: u64) {
        self.ret_data = [word as u32, (word >> 32) as u32];
    }

    pub(crate) fn set_broken(&mut self, errno: u32) {
        self.ret_flags |= KEVENT_RET_BROKEN;
        self.ret_data = [errno, 0];
    }
}

impl kevent_id {
    pub(crate) fn get(self) -> u64 {
        // SAFETY: Both members of the union are plain integers that fill it.
        unsafe { self.__bindgen_anon_1.raw_u64 }
    }
}

/// An error as the ABI reports it.
pub(crate) fn errno(error: Error) -> u32 {
    error.to_errno().unsigned_abs()
}

macro_rules! plain {
    ($($name:ty = $size:literal),* $(,)?) => {$(
        static_assert!(size_of::<$name>() == $size);
        // SAFETY: The structure holds only integers, whose sizes add up to the size just checked.
        unsafe impl Plain for $name {}
    )*};
}

plain! {
    Tag = 8,
    Record = 64,
    kevent_ctl_args = 32,
    kevent_get_args = 80,
    kevent_wait_args = 64,
    kevent_ring_args = 32,
    kevent_clone_args = 16,
    kevent_handle_args = 32,
    kevent_names_args = 48,
    kevent_journal_args = 48,
    kevent_paths_args = 48,
    kevent_message = 32,
    kevent_send_args = 32,
    kevent_info = 128,
    kevent_kqueue_record = 64,
    kevent_kqueue_args = 64,
}
