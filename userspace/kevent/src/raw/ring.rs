// SPDX-License-Identifier: MIT OR Apache-2.0
//! The mapping of a queue's ring.

use std::io;
use std::mem::{self, offset_of};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};

use super::claim::Counts;
use crate::sys::{KEVENT_RING_MORE, kevent_ring, ukevent};

type Slot = [AtomicU64; size_of::<ukevent>() / 8];

/// A queue's ring, mapped. Any number of threads and processes can take events
/// from it at once, without a lock; each event goes to one of them.
///
/// The mapping keeps the queue open, and is inherited over `fork`.
#[derive(Debug)]
pub struct Ring {
    /// Holds a `kevent_ring` and `mask + 1` slots. Only atomics touch it.
    map: MmapRaw,
    mask: usize,
}

impl Ring {
    /// Gives the queue a ring of `num` slots, a power of two, and maps it.
    /// `flags` takes `KEVENT_RING_EAGER`.
    pub fn new(queue: BorrowedFd<'_>, num: u32, flags: u32) -> io::Result<Self> {
        super::ring_init(queue, num, flags)?;
        Self::map(queue, num)
    }

    /// Maps the ring that the queue already has (else `ENXIO`).
    pub fn attach(queue: BorrowedFd<'_>) -> io::Result<Self> {
        let header = Self::map(queue, 1)?;
        let num = header.u32_at(offset_of!(kevent_ring, ring_num));
        Self::map(queue, num.load(Ordering::Relaxed))
    }

    fn map(queue: BorrowedFd<'_>, num: u32) -> io::Result<Self> {
        let len = (num as usize)
            .checked_mul(size_of::<Slot>())
            .and_then(|slots| slots.checked_add(size_of::<kevent_ring>()))
            .filter(|_| num.is_power_of_two())
            .ok_or(io::Error::from_raw_os_error(libc::EINVAL))?;
        // Anything but a queue could be a file that shrinks under the mapping.
        super::info(queue)?;
        let map = MmapOptions::new().len(len).map_raw(queue.as_raw_fd())?;
        Ok(Self {
            map,
            mask: num as usize - 1,
        })
    }

    /// Claims the next event, if there is one. Makes no system call.
    #[inline]
    pub fn pop(&self) -> Option<ukevent> {
        let mut event = None;
        match self.counts().claim(1, |_, n| event = Some(self.read(n))) {
            0 => None,
            _ => event,
        }
    }

    /// Claims as many events as are there and fit, in one step, and returns how
    /// many. The rest of `events` may have been scribbled on.
    #[inline]
    pub fn pop_into(&self, events: &mut [ukevent]) -> usize {
        let most = events.len().min(self.capacity());
        self.counts().claim(most, |i, n| events[i] = self.read(n))
    }

    /// How many of the next `most` events come before the first whose type `ends` picks.
    /// Another consumer can make the answer wrong, so it is only good for sizing a claim.
    #[inline]
    pub(crate) fn run_length(&self, most: usize, ends: impl Fn(u32) -> bool) -> usize {
        let (first, available) = self.counts().unclaimed();
        let numbers = (0..available.min(most as u64)).map(|i| first.wrapping_add(i));
        numbers.take_while(|&n| !ends(self.read(n).type_)).count()
    }

    /// Whether every event was claimed.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts().unclaimed().1 == 0
    }

    /// The number of unclaimed events.
    #[inline]
    pub fn len(&self) -> usize {
        self.counts().unclaimed().1.min(self.capacity() as u64) as usize
    }

    /// The number of slots.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.mask + 1
    }

    /// Whether events are pending outside the ring, for [`wait`](super::wait) to bring in.
    #[inline]
    pub fn has_more(&self) -> bool {
        let flags = self.u32_at(offset_of!(kevent_ring, ring_flags));
        flags.load(Ordering::Acquire) & KEVENT_RING_MORE != 0
    }

    /// `ring_kidx`: the events that the kernel has ever written.
    #[inline]
    pub fn written(&self) -> u64 {
        self.counts().written.load(Ordering::Acquire)
    }

    /// `ring_uidx`: the events that were ever claimed.
    #[inline]
    pub fn claimed(&self) -> u64 {
        self.counts().claimed.load(Ordering::Acquire)
    }

    /// The start of the mapping.
    #[inline]
    pub fn as_ptr(&self) -> *mut kevent_ring {
        self.map.as_mut_ptr().cast()
    }

    #[inline]
    fn counts(&self) -> Counts<'_> {
        let ring = self.as_ptr();
        // SAFETY: both fields are aligned and mapped for as long as `self`
        // lives, and every party accesses them atomically.
        unsafe {
            Counts {
                written: AtomicU64::from_ptr(&raw mut (*ring).ring_kidx),
                claimed: AtomicU64::from_ptr(&raw mut (*ring).ring_uidx),
            }
        }
    }

    #[inline]
    fn u32_at(&self, offset: usize) -> &AtomicU32 {
        assert!(offset % 4 == 0 && offset < size_of::<kevent_ring>());
        // SAFETY: the word is aligned and inside the header, as just checked.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(offset).cast()) }
    }

    #[inline]
    fn read(&self, n: u64) -> ukevent {
        // SAFETY: `mask + 1` slots follow the header, whatever the counts say.
        let slot = unsafe {
            &*self
                .as_ptr()
                .add(1)
                .cast::<Slot>()
                .add(n as usize & self.mask)
        };
        // SAFETY: a `ukevent` is integers without padding, so any bits will do.
        unsafe { mem::transmute::<[u64; 8], ukevent>(copy(slot)) }
    }
}

/// `claim::read` in half the instructions, which the compiler will not do to atomics.
#[cfg(target_arch = "x86_64")]
#[inline]
fn copy(slot: &Slot) -> [u64; 8] {
    use std::arch::{asm, x86_64::__m128i};

    let (a, b, c, d): (__m128i, __m128i, __m128i, __m128i);
    // SAFETY: the loads stay inside the slot, and each acts as two relaxed loads of its words.
    // Any 64 bytes are eight words.
    unsafe {
        asm!(
            "movups {a}, [{slot}]",
            "movups {b}, [{slot} + 16]",
            "movups {c}, [{slot} + 32]",
            "movups {d}, [{slot} + 48]",
            slot = in(reg) slot,
            a = out(xmm_reg) a,
            b = out(xmm_reg) b,
            c = out(xmm_reg) c,
            d = out(xmm_reg) d,
            options(nostack, preserves_flags),
        );
        mem::transmute([a, b, c, d])
    }
}

#[cfg(not(target_arch = "x86_64"))]
use super::claim::read as copy;
