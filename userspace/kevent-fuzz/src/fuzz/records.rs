// SPDX-License-Identifier: MIT OR Apache-2.0
//! Makes up change records that are mostly valid.

use std::os::fd::RawFd;

use kevent::sys::*;

use super::dice::Dice;
use super::files::{self, ALL, EPOLLS, INODES, QUEUES, SOCKETS};
use super::lane::{Lane, SIGNALS, Watch};
use crate::{os, sample};

pub const CODES: [u32; 4] = [1, 2, 0x1000_0000, 0x1000_0001];

const TYPES: &[(usize, u32)] = &[
    (8, KEVENT_SOCKET),
    (14, KEVENT_POLL),
    (4, KEVENT_TIMER),
    (6, KEVENT_INODE),
    (3, KEVENT_SIGNAL),
    (2, KEVENT_PROC),
    (3, KEVENT_USER),
    (4, KEVENT_MESSAGE),
    (4, KEVENT_RECV),
    (4, KEVENT_SEND),
    (4, KEVENT_POOL),
    (8, KEVENT_RECV_POOLED),
    (5, KEVENT_SEND_ALL),
    (3, sample::TYPE),
    (1, KEVENT_HANDLE),
    (4, KEVENT_BYTES),
    (3, KEVENT_FILE),
    (2, KEVENT_LIFECYCLE),
    (2, KEVENT_SIGNAL_COUNT),
    (1, KEVENT_LATCH),
    (2, KEVENT_INTERVAL),
];

const MODES: [u32; 8] = [
    0,
    0,
    KEVENT_REQ_ET,
    KEVENT_REQ_ET,
    KEVENT_REQ_ONESHOT,
    KEVENT_REQ_DISPATCH,
    KEVENT_REQ_ET | KEVENT_REQ_ONESHOT,
    KEVENT_REQ_ET | KEVENT_REQ_DISPATCH,
];

/// The flags that a watch cannot change.
const LASTING: u32 = KEVENT_REQ_POLL_EPOLL | KEVENT_REQ_MESSAGE_CLASS | KEVENT_REQ_MESSAGE_THREAD;

const NANOSECONDS: [u64; 8] = [0, 1, 60_000, 500_000, 3_000_000, 1 << 40, 1 << 63, u64::MAX];

pub fn descriptor(record: &ukevent) -> RawFd {
    record.id.raw[0] as RawFd
}

/// An ADD of any type.
pub fn new(lane: &Lane<'_>, dice: &mut Dice) -> ukevent {
    let type_ = dice.weighted(TYPES);
    let mut record = ukevent {
        type_,
        id: id(lane, type_, dice),
        user: dice.below(3) as u64,
        ..Default::default()
    };
    choose_settings(lane, &mut record, dice);
    if matches!(type_, KEVENT_POOL | KEVENT_SEND_ALL) && !dice.one_in(12) {
        record.req_flags &= !(KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH | KEVENT_REQ_DISABLED);
        record.user = 0;
    }
    if record.req_flags & KEVENT_REQ_MESSAGE_CLASS != 0 {
        record.id.raw[0] &= KEVENT_MESSAGE_CLASS_MASK;
    }
    spoil(record, dice)
}

/// Any operation on a watch that was added.
pub fn change(lane: &Lane<'_>, watch: &Watch, dice: &mut Dice) -> ukevent {
    let op = dice.weighted(&[
        (8, KEVENT_CTL_MODIFY),
        (4, KEVENT_CTL_REMOVE),
        (2, KEVENT_CTL_ADD),
        (1, KEVENT_CTL_POST),
    ]);
    let mut record = watch.record;
    record.op = op as u8;
    if !dice.one_in(3) {
        choose_settings(lane, &mut record, dice);
    }
    if !dice.one_in(12) {
        record.req_flags = (record.req_flags & !LASTING) | (watch.record.req_flags & LASTING);
    }
    if dice.one_in(8) {
        record.type_ = 0;
    }
    spoil(record, dice)
}

/// A change list of up to `most` records.
pub fn list(lane: &Lane<'_>, most: usize, dice: &mut Dice) -> Vec<ukevent> {
    let one = |dice: &mut Dice| match lane.world.watch(dice) {
        Some(watch) if !dice.one_in(3) => change(lane, &watch, dice),
        _ => new(lane, dice),
    };
    (0..=dice.below(most)).map(|_| one(dice)).collect()
}

fn id(lane: &Lane<'_>, type_: u32, dice: &mut Dice) -> kevent_id {
    let files = &lane.world.files;
    kevent_id::new(match type_ {
        KEVENT_SOCKET | KEVENT_RECV | KEVENT_SEND | KEVENT_RECV_POOLED | KEVENT_SEND_ALL => {
            files.pick(SOCKETS, dice) as u32
        }
        KEVENT_POOL => dice.mostly(0, 6, &[1]),
        KEVENT_POLL | KEVENT_BYTES => {
            let handle = files::HANDLE..files::HANDLE + 1;
            let pollable = SOCKETS.start..INODES.start;
            let slots = dice.pick(&[&pollable, &pollable, &ALL, &QUEUES, &EPOLLS, &handle]);
            files.pick(slots.clone(), dice) as u32
        }
        KEVENT_INODE | KEVENT_FILE => files.pick(INODES, dice) as u32,
        KEVENT_TIMER => {
            let seconds = dice.mostly(0, 6, &[1, u32::MAX]);
            let nanoseconds = dice.pick(&[0, 1, 60_000, 700_000, 4_000_000, 1_000_000_000]);
            return kevent_id {
                raw: [seconds, nanoseconds],
            };
        }
        KEVENT_SIGNAL | KEVENT_SIGNAL_COUNT => {
            let signal = dice.pick(&SIGNALS);
            dice.mostly(signal, 12, &[0, libc::SIGKILL, libc::SIGSTOP, 64, 65]) as u32
        }
        KEVENT_PROC | KEVENT_LIFECYCLE => lane.world.task(dice) as u32,
        KEVENT_MESSAGE => dice.pick(&CODES),
        sample::TYPE => dice.mostly(0, 3, &[1, 2, sample::CHANNELS]),
        _ => dice.below(3) as u32,
    })
}

pub fn poll_bits(dice: &mut Dice) -> u32 {
    use libc::{EPOLLHUP, EPOLLIN, EPOLLOUT, EPOLLPRI, EPOLLRDHUP, EPOLLRDNORM, EPOLLWRNORM};
    let others = [
        EPOLLOUT,
        EPOLLPRI,
        EPOLLRDHUP,
        EPOLLHUP,
        EPOLLRDNORM,
        EPOLLWRNORM,
    ];
    let others = dice.flags(&others.map(|bit| bit as u32));
    dice.pick(&[
        EPOLLIN as u32,
        EPOLLIN as u32 | others,
        EPOLLOUT as u32,
        others,
    ])
}

/// Fills in all that MODIFY replaces.
fn choose_settings(lane: &Lane<'_>, record: &mut ukevent, dice: &mut Dice) {
    let mut flags = dice.pick(&MODES);
    let mut now_and_then = |flag, odds| if dice.one_in(odds) { flag } else { 0 };
    flags |= now_and_then(KEVENT_REQ_DISABLED, 10)
        | now_and_then(KEVENT_REQ_WAKEUP_ONE, 4)
        | now_and_then(KEVENT_REQ_INHERIT, 3);
    flags |= match record.type_ {
        KEVENT_SOCKET => now_and_then(KEVENT_REQ_SOCKET_COUNT, 3),
        KEVENT_POLL => now_and_then(KEVENT_REQ_POLL_EPOLL, 4),
        KEVENT_TIMER => {
            now_and_then(KEVENT_REQ_TIMER_ABS, 3)
                | now_and_then(KEVENT_REQ_TIMER_BOOTTIME, 5)
                | now_and_then(KEVENT_REQ_TIMER_REALTIME, 5)
                | now_and_then(KEVENT_REQ_TIMER_REALTIME | KEVENT_REQ_TIMER_CLOCK_SET, 3)
        }
        KEVENT_INODE => {
            now_and_then(KEVENT_REQ_INODE_NO_NAMES, 8)
                | now_and_then(KEVENT_REQ_INODE_JOURNAL, 2)
                | now_and_then(KEVENT_REQ_INODE_NO_UNLINKED, 4)
                | now_and_then(KEVENT_REQ_NO_REPLACE, 6)
        }
        KEVENT_MESSAGE => {
            now_and_then(KEVENT_REQ_MESSAGE_CLASS, 3)
                | now_and_then(KEVENT_REQ_MESSAGE_THREAD, 4)
                | now_and_then(KEVENT_REQ_MESSAGE_ANYONE, 3)
        }
        KEVENT_LATCH => {
            now_and_then(KEVENT_REQ_LATCH_SET, 2) | now_and_then(KEVENT_REQ_LATCH_RESET, 4)
        }
        KEVENT_INTERVAL => {
            now_and_then(KEVENT_REQ_INTERVAL_KEEP, 2) | now_and_then(KEVENT_REQ_TIMER_ABS, 6)
        }
        KEVENT_SEND => now_and_then(KEVENT_REQ_SEND_QUIET, 3),
        _ => 0,
    };
    record.req_flags = flags;
    record.priority = dice.mostly(0, 2, &[1, 7, KEVENT_PRIORITY_MAX]);
    record.group = dice.mostly(0, 3, &[1, KEVENT_GROUP_MAX]);
    record.event = wanted_bits(record.type_, dice);
    record.ext = ext(lane, record, dice);
}

fn wanted_bits(type_: u32, dice: &mut Dice) -> u32 {
    match type_ {
        KEVENT_SOCKET => {
            let others = dice.flags(&[
                KEVENT_SOCKET_RECV,
                KEVENT_SOCKET_ACCEPT,
                KEVENT_SOCKET_SEND,
                KEVENT_SOCKET_EXCEPT,
                KEVENT_SOCKET_RDHUP,
            ]);
            dice.mostly(others, 3, &[KEVENT_SOCKET_RECV])
        }
        KEVENT_POLL | KEVENT_HANDLE => poll_bits(dice),
        KEVENT_INODE => dice.flags(&[
            KEVENT_INODE_CREATE,
            KEVENT_INODE_REMOVE,
            KEVENT_INODE_MODIFY,
            KEVENT_INODE_ATTRIB,
            KEVENT_INODE_MOVED_FROM | KEVENT_INODE_MOVED_TO,
            KEVENT_INODE_CLOSE_WRITE,
            KEVENT_INODE_OPEN | KEVENT_INODE_ACCESS | KEVENT_INODE_CLOSE_NOWRITE,
            KEVENT_INODE_MOVE_SELF,
            KEVENT_INODE_DELETE_SELF,
        ]),
        KEVENT_TIMER => dice.flags(&[KEVENT_TIMER_FIRED, KEVENT_TIMER_CLOCK_SET]),
        KEVENT_BYTES => dice.pick(&[KEVENT_BYTES_READ, KEVENT_BYTES_WRITE]),
        KEVENT_FILE => dice.flags(&[0x3, 0x7c, 0x780, KEVENT_FILE_UNREAD, KEVENT_FILE_ALWAYS]),
        KEVENT_LIFECYCLE => dice.below(8) as u32,
        KEVENT_USER | KEVENT_LATCH | sample::TYPE => dice.byte().into(),
        _ => dice.below(2) as u32,
    }
}

/// A record without a type may reach a RECV watch, so whatever the type,
/// `ext[0]` is an address in the arena or a number that is no address of ours.
fn ext(lane: &Lane<'_>, record: &ukevent, dice: &mut Dice) -> [u64; 2] {
    match record.type_ {
        KEVENT_TIMER | KEVENT_INTERVAL => {
            let clock = match record.req_flags & KEVENT_REQ_TIMER_REALTIME {
                0 => libc::CLOCK_MONOTONIC,
                _ => libc::CLOCK_REALTIME,
            };
            let from_now = record.req_flags & KEVENT_REQ_TIMER_ABS != 0 && !dice.one_in(3);
            let start = if from_now { os::clock_ns(clock) } else { 0 };
            [
                start.saturating_add(dice.pick(&NANOSECONDS)),
                dice.pick(&NANOSECONDS),
            ]
        }
        KEVENT_MESSAGE => [dice.pick(&[0, 0, 1, 2, 3, 300, 65_536, 65_537]), 0],
        KEVENT_POOL => lane.arena.pool(dice),
        KEVENT_RECV_POOLED => [dice.pick(&NANOSECONDS), dice.mostly(0, 6, &[1])],
        KEVENT_RECV | KEVENT_SEND | KEVENT_SEND_ALL => {
            let len = dice.pick(&[1, 7, 100, 5000]);
            let extremes = [0, 120_000, i32::MAX as u64, 1 << 31, u64::MAX];
            [
                lane.arena.transfer_buffer(dice),
                dice.mostly(len, 5, &extremes),
            ]
        }
        _ => [dice.mostly(0, 4, &[1, u64::MAX]), 0],
    }
}

/// Now and then, puts one field out of its range.
fn spoil(mut record: ukevent, dice: &mut Dice) -> ukevent {
    match dice.below(128) {
        0 => record.id.raw[1] ^= 1 << dice.below(32),
        1 => record.type_ = dice.pick(&[0, 21, 31, 33, 63, 64, u32::MAX]),
        2 | 3 => record.event ^= 1 << dice.below(32),
        4 | 5 => record.req_flags ^= 1 << dice.below(32),
        6 => record.op = dice.byte(),
        7 => record.priority = dice.byte(),
        8 => record.group = dice.byte(),
        9 => record.reserved[dice.below(5)] = 1,
        10 => (record.ret_flags, record.ret_data) = (u32::MAX, [u32::MAX; 2]),
        11 => record.ext[1] = u64::MAX,
        _ => {}
    }
    record
}
