// SPDX-License-Identifier: MIT OR Apache-2.0
//! Counts what one operation of a workload takes, with the means that the machine has.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::meter::{self, Meter, Reading};
use super::{clock, syscalls};
use crate::rows::Setup;

pub struct Cost {
    pub instructions: Option<f64>,
    pub reading: Option<Reading>,
    pub syscalls: f64,
}

impl Cost {
    pub fn atomics(&self) -> Option<f64> {
        Some(meter::total(self.reading.as_ref()?).atomics)
    }

    fn take_off(&mut self, bare: &Self) {
        let both = self.instructions.zip(bare.instructions);
        self.instructions = both.map(|(all, bare)| all - bare);
        if let Some((all, bare)) = self.reading.as_mut().zip(bare.reading.as_ref()) {
            all.extend(bare.iter().map(|&(address, counts)| (address, -counts)));
        }
    }
}

pub struct Counter {
    /// Whether the clock counts instructions. If so, sleeping takes no real time.
    icount: bool,
    meter: Option<Meter>,
}

impl Counter {
    pub fn new(meter: Option<PathBuf>) -> Result<Self> {
        let icount = clock::counts_instructions();
        if icount {
            // A kernel has work left for some time after it has booted.
            thread::sleep(Duration::from_secs(30));
        } else {
            ensure!(
                meter.is_none(),
                "the meter needs a clock that counts instructions"
            );
            eprintln!("kevent-bench: this clock does not count instructions; leaving them out");
        }
        let meter = meter.map(Meter::open).transpose()?;
        Ok(Self { icount, meter })
    }

    /// Lets the kernel finish freeing what the last measurement left.
    /// `kfree_rcu` can hold a batch back for five seconds.
    pub fn settle(&self) {
        thread::sleep(Duration::from_millis(if self.icount { 6_000 } else { 250 }));
    }

    /// What an operation of a workload costs above `bare`.
    pub fn cost(&self, setup: Setup, bare: Option<&Cost>) -> Result<Cost> {
        let mut workload = setup()?;
        self.settle();
        let count = || clock::instructions(&mut *workload, self.meter.as_ref());
        let (instructions, reading) = self.icount.then(count).transpose()?.unzip();
        let reading = reading.flatten();
        // The clock also runs while the CPU is idle, as it is when inotify closes.
        let executed = reading.as_ref().map(|it| meter::total(it).instructions);
        let mut cost = Cost {
            instructions: instructions.map(|clock| clock.min(executed.unwrap_or(clock))),
            reading,
            syscalls: syscalls::per_operation(&mut *workload)?,
        };
        if let Some(bare) = bare {
            cost.take_off(bare);
            // The clients of a server are not traced in the first place.
            if workload.server().is_none() {
                cost.syscalls -= bare.syscalls;
            }
        }
        Ok(cost)
    }
}
