// SPDX-License-Identifier: MIT OR Apache-2.0
//! Takes events from a ring, passing over those of removed watches.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{array, mem};

use kevent::raw::Ring;
use kevent::sys::*;

use crate::records;

/// `struct kevent_consumer`.
pub struct Consumer {
    ring: Ring,
    /// For each slot, one more than the number of the last event struck out of it.
    /// A mark that comes too late thus says nothing about the slot's next event.
    struck: Box<[AtomicU64]>,
}

/// A watch's type, id and user.
type Name = (u32, u64, u64);

impl Consumer {
    pub fn new(ring: Ring) -> Self {
        let struck = (0..ring.capacity()).map(|_| AtomicU64::new(0)).collect();
        Self { ring, struck }
    }

    pub fn header(&self) -> *mut kevent_ring {
        self.ring.as_ptr()
    }

    /// Claims events until `room` are in `buf` or the ring is empty.
    ///
    /// # Safety
    ///
    /// `buf` must be writable for `room` records.
    pub unsafe fn take(&self, buf: *mut ukevent, room: usize) -> usize {
        // SAFETY: the field is aligned, mapped while `self` lives, and atomic for all parties.
        let claimed = unsafe { AtomicU64::from_ptr(&raw mut (*self.header()).ring_uidx) };
        let mut taken = 0;
        loop {
            let (first, available) = self.unclaimed();
            let wanted = available.min((room - taken) as u64);
            if wanted == 0 {
                return taken;
            }
            let mut copied = taken;
            for n in (0..wanted).map(|i| first.wrapping_add(i)) {
                if self.struck[self.slot(n)].load(Ordering::Acquire) != n.wrapping_add(1) {
                    // SAFETY: at most `wanted` records follow the `taken` ones, which fits.
                    unsafe { buf.add(copied).write(self.read(n)) };
                    copied += 1;
                }
            }
            // The copies count only if the claim succeeds. It is a full barrier
            // because an eager ring trusts the caller to look at the source after it.
            let next = first.wrapping_add(wanted);
            if (claimed.compare_exchange(first, next, Ordering::SeqCst, Ordering::Relaxed)).is_ok()
            {
                taken = copied;
            }
        }
    }

    /// Hides the unclaimed events of the watches that these REMOVE records named.
    pub fn strike_out(&self, removals: &[ukevent]) {
        let (first, available) = self.unclaimed();
        if available == 0 {
            return;
        }
        // A one-shot watch is gone from the queue as soon as its event is in the ring.
        let gone = |record: &&ukevent| {
            record.ret_flags & KEVENT_RET_BROKEN == 0 || record.ret_data[0] == libc::ENOENT as u32
        };
        let removed: BTreeSet<Name> = (removals.iter().filter(gone))
            .map(|record| (record.type_, record.id.raw_u64(), record.user))
            .collect();
        for n in (0..available).map(|i| first.wrapping_add(i)) {
            let event = self.read(n);
            let (type_, id, user) = watch_of(&event);
            // Bytes that were moved are always reported.
            let completion = matches!(type_, KEVENT_RECV | KEVENT_SEND | KEVENT_SEND_ALL)
                || (type_ == KEVENT_RECV_POOLED && event.event & KEVENT_RECV_DONE != 0);
            if !completion && [type_, 0].iter().any(|&t| removed.contains(&(t, id, user))) {
                self.struck[self.slot(n)].fetch_max(n.wrapping_add(1), Ordering::Release);
            }
        }
    }

    /// The number of the first unclaimed event, and how many there are.
    fn unclaimed(&self) -> (u64, u64) {
        let first = self.ring.claimed();
        let available = self.ring.written().wrapping_sub(first);
        (first, available.min(self.ring.capacity() as u64))
    }

    fn slot(&self, n: u64) -> usize {
        n as usize & (self.ring.capacity() - 1)
    }

    /// Copies event `n`. Once it is claimed the kernel may be rewriting it, hence the atomics.
    fn read(&self, n: u64) -> ukevent {
        // SAFETY: `capacity` slots follow the header, and `slot` is less than that.
        let words = unsafe {
            &*self
                .header()
                .add(1)
                .cast::<[AtomicU64; 8]>()
                .add(self.slot(n))
        };
        let copy: [u64; 8] = array::from_fn(|i| words[i].load(Ordering::Relaxed));
        // SAFETY: a `ukevent` is integers without padding, so any bits will do.
        unsafe { mem::transmute::<[u64; 8], ukevent>(copy) }
    }
}

fn watch_of(event: &ukevent) -> Name {
    let name = records::name_of(event);
    (name.type_, name.id.raw_u64(), name.user)
}
