// SPDX-License-Identifier: MIT OR Apache-2.0
//! How much of the time the CPUs are really ours. On a busy host a guest's CPUs
//! take turns, and its threads then wait for the host instead of for each other.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::os;

const SAMPLE: Duration = Duration::from_millis(200);
/// A longer pause between two looks at the clock is more than an interrupt.
const PAUSE: Duration = Duration::from_millis(1);

fn spin(start: Instant) -> Duration {
    let (mut ran, mut last) = (Duration::ZERO, start.elapsed());
    while last < SAMPLE {
        let now = start.elapsed();
        if now - last < PAUSE {
            ran += now - last;
        }
        last = now;
    }
    ran
}

/// The part of a short time for which a spinning thread on each of `cpus` runs.
fn sample(cpus: usize) -> Result<f64> {
    let start = Instant::now();
    if cpus == 1 {
        // A second thread would make libc's calls dearer in the rows that follow.
        return Ok(spin(start).div_duration_f64(SAMPLE));
    }
    let pinned = |cpu| Ok(os::pin(Some(cpu)).map(|()| spin(start))?);
    let ran = thread::scope(|scope| {
        let threads = Vec::from_iter((0..cpus).map(|cpu| scope.spawn(move || pinned(cpu))));
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .map(|ran| ran.map_err(|_| anyhow!("a thread died"))?)
            .sum::<Result<Duration>>()
    })?;
    Ok(ran.div_duration_f64(SAMPLE) / cpus as f64)
}

/// What `measure` returns, and the lower of the shares before and after it.
pub fn around<T>(cpus: usize, measure: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let before = sample(cpus)?;
    let measured = measure()?;
    Ok((measured, before.min(sample(cpus)?)))
}
