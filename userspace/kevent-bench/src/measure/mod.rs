// SPDX-License-Identifier: MIT OR Apache-2.0
//! Takes the measurements.

mod clock;
mod memory;
mod million;
mod syscalls;
mod threads;

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::api::{Api, Epoll, Queue, Uring};
use crate::os;
use crate::results::Results;
use crate::rows::{ROWS, Row, Setup};

const MEMORY: &str = "memory";
const MILLION: &str = "million";
const THREADS: &str = "threads";

/// The name of everything that can be measured.
pub fn keys() -> impl Iterator<Item = &'static str> {
    let rows = ROWS.iter().map(|row| row.key);
    rows.chain([MEMORY, MILLION, THREADS])
}

/// Lets the kernel finish freeing what the last measurement left.
fn settle() {
    thread::sleep(Duration::from_millis(250));
}

/// The counts for one operation.
#[derive(Clone, Copy, Default)]
struct Cost {
    instructions: Option<f64>,
    syscalls: f64,
}

impl Cost {
    /// What an operation of a workload costs above `bare`.
    fn of(setup: Setup, bare: Self, icount: bool) -> Result<Self> {
        let mut workload = setup()?;
        settle();
        let instructions = icount.then(|| clock::instructions(&mut *workload));
        let instructions = instructions.transpose()?;
        let syscalls = syscalls::per_operation(&mut *workload)?;
        Ok(Self {
            instructions: instructions.map(|all| all - bare.instructions.unwrap_or(0.0)),
            // The clients of a server are not traced in the first place.
            syscalls: syscalls - workload.server().map_or(bare.syscalls, |_| 0.0),
        })
    }
}

pub struct Run {
    pub results: Results,
    /// What to measure; everything, if empty.
    keys: Vec<String>,
    failures: usize,
}

impl Run {
    pub fn new(keys: Vec<String>, mut results: Results) -> Result<Self> {
        os::raise_descriptor_limit()?;
        os::schedule_as_batch()?;
        results.kernel = os::kernel_release()?;
        Ok(Self {
            results,
            keys,
            failures: 0,
        })
    }

    pub fn verdict(&self) -> Result<()> {
        ensure!(self.failures == 0, "{} measurements failed", self.failures);
        Ok(())
    }

    fn wants(&self, key: &str) -> bool {
        self.keys.is_empty() || self.keys.iter().any(|wanted| wanted == key)
    }

    fn rows(&self) -> Vec<&'static Row> {
        let mut rows = Vec::from_iter(ROWS.iter().filter(|row| self.wants(row.key)));
        rows.sort_by_key(|row| row.starts_threads());
        rows
    }

    /// Takes one measurement. Its failure does not stop the others.
    fn attempt<T>(&mut self, key: &str, of: &str, take: impl FnOnce() -> Result<T>) -> Option<T> {
        eprintln!("kevent-bench: {key}: {of}");
        let result = take().inspect_err(|error| {
            eprintln!("kevent-bench: {key}: {of} FAILED: {error:#}");
            self.failures += 1;
        });
        result.ok()
    }

    /// Counts. If `module` is given it is loaded only when kevent's turn comes,
    /// so whatever it costs the rest of the kernel is charged to kevent.
    pub fn count(&mut self, module: Option<&Path>) -> Result<()> {
        let icount = clock::counts_instructions();
        if !icount {
            eprintln!("kevent-bench: this clock does not count instructions; leaving them out");
        }
        let mut later = Vec::new();
        for row in self.rows() {
            let measure = |setup| Cost::of(setup, Cost::default(), icount);
            let bare = match row.bare {
                Some(setup) => self.attempt(row.key, "bare I/O", || measure(setup)),
                None => Some(Cost::default()),
            };
            let Some(bare) = bare else { continue };
            self.results.row(row.key).bare_instructions = bare.instructions;
            for api in Api::ALL {
                if api == Api::Kevent || row.starts_threads() {
                    later.push((row, api, bare));
                } else {
                    self.count_row(row, api, bare, icount);
                }
            }
        }
        module.map(os::load_module).transpose()?;
        for (row, api, bare) in later {
            self.count_row(row, api, bare, icount);
        }
        if self.wants(MEMORY) {
            let meters = [
                memory::of::<Queue>,
                memory::of::<Epoll>,
                memory::of::<Uring>,
            ];
            for (api, meter) in Api::ALL.into_iter().zip(meters) {
                self.results.watch_bytes[api] = self.attempt(MEMORY, api.name(), meter);
            }
        }
        if self.wants(MILLION) {
            self.results.timers_fired = self.attempt(MILLION, "kevent", million::fire);
        }
        Ok(())
    }

    fn count_row(&mut self, row: &Row, api: Api, bare: Cost, icount: bool) {
        let Some(setup) = row.setup[api] else { return };
        if let Some(cost) = self.attempt(row.key, api.name(), || Cost::of(setup, bare, icount)) {
            let figures = self.results.row(row.key);
            figures.instructions[api] = cost.instructions;
            figures.syscalls[api] = Some(cost.syscalls);
        }
    }

    pub fn time(&mut self) -> Result<()> {
        self.results.cpus = thread::available_parallelism()?.get();
        for row in self.rows() {
            if Api::PEERS.iter().all(|&api| row.setup[api].is_none()) {
                continue;
            }
            if let Some(times) = self.attempt(row.key, "time", || clock::race(&row.setup)) {
                let figures = self.results.row(row.key);
                (figures.nanoseconds, figures.time_ratio) = times;
            }
        }
        if self.wants(THREADS) {
            for pairs in [1, 2] {
                let of = format!("{pairs} + {pairs}");
                if let Some(rates) = self.attempt(THREADS, &of, || threads::throughput(pairs)) {
                    self.results.throughput.insert(pairs, rates);
                }
            }
        }
        Ok(())
    }
}
