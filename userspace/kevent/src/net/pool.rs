// SPDX-License-Identifier: MIT OR Apache-2.0
//! The memory that data is received into.
//!
//! Each buffer belongs either to the kernel or to one [`Buffer`]. It passes to the
//! kernel through a slot, and back with an event.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fmt, io, slice};

use memmap2::{MmapOptions, MmapRaw};

use crate::invalid;
use crate::sys::*;

pub(super) struct Pool {
    /// Private, so a forked child has a copy that the kernel never touches.
    map: MmapRaw,
    buffers: *mut u8,
    count: u32,
    size: u32,
    /// The slot to fill next, below `count`.
    next: Cell<u32>,
}

impl Pool {
    /// A pool with every buffer handed in.
    pub fn new(count: usize, size: usize) -> io::Result<Rc<Self>> {
        if !(1..=KEVENT_POOL_MAX_BUFFERS as usize).contains(&count) {
            return Err(invalid("a pool has from 1 to 65536 buffers"));
        }
        if !(1..=i32::MAX as usize).contains(&size) {
            return Err(invalid("a buffer has from 1 to 2147483647 bytes"));
        }
        let offset = KEVENT_POOL_OFFSET(count as u32);
        let len = isize::try_from(offset + count as u64 * size as u64)
            .map_err(|_| invalid("the pool is larger than the address space"))?;
        let map = MmapRaw::from(MmapOptions::new().len(len as usize).map_anon()?);
        let pool = Self {
            buffers: map.as_mut_ptr().wrapping_add(offset as usize),
            map,
            count: count as u32,
            size: size as u32,
            next: Cell::new(0),
        };
        (0..count).for_each(|index| pool.hand_in(index as u16));
        Ok(Rc::new(pool))
    }

    /// The record that adds it to a queue.
    pub fn record(&self) -> ukevent {
        let address = self.map.as_mut_ptr() as usize as u64;
        ukevent {
            type_: KEVENT_POOL,
            event: KEVENT_POOL_EMPTY,
            ext: [address, KEVENT_POOL_SHAPE(self.count, self.size)],
            ..Default::default()
        }
    }

    /// There are as many slots as buffers, so the kernel has cleared the next.
    #[inline]
    fn hand_in(&self, index: u16) {
        let next = self.next.get();
        let slots = self.map.as_mut_ptr().cast::<u32>();
        // SAFETY: the mapping is page-aligned and starts with `count` slots, which
        // this program touches only here.
        let slot = unsafe { AtomicU32::from_ptr(slots.add(next as usize)) };
        slot.store(u32::from(index) + 1, Ordering::Release);
        self.next
            .set(if next + 1 == self.count { 0 } else { next + 1 });
    }
}

/// Bytes that were received, in a buffer of the reactor's pool.
///
/// Dropping it gives the buffer back, with no system call. It can also be
/// [sent](super::Connection::send) as it is, on any connection, and it may outlive
/// its reactor. While the pool is [empty](super::Event::PoolEmpty) no connection
/// receives, so copy out what has to wait for more data.
pub struct Buffer {
    pool: Rc<Pool>,
    len: u32,
    index: u16,
    lost: u16,
}

impl Buffer {
    /// # Safety
    ///
    /// `event` must be a `KEVENT_RECV_DONE` that the kernel gave for this pool, and of
    /// which no `Buffer` has been made.
    #[inline]
    pub(super) unsafe fn of(pool: &Rc<Pool>, event: &ukevent) -> Self {
        Self {
            pool: Rc::clone(pool),
            len: event.ret_data[0],
            index: event.ext[0] as u16,
            lost: event.ret_data[1] as u16,
        }
    }

    /// Keeps at most the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.len = len.min(self.len as usize) as u32;
    }

    /// Whether control data came with the bytes, such as passed descriptors, and was dropped.
    #[inline]
    pub fn control_lost(&self) -> bool {
        u32::from(self.lost) & KEVENT_RECV_CONTROL_LOST != 0
    }

    #[inline]
    fn start(&self) -> *mut u8 {
        let offset = usize::from(self.index) * self.pool.size as usize;
        self.pool.buffers.wrapping_add(offset)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the kernel named these bytes of the mapping, which `pool` keeps, and
        // does not write to them before `drop` has handed them in.
        unsafe { slice::from_raw_parts(self.start(), self.len as usize) }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and no other `Buffer` has this index.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len as usize) }
    }
}

impl AsRef<[u8]> for Buffer {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        self.pool.hand_in(self.index);
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer(\"{}\")", self.escape_ascii())
    }
}
