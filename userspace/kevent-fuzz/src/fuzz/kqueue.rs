// SPDX-License-Identifier: MIT OR Apache-2.0
//! Steps that call a queue as BSD's `kevent` does.

use kevent::sys::*;

use super::calls;
use super::dice::Dice;
use super::files::{ALL, INODES, QUEUES, SOCKETS};
use super::lane::{Lane, SIGNALS, Watch};

/// Each filter, the notes that it knows, and the type of the watches that stand for it.
const FILTERS: [(i16, &[u32], u32); 7] = [
    (-1, &[1, 2], KEVENT_BYTES),
    (-2, &[1], KEVENT_BYTES),
    (-4, &[1, 2, 0xc, 0x70, 0x480, 0x300], KEVENT_FILE),
    (-5, &[1 << 31, 1 << 30, 1 << 29], KEVENT_LIFECYCLE),
    (-6, &[], KEVENT_SIGNAL_COUNT),
    (-7, &[4, 0x10], KEVENT_INTERVAL),
    (-11, &[1 << 31, 1 << 30, 1 << 24, 5], KEVENT_LATCH),
];

/// A change, and the name of the watch that it is about.
fn change(lane: &Lane<'_>, dice: &mut Dice) -> (kevent_kqueue_record, ukevent) {
    let known = lane.world.watch(dice).map(|watch| watch.record);
    let known = known.filter(|_| !dice.one_in(3)).and_then(|record| {
        let named = |it: &&(i16, _, _)| KEVENT_KQUEUE_USER.wrapping_sub(it.0 as u64) == record.user;
        Some((*FILTERS.iter().find(named)?, record.id.raw[0]))
    });
    let ((filter, notes, type_), ident) = known.unwrap_or_else(|| {
        let filter = dice.pick(&FILTERS);
        let ident = match filter.2 {
            KEVENT_BYTES => {
                let slots = dice.pick(&[&SOCKETS, &ALL, &ALL, &INODES, &QUEUES]);
                lane.world.files.pick(slots.clone(), dice)
            }
            KEVENT_FILE => lane.world.files.pick(INODES, dice),
            KEVENT_LIFECYCLE => lane.world.task(dice),
            KEVENT_SIGNAL_COUNT => dice.pick(&SIGNALS),
            _ => dice.below(3) as i32,
        };
        (filter, ident as u32)
    });
    let action = dice.pick(&[1, 1, 1, 1, 2, 4, 8, 0, 9, 3]);
    let mode = dice.pick(&[0, 0, 0x10, 0x20, 0x20, 0x40, 0x80, 0xf0]);
    let fflags = dice.flags(notes);
    let change = kevent_kqueue_record {
        ident: dice.mostly(ident.into(), 40, &[1 << 32, u64::MAX]),
        filter: dice.mostly(filter, 40, &[0, 1, -3, i16::MIN]),
        flags: dice.mostly(action | mode, 40, &[0x101, u16::MAX]),
        fflags: dice.mostly(fflags, 4, &[0]) | dice.stray_flag(),
        data: dice.pick(&[0, 1, 2, 100, 5000, -1, i64::MAX]),
        udata: dice.byte().into(),
        ext: [dice.mostly(0, 4, &[u64::MAX]); 4],
    };
    let name = ukevent {
        type_,
        id: kevent_id::new(ident),
        user: KEVENT_KQUEUE_USER.wrapping_sub(filter as u64),
        ..Default::default()
    };
    (change, name)
}

pub fn call(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let count = dice.pick(&[0, 1, 1, 1, 2, 3, 40]);
    let (changes, names): (Vec<_>, Vec<_>) = (0..count).map(|_| change(lane, dice)).unzip();
    lane.note("kevents", &changes[..count.min(4)]);
    let list = lane.arena.put(&changes, dice);
    let mut max_nr = dice.pick(&[0, 1, 2, 16, 200]);
    let mut events = lane
        .arena
        .room(max_nr * size_of::<kevent_kqueue_record>(), dice);
    if dice.one_in(4) {
        (events, max_nr) = (list, count);
    }
    let time: [i64; 2] = dice.pick(&[[0, 0], [0, 0], [0, 1], [0, 1_000_000], [-1, 0], [0, -1]]);
    let args = kevent_kqueue_args {
        changes: list,
        events,
        timeout: lane.arena.put(&time, dice),
        nr_changes: count as u32,
        max_nr: max_nr as u32,
        flags: dice.flags(&[KEVENT_KQUEUE_RESTART]) | dice.stray_flag(),
        reserved: [dice.reserved(); 5],
        deadline: dice.mostly(0, 10, &[1, -1, i64::MIN]),
    };
    if calls::ioctl(lane, queue, KEVENT_IOC_KQUEUE, args, dice).is_some() {
        for &record in names.iter().take(3) {
            lane.world.remember(Watch { queue, record });
        }
    }
}
