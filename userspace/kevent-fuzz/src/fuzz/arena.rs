// SPDX-License-Identifier: MIT OR Apache-2.0
//! The memory whose addresses are given to the kernel.
//!
//! No reference ever points into it and it is never unmapped, so the kernel may
//! write there at any time. An address from here, with any length, runs into a
//! page without access before it reaches anything else.

use std::io;
use std::ptr;

use kevent::sys::KEVENT_POOL_SHAPE;
use memmap2::MmapOptions;

use super::dice::Dice;
use crate::os;

const PAGE: usize = 4096;
/// Offsets. First comes room for the arguments of one step.
const FIRST_GUARD: usize = 64 * PAGE;
/// Buffers and pools.
const TRANSFERS: usize = FIRST_GUARD + PAGE;
const READ_ONLY: usize = TRANSFERS + 32 * PAGE;
const LAST_GUARD: usize = READ_ONLY + PAGE;
const POOL: usize = TRANSFERS + 16 * PAGE;

/// The most buffers in a pool.
const SLOTS: usize = 4;

/// Addresses at which no process has memory.
const NOWHERE: [u64; 4] = [0, 8, 0xffff_8000_0000_0000, u64::MAX - 7];

pub struct Arena {
    base: u64,
    used: usize,
}

impl Arena {
    pub fn new() -> io::Result<Self> {
        let map = MmapOptions::new().len(LAST_GUARD + PAGE).map_anon()?;
        let base = std::mem::ManuallyDrop::new(map).as_mut_ptr();
        for (offset, access) in [
            (FIRST_GUARD, libc::PROT_NONE),
            (READ_ONLY, libc::PROT_READ),
            (LAST_GUARD, libc::PROT_NONE),
        ] {
            // SAFETY: the page is inside the mapping, which nothing refers to.
            os::check(unsafe { libc::mprotect(base.add(offset).cast(), PAGE, access) })?;
        }
        Ok(Self {
            base: base.expose_provenance() as u64,
            used: 0,
        })
    }

    pub fn clear(&mut self) {
        self.used = 0;
    }

    /// An address for `size` bytes: usually a good one, else one that is
    /// unaligned, cut short, partly read-only or no address at all.
    pub fn room(&mut self, size: usize, dice: &mut Dice) -> u64 {
        let offset = match dice.below(96) {
            0 => return dice.pick(&NOWHERE),
            1 => self.used + 3,
            2 | 3 => FIRST_GUARD - size.min(FIRST_GUARD) * dice.below(4) / 4,
            4 | 5 => READ_ONLY - size.min(PAGE) * dice.below(4) / 4,
            _ => self.used,
        };
        self.used = (self.used + size + 3)
            .next_multiple_of(8)
            .min(FIRST_GUARD - 8);
        self.base + offset as u64
    }

    /// Finds [`room`](Self::room) for the items, and copies as much of them as it can.
    pub fn put<T: Copy>(&mut self, items: &[T], dice: &mut Dice) -> u64 {
        let address = self.room(size_of_val(items), dice);
        let len = size_of_val(items).min(self.writable(address));
        if len > 0 {
            let to = ptr::with_exposed_provenance_mut::<u8>(address as usize);
            // SAFETY: that many bytes are writable there, and `items` is elsewhere.
            unsafe { ptr::copy_nonoverlapping(items.as_ptr().cast(), to, len) };
        }
        address
    }

    /// The word at `address`, if it is writable memory of the arena.
    pub fn word(&self, address: u64) -> Option<u32> {
        let from = ptr::with_exposed_provenance::<[u8; 4]>(address as usize);
        // SAFETY: the four bytes are mapped, and need no alignment.
        (self.writable(address) >= 4).then(|| u32::from_ne_bytes(unsafe { from.read_volatile() }))
    }

    fn writable(&self, address: u64) -> usize {
        match address.wrapping_sub(self.base) as usize {
            offset @ 0..FIRST_GUARD => FIRST_GUARD - offset,
            offset @ TRANSFERS..READ_ONLY => READ_ONLY - offset,
            _ => 0,
        }
    }

    /// A buffer for RECV or SEND.
    pub fn transfer_buffer(&self, dice: &mut Dice) -> u64 {
        let offset = dice.mostly(TRANSFERS, 8, &[READ_ONLY - 3, LAST_GUARD - 3, LAST_GUARD]);
        dice.mostly(self.base + offset as u64, 24, &NOWHERE)
    }

    /// The `ext` of a pool. Its last buffer starts less than a page from its slots, so
    /// that none lies beyond the guard.
    pub fn pool(&self, dice: &mut Dice) -> [u64; 2] {
        let offset = dice.mostly(POOL, 8, &[POOL + 2, READ_ONLY - 16, READ_ONLY, LAST_GUARD]);
        let address = dice.mostly(self.base + offset as u64, 24, &NOWHERE);
        let usual = (1 + dice.below(SLOTS) as u32, dice.pick(&[1, 7, 1000]));
        let extremes = [
            (0, 1),
            (1, 0),
            (1, i32::MAX as u32),
            (1, 1 << 31),
            (65_537, 1),
        ];
        let (count, size) = dice.mostly(usual, 12, &extremes);
        self.hand_in(address, dice);
        [address, KEVENT_POOL_SHAPE(count, size)]
    }

    /// Stores numbers in some slots of the pool at `address`, in turn or not.
    pub fn hand_in(&self, address: u64, dice: &mut Dice) {
        for slot in 0..SLOTS.min(self.writable(address) / 4) {
            let number: u32 = dice.mostly(1, 3, &[0, 0, 2, 4, u32::MAX]);
            let to = ptr::with_exposed_provenance_mut::<[u8; 4]>(address as usize + 4 * slot);
            // SAFETY: the four bytes are writable, and need no alignment.
            unsafe { to.write_volatile(number.to_ne_bytes()) };
        }
    }
}
