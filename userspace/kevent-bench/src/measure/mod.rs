// SPDX-License-Identifier: MIT OR Apache-2.0
//! Takes the measurements.

mod clock;
mod count;
mod memory;
mod meter;
mod million;
mod share;
mod symbols;
mod syscalls;
mod threads;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::thread;

use anyhow::{Result, ensure};

use count::Cost;
pub use count::Counter;
use symbols::Symbols;

use crate::api::{Api, Epoll, Queue, Uring};
use crate::os;
use crate::results::Results;
use crate::rows::{Bare, ROWS, Row};

const MEMORY: &str = "memory";
const FILE_MEMORY: &str = "file_memory";
const HTTP_MEMORY: &str = "http_memory";
const MILLION: &str = "million";
const THREADS: &str = "threads";
const THREADS_AT_MOST: usize = 4;

/// The name of everything that can be measured.
pub fn keys() -> impl Iterator<Item = &'static str> {
    let rows = ROWS.iter().map(|row| row.key);
    rows.chain([MEMORY, FILE_MEMORY, HTTP_MEMORY, MILLION, THREADS])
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
    pub fn count(&mut self, counter: &Counter, module: Option<&Path>, profile: bool) -> Result<()> {
        let rows = self.rows();
        let bare = self.count_bare(&rows, counter);
        let turns = rows.iter().flat_map(|&row| Api::ALL.map(|api| (row, api)));
        let (late, early) =
            turns.partition::<Vec<_>, _>(|(row, api)| *api == Api::Kevent || row.starts_threads());
        let mut readings = Vec::new();
        for (module, turns) in [(None, early), (module, late)] {
            module.map(os::load_module).transpose()?;
            for (row, api) in turns {
                if let Some(cost) = self.count_row(row, api, counter, &bare) {
                    readings.extend(cost.reading.map(|reading| (row, api, reading)));
                }
            }
        }
        if profile {
            let symbols = Symbols::read()?;
            for (row, api, reading) in readings {
                self.results.row(row.key).profiles[api] = Some(symbols.by_function(&reading));
            }
        }
        // Before the others, which leave the caches full of gaps.
        if self.wants(HTTP_MEMORY) {
            let bytes = self.attempt(HTTP_MEMORY, "both", || memory::of_idle_clients(counter));
            self.results.client_bytes = bytes.unwrap_or_default();
        }
        if self.wants(MEMORY) {
            let meters = [
                memory::of::<Queue>,
                memory::of::<Epoll>,
                memory::of::<Uring>,
            ];
            for (api, meter) in Api::ALL.into_iter().zip(meters) {
                self.results.watch_bytes[api] = self.attempt(MEMORY, api.name(), || meter(counter));
            }
        }
        if self.wants(FILE_MEMORY) {
            let meters = [
                memory::of_directories::<true>,
                memory::of_directories::<false>,
            ];
            for (api, meter) in Api::ALL.into_iter().zip(meters) {
                self.results.directory_bytes[api] =
                    self.attempt(FILE_MEMORY, api.name(), || meter(counter));
            }
        }
        if self.wants(MILLION) {
            self.results.timers_fired = self.attempt(MILLION, "kevent", million::fire);
        }
        Ok(())
    }

    /// Each kind of bare I/O is counted once, for all the rows that have it.
    fn count_bare(&mut self, rows: &[&Row], counter: &Counter) -> BTreeMap<Bare, Cost> {
        let kinds = BTreeSet::from_iter(rows.iter().filter_map(|row| row.bare));
        let count = |kind: Bare| {
            let cost = self.attempt("bare I/O", kind.name(), || counter.cost(kind.setup(), None));
            Some((kind, cost?))
        };
        kinds.into_iter().filter_map(count).collect()
    }

    fn count_row(
        &mut self,
        row: &Row,
        api: Api,
        counter: &Counter,
        bare: &BTreeMap<Bare, Cost>,
    ) -> Option<Cost> {
        let setup = row.setup[api]?;
        let bare = match row.bare {
            Some(kind) => Some(bare.get(&kind)?),
            None => None,
        };
        let taken_off = bare.filter(|_| !row.counts_bystander());
        let cost = self.attempt(row.key, api.name(), || counter.cost(setup, taken_off))?;
        let figures = self.results.row(row.key);
        figures.bare_instructions = bare.and_then(|bare| bare.instructions);
        figures.bare_atomics = bare.and_then(Cost::atomics);
        figures.instructions[api] = cost.instructions;
        figures.atomics[api] = cost.atomics();
        figures.syscalls[api] = Some(cost.syscalls);
        Some(cost)
    }

    pub fn time(&mut self) -> Result<()> {
        self.results.cpus = thread::available_parallelism()?.get();
        let cpus = self.results.cpus.min(THREADS_AT_MOST);
        for row in self.rows() {
            // A race would have kevent's watch in place during the peer's trials too.
            if row.counts_bystander() || Api::PEERS.iter().all(|&api| row.setup[api].is_none()) {
                continue;
            }
            let used = if row.starts_threads() { cpus.min(2) } else { 1 };
            let race = || share::around(used, || clock::race(&row.setup));
            if let Some((times, share)) = self.attempt(row.key, "time", race) {
                let figures = self.results.row(row.key);
                (figures.nanoseconds, figures.time_ratio) = times;
                figures.cpu_share = Some(share);
            }
        }
        if self.wants(THREADS) {
            for pairs in [1, 2] {
                let of = format!("{pairs} + {pairs}");
                let trials = || share::around(cpus, || threads::throughput(pairs));
                if let Some((rates, share)) = self.attempt(THREADS, &of, trials) {
                    self.results.throughput.insert(pairs, rates);
                    let lowest = self.results.cpu_share.get_or_insert(share);
                    *lowest = lowest.min(share);
                }
            }
        }
        Ok(())
    }
}
