// SPDX-License-Identifier: GPL-2.0

//! The numbers of FreeBSD's `<sys/event.h>`, and the names of the watches that stand for kevents.

use crate::{abi::*, calls::kinds};
use kernel::prelude::*;

pub(super) type Kevent = kevent_kqueue_record;

pub(super) mod filter {
    pub(crate) const READ: i16 = -1;
    pub(crate) const WRITE: i16 = -2;
    pub(crate) const VNODE: i16 = -4;
    pub(crate) const PROC: i16 = -5;
    pub(crate) const SIGNAL: i16 = -6;
    pub(crate) const TIMER: i16 = -7;
    pub(crate) const USER: i16 = -11;
}

pub(super) mod ev {
    pub(crate) const ADD: u16 = 0x1;
    pub(crate) const DELETE: u16 = 0x2;
    pub(crate) const ENABLE: u16 = 0x4;
    pub(crate) const DISABLE: u16 = 0x8;
    pub(crate) const ONESHOT: u16 = 0x10;
    pub(crate) const CLEAR: u16 = 0x20;
    pub(crate) const RECEIPT: u16 = 0x40;
    pub(crate) const DISPATCH: u16 = 0x80;
    pub(crate) const ERROR: u16 = 0x4000;
    pub(crate) const EOF: u16 = 0x8000;
    /// An event may be handed back as a change, so its two flags are among these.
    pub(crate) const KNOWN: u16 = 0xff | ERROR | EOF;
}

/// The notes of a vnode are the `KEVENT_FILE_*` bits.
pub(super) mod note {
    pub(crate) const LOWAT: u32 = 0x1;
    pub(crate) const FILE_POLL: u32 = 0x2;

    /// The notes of a process are the `KEVENT_LIFECYCLE_*` bits, reversed.
    pub(crate) const PROC: u32 = 0xe000_0000;

    pub(crate) const SECONDS: u32 = 0x1;
    pub(crate) const MSECONDS: u32 = 0x2;
    pub(crate) const USECONDS: u32 = 0x4;
    pub(crate) const NSECONDS: u32 = 0x8;
    pub(crate) const ABSTIME: u32 = 0x10;

    pub(crate) const FFAND: u32 = 0x4000_0000;
    pub(crate) const FFOR: u32 = 0x8000_0000;
    pub(crate) const FFCOPY: u32 = 0xc000_0000;
    pub(crate) const FFCTRLMASK: u32 = 0xc000_0000;
    pub(crate) const FFLAGSMASK: u32 = 0x00ff_ffff;
    pub(crate) const TRIGGER: u32 = 0x0100_0000;
}

static_assert!(
    note::PROC.reverse_bits()
        == KEVENT_LIFECYCLE_EXIT | KEVENT_LIFECYCLE_FORK | KEVENT_LIFECYCLE_EXEC
);

/// The `user` of a filter's watches.
#[inline]
pub(super) fn user_of(filter: i16) -> u64 {
    KEVENT_KQUEUE_USER.wrapping_sub(filter as u64)
}

/// Two flags of a watch that no other call takes: `EV_RECEIPT` and `EV_DISPATCH` as it was added
/// with them, for its events to repeat.
pub(super) const ECHO: u32 = ((ev::RECEIPT | ev::DISPATCH) as u32) << ECHO_SHIFT;
const ECHO_SHIFT: u32 = 8;

static_assert!(ECHO & kinds::ALL_FLAGS == 0);

/// The `KEVENT_REQ_*` flags for how a new kevent is delivered.
#[inline]
pub(super) fn mode_of(flags: u16) -> u32 {
    let when = |theirs: u16, ours: u32| if flags & theirs != 0 { ours } else { 0 };
    let spent = match flags & ev::ONESHOT {
        0 => when(ev::DISPATCH, KEVENT_REQ_DISPATCH),
        _ => KEVENT_REQ_ONESHOT,
    };
    spent | when(ev::CLEAR, KEVENT_REQ_ET) | u32::from(flags) << ECHO_SHIFT & ECHO
}

/// The other way round.
#[inline]
pub(super) fn flags_of(mode: u32) -> u16 {
    let when = |ours: u32, theirs: u16| if mode & ours != 0 { theirs } else { 0 };
    when(KEVENT_REQ_ONESHOT, ev::ONESHOT)
        | when(KEVENT_REQ_ET, ev::CLEAR)
        | ((mode & ECHO) >> ECHO_SHIFT) as u16
}
