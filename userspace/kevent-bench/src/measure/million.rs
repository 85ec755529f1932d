// SPDX-License-Identifier: MIT OR Apache-2.0
//! A million timers in one queue: all armed at once, and each reported once.

use std::mem;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kevent::sys::*;

use crate::api::{Queue, record};

const TIMERS: usize = 1_000_000;
const BATCH: usize = 1_000;
const DELAY: Duration = Duration::from_secs(5);

/// Returns the number that fired.
pub fn fire() -> Result<u64> {
    let queue = Queue::open()?;
    let timer = ukevent {
        req_flags: KEVENT_REQ_ONESHOT,
        ext: [DELAY.as_nanos() as u64, 0],
        ..record(KEVENT_TIMER, 0)
    };
    let mut records = vec![timer; BATCH];
    let start = Instant::now();
    for first in (0..TIMERS as u64).step_by(BATCH) {
        for (record, name) in records.iter_mut().zip(first..) {
            record.id = kevent_id::from_u64(name);
        }
        queue.control(KEVENT_CTL_ADD, &mut records)?;
    }
    ensure!(
        start.elapsed() < DELAY,
        "the first was due before the last was armed"
    );

    let mut waiting = vec![true; TIMERS];
    let mut fired = 0;
    while fired < TIMERS {
        let (min_nr, timeout) = (BATCH.min(TIMERS - fired), 2 * DELAY.as_nanos());
        // SAFETY: timers lend no buffer.
        let count = unsafe {
            Queue::exchange(queue.fd(), &mut [], min_nr as _, &mut records, timeout as _)
        }?;
        ensure!(count > 0, "only {fired} timers fired");
        ensure!(start.elapsed() >= DELAY, "a timer fired early");
        for event in &records[..count] {
            let timer = waiting.get_mut(event.id.raw_u64() as usize);
            ensure!(timer.is_some_and(mem::take), "unexpected {event:?}");
        }
        fired += count;
    }
    Ok(fired as u64)
}
