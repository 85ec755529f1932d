// SPDX-License-Identifier: MIT OR Apache-2.0
//! Measurements by the clock. Under QEMU's icount a nanosecond is an instruction.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::meter::{Meter, Reading};
use crate::api::{Api, PerApi};
use crate::results::Quartiles;
use crate::rows::Setup;
use crate::workload::Workload;

/// The rounds that touch every socket and fill the allocators' caches.
const WARM_UP: usize = 32;
/// What is enough, if rounds are long.
const WARM_UP_OPERATIONS: usize = 40_000;
const TRIALS: usize = 21;
const TRIAL: Duration = Duration::from_millis(50);
/// Long enough to take in its share of ticks and of deferred frees.
const COUNTED: Duration = Duration::from_millis(60);

/// Whether a loop of known length takes as many nanoseconds, time after time.
#[cfg(target_arch = "x86_64")]
pub fn counts_instructions() -> bool {
    // Short enough that most trials see no tick.
    const TURNS: u64 = 100_000;

    let trials = (0..101).map(|_| {
        let start = Instant::now();
        // SAFETY: the loop changes only its own register and the flags.
        unsafe { std::arch::asm!("2: dec {0}", "jnz 2b", inout(reg) TURNS => _) };
        start.elapsed().as_nanos() as f64 / (2 * TURNS) as f64
    });
    Quartiles::of(trials).is_some_and(|ratio| ratio.lower > 0.999 && ratio.median < 1.005)
}

#[cfg(not(target_arch = "x86_64"))]
pub fn counts_instructions() -> bool {
    false
}

fn warm_up(workload: &mut dyn Workload) -> Result<()> {
    let mut operations = 0;
    for _ in 0..if workload.is_ragged() { 4 } else { WARM_UP } {
        operations += workload.round()?;
        if operations >= WARM_UP_OPERATIONS {
            break;
        }
    }
    Ok(())
}

/// The mean nanoseconds of an operation over at least `length`, and how many there were.
fn sample(workload: &mut dyn Workload, length: Duration) -> Result<(f64, usize)> {
    let start = Instant::now();
    let (mut operations, mut rounds) = (0, 0);
    loop {
        // Ever longer runs keep the cost of reading the clock out of the result.
        for _ in 0..=rounds / 8 {
            operations += workload.round()?;
            rounds += 1;
        }
        let elapsed = start.elapsed();
        if elapsed >= length {
            return Ok((elapsed.as_nanos() as f64 / operations as f64, operations));
        }
    }
}

/// The instructions of an operation, and the meter's reading of the same rounds.
pub fn instructions(
    workload: &mut dyn Workload,
    meter: Option<&Meter>,
) -> Result<(f64, Option<Reading>)> {
    warm_up(workload)?;
    let length = COUNTED * if workload.is_ragged() { 10 } else { 1 };
    let mut mean = 0.0;
    let mut work = || {
        let operations;
        (mean, operations) = sample(workload, length)?;
        Ok(operations)
    };
    let reading = match meter {
        Some(meter) => Some(meter.per_operation(work)?),
        None => work().map(|_| None)?,
    };
    Ok((mean, reading))
}

/// Times the interfaces in alternating trials. Returns the median of each, and
/// the ratio of kevent to the faster peer from trial to trial.
pub fn race(setups: &PerApi<Setup>) -> Result<(PerApi<f64>, Option<Quartiles>)> {
    let mut runners = Vec::new();
    for api in Api::ALL {
        if let Some(setup) = setups[api] {
            let mut workload = setup()?;
            warm_up(&mut *workload)?;
            runners.push((api, workload));
        }
    }
    let mut trials = [PerApi::default(); TRIALS];
    for trial in &mut trials {
        for (api, workload) in &mut runners {
            trial[*api] = Some(sample(&mut **workload, TRIAL)?.0);
        }
        runners.rotate_left(1);
    }
    let mut medians = PerApi::default();
    for api in Api::ALL {
        let times = trials.iter().filter_map(|trial| trial[api]);
        medians[api] = Quartiles::of(times).map(|times| times.median);
    }
    let ratio = medians.best_peer().and_then(|(peer, _)| {
        let ratio = |trial: &PerApi<f64>| Some(trial[Api::Kevent]? / trial[peer]?);
        Quartiles::of(trials.iter().filter_map(ratio))
    });
    Ok((medians, ratio))
}
