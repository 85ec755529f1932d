// SPDX-License-Identifier: MIT OR Apache-2.0
//! The consumer's half of the ring protocol.
//!
//! The model check compiles this same file against loom's atomics, so it takes
//! them from its parent and uses nothing else.

use super::atomic::{AtomicU64, Ordering};

/// The two counts of a ring.
#[derive(Clone, Copy)]
pub(crate) struct Counts<'a> {
    /// Events that the kernel has written.
    pub written: &'a AtomicU64,
    /// Events that consumers have claimed.
    pub claimed: &'a AtomicU64,
}

impl Counts<'_> {
    /// The number of the first unclaimed event, and how many follow from there.
    #[inline]
    pub fn unclaimed(self) -> (u64, u64) {
        // Acquire, so that `written` is at least what the last claimer saw and
        // the difference cannot go below zero.
        let first = self.claimed.load(Ordering::Acquire);
        // Acquire pairs with the kernel's release after it fills a slot.
        let written = self.written.load(Ordering::Acquire);
        (first, written.wrapping_sub(first))
    }

    /// Claims up to `most` events and returns how many. `copy(i, n)` must save
    /// event `n` as the `i`th result. It is called again if another consumer
    /// wins, since the kernel may have been rewriting the slots meanwhile.
    #[inline]
    pub fn claim(self, most: usize, mut copy: impl FnMut(usize, u64)) -> usize {
        loop {
            let (first, available) = self.unclaimed();
            let wanted = available.min(most as u64);
            if wanted == 0 {
                return 0;
            }
            for i in 0..wanted {
                copy(i as usize, first.wrapping_add(i));
            }
            // The release half keeps the copies ahead of the kernel's reuse of
            // the slots. The full barrier keeps the caller's look at the source
            // behind the claim: an eager ring skips a wake-up while the watch
            // has an unclaimed slot, and trusts that look to find the news.
            let next = first.wrapping_add(wanted);
            if self
                .claimed
                .compare_exchange(first, next, Ordering::SeqCst, Ordering::Relaxed)
                .is_ok()
            {
                return wanted as usize;
            }
        }
    }
}

/// Copies a slot. The kernel may be writing it, hence the atomics; they can be
/// relaxed because only a successful claim makes the copy count.
#[inline]
#[allow(dead_code, reason = "the ring has its own version for x86-64")]
pub(crate) fn read<const WORDS: usize>(slot: &[AtomicU64; WORDS]) -> [u64; WORDS] {
    std::array::from_fn(|word| slot[word].load(Ordering::Relaxed))
}
