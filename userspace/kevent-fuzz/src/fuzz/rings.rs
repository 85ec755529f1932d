// SPDX-License-Identifier: MIT OR Apache-2.0
//! Steps that make, map, consume and scribble on rings.

use std::mem::offset_of;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use kevent::sys::*;
use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};

use super::calls;
use super::dice::Dice;
use super::lane::Lane;

const PAGE: usize = 4096;
const KIDX: usize = offset_of!(kevent_ring, ring_kidx) / 8;
const UIDX: usize = offset_of!(kevent_ring, ring_uidx) / 8;
/// The header and the first slot, which every ring has.
const WORDS: usize = (size_of::<kevent_ring>() + size_of::<ukevent>()) / 8;

/// The first page of a ring. Each lane has its own, so none is unmapped under another.
pub struct Mapping {
    queue: RawFd,
    map: MmapRaw,
}

impl Mapping {
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is a whole aligned page, alive as long as `self`,
        // and we access it through atomics alone.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), WORDS) }
    }
}

pub fn init(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let num = dice.pick(&[1, 2, 2, 4, 8, 64, 256]);
    let args = kevent_ring_args {
        num: dice.mostly(num, 12, &[0, 3, 1 << 13, 1 << 21, 1 << 31, u32::MAX]),
        flags: dice.flags(&[KEVENT_RING_EAGER]) | dice.stray_flag(),
        size: 0,
        reserved: [dice.reserved(), 0],
    };
    calls::ioctl(lane, queue, KEVENT_IOC_RING_INIT, args, dice);
}

/// Drops this lane's mappings, and tries one of another size, offset or kind.
pub fn remap(lane: &mut Lane<'_>, dice: &mut Dice) {
    lane.rings.clear();
    let queue = lane.world.busy_queue(dice);
    let mut options = MmapOptions::new();
    options.len(PAGE * dice.pick(&[1, 2, 5, 200]));
    options.offset(dice.mostly(0, 4, &[PAGE as u64, 1 << 40]));
    let private = dice.one_in(4);
    lane.call("mmap", (queue, &options, private), || {
        if private {
            // SAFETY: the mapping is dropped untouched.
            unsafe { options.map_copy(queue) }.map(drop)
        } else {
            options.map_raw_read_only(queue).map(drop)
        }
    });
}

fn mapped<'a>(lane: &'a mut Lane<'_>, dice: &mut Dice) -> Option<&'a [AtomicU64]> {
    let queue = lane.world.busy_queue(dice);
    if !lane.rings.iter().any(|ring| ring.queue == queue) {
        let map = lane.call("mmap", queue, || {
            MmapOptions::new().len(PAGE).map_raw(queue)
        })?;
        lane.rings.push(Mapping { queue, map });
    }
    lane.rings
        .iter()
        .find(|ring| ring.queue == queue)
        .map(Mapping::words)
}

/// Claims one slot or all, as a consumer should.
pub fn consume(lane: &mut Lane<'_>, dice: &mut Dice) {
    if let Some(words) = mapped(lane, dice) {
        let (claimed, written) = (words[UIDX].load(SeqCst), words[KIDX].load(SeqCst));
        let next = dice.mostly(written, 3, &[claimed.saturating_add(1).min(written)]);
        let _ = words[UIDX].compare_exchange(claimed, next, SeqCst, SeqCst);
        lane.note("claim up to", next);
    }
}

/// Drops the pages of this lane's mappings, which their next use must bring back.
pub fn discard(lane: &mut Lane<'_>, _: &mut Dice) {
    for ring in &lane.rings {
        // SAFETY: the mapping is shared, so its contents stay.
        let result = unsafe { ring.map.unchecked_advise(UncheckedAdvice::DontNeed) };
        lane.note("discard", (ring.queue, result));
    }
}

/// Writes what a consumer should not.
pub fn scribble(lane: &mut Lane<'_>, dice: &mut Dice) {
    if let Some(words) = mapped(lane, dice) {
        let any = dice.below(WORDS);
        let index = dice.pick(&[UIDX, UIDX, KIDX, KIDX + 1, any]);
        let near = words[KIDX]
            .load(SeqCst)
            .wrapping_add_signed((dice.byte() as i8 / 16).into());
        let value = dice.mostly(near, 2, &[0, 1 << 32, 1 << 63, u64::MAX]);
        words[index].store(value, SeqCst);
        lane.note("scribble", (index, value));
    }
}
