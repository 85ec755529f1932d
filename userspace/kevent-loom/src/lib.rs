// SPDX-License-Identifier: MIT OR Apache-2.0
//! Runs the kevent crate's own ring consumer through the interleavings and weak
//! memory effects that loom can produce, against a producer that follows the
//! manual's rules for the kernel.

#![cfg(test)]

#[path = "../../kevent/src/raw/claim.rs"]
mod claim;

use loom::sync::atomic::{self, AtomicU64, Ordering};
use loom::sync::{Arc, Mutex};
use loom::thread;

use claim::Counts;

/// Both words of an event are its number, so that a torn copy shows.
type Event = [u64; 2];

struct Ring {
    written: AtomicU64,
    claimed: AtomicU64,
    slots: Vec<[AtomicU64; 2]>,
}

impl Ring {
    fn new(slots: usize, start: u64) -> Arc<Self> {
        let unwritten = || [AtomicU64::new(0xdead), AtomicU64::new(0xbeef)];
        Arc::new(Self {
            written: AtomicU64::new(start),
            claimed: AtomicU64::new(start),
            slots: (0..slots).map(|_| unwritten()).collect(),
        })
    }

    fn slot(&self, n: u64) -> &[AtomicU64; 2] {
        &self.slots[(n % self.slots.len() as u64) as usize]
    }

    fn counts(&self) -> Counts<'_> {
        Counts {
            written: &self.written,
            claimed: &self.claimed,
        }
    }

    /// Writes the next event unless the ring is full.
    fn publish(&self) {
        let n = self.written.load(Ordering::Relaxed);
        // Loom would not try a plain load on both sides of a claim that follows
        // another load. Stale values, which this rules out, only make the ring look full.
        let claimed = self.claimed.fetch_add(0, Ordering::Acquire);
        if n.wrapping_sub(claimed) < self.slots.len() as u64 {
            self.slot(n)
                .iter()
                .for_each(|word| word.store(n, Ordering::Relaxed));
            self.written.store(n.wrapping_add(1), Ordering::Release);
        }
    }

    fn take(&self, most: usize) -> Vec<Event> {
        let mut events = vec![[0; 2]; most];
        let taken = self
            .counts()
            .claim(most, |i, n| events[i] = claim::read(self.slot(n)));
        events.truncate(taken);
        events
    }
}

/// Two consumers each take once, while two more events are offered to a ring
/// that has one. Each event that was written must be taken whole, and once.
fn check(slots: usize, start: u64, take: fn(&Ring) -> Vec<Event>) {
    check_each(slots, start, [take, take]);
}

fn check_each(slots: usize, start: u64, takes: [fn(&Ring) -> Vec<Event>; 2]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(3);
    model.check(move || {
        let ring = Ring::new(slots, start);
        ring.publish();
        let consumers = takes.map(|take| {
            let ring = ring.clone();
            thread::spawn(move || take(&ring))
        });
        ring.publish();
        ring.publish();

        let mut taken = consumers.map(|consumer| consumer.join().unwrap()).concat();
        taken.extend(ring.take(slots));
        taken.sort_by_key(|event| event[0].wrapping_sub(start));
        let written = ring.written.load(Ordering::Relaxed).wrapping_sub(start);
        let expected: Vec<_> = (0..written).map(|i| [start.wrapping_add(i); 2]).collect();
        assert_eq!(taken, expected, "an event was lost, torn or taken twice");
    });
}

#[test]
fn consumers_race_for_a_slot_that_is_being_reused() {
    check(1, 0, |ring| ring.take(1));
}

#[test]
fn batches_race_while_the_counts_wrap() {
    check(2, u64::MAX - 1, |ring| ring.take(2));
}

/// A waiter that was alone claims a batch, while one that has just joined claims a slot.
#[test]
fn a_batch_races_with_a_single_claim() {
    check_each(2, 0, [|ring| ring.take(2), |ring| ring.take(1)]);
}

#[test]
#[should_panic = "an event was lost, torn or taken twice"]
fn the_model_catches_a_consumer_that_claims_before_it_copies() {
    check(1, 0, |ring| {
        let mut number = 0;
        let taken = ring.counts().claim(1, |_, n| number = n);
        (0..taken).map(|_| claim::read(ring.slot(number))).collect()
    });
}

/// An eager ring gives a watch no second slot while its first is unclaimed.
#[test]
fn a_skipped_wake_up_is_seen_by_whoever_claims_the_slot() {
    check_skipped_wake_up(1);
}

#[test]
fn a_skipped_wake_up_is_seen_after_one_claim_of_a_batch() {
    check_skipped_wake_up(2);
}

/// The watch's slot is the last of a `batch`.
fn check_skipped_wake_up(batch: u64) {
    loom::model(move || {
        let (ring, source) = (Ring::new(4, 0), Arc::new(Mutex::new(false)));
        (0..batch).for_each(|_| ring.publish());
        let consumer = thread::spawn({
            let (ring, source) = (ring.clone(), source.clone());
            move || {
                let expected = Vec::from_iter((0..batch).map(|n| [n; 2]));
                assert_eq!(ring.take(batch as usize), expected);
                *source.lock().unwrap()
            }
        });
        *source.lock().unwrap() = true;
        atomic::fence(Ordering::SeqCst);
        if ring.claimed.load(Ordering::Relaxed) >= batch {
            ring.publish();
        }
        let saw_the_news = consumer.join().unwrap();
        assert!(saw_the_news || ring.counts().unclaimed().1 > 0);
    });
}
