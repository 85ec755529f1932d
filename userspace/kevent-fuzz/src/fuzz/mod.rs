// SPDX-License-Identifier: MIT OR Apache-2.0
//! The fuzzer.
//!
//! A [`Program`] is a list of steps, each a few bytes of [`dice`] that decide
//! one action and its arguments, so that changing a byte changes a field and
//! the call stays well-formed. Each program runs in a new process, on several
//! [`lane`]s at once. Those that take the module down a new edge are kept and
//! varied. The judge is the debug kernel, through its log.
//!
//! The seed fixes every choice of the fuzzer, but not the scheduler's, so two
//! runs drift apart. That is why each program is saved before it runs.

mod arena;
mod blocks;
mod calls;
mod coverage;
mod dice;
mod executor;
mod files;
mod injection;
mod kernel;
mod kqueue;
mod lane;
mod program;
mod records;
mod rings;
mod stir;
mod uring;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use blocks::Blocks;
use coverage::Coverage;
use executor::{Ending, Executor};
use program::Program;

const REPORT_EVERY: Duration = Duration::from_secs(60);

/// Fuzzes for `time`, and fails at the first sign of a fault.
pub fn campaign(time: Duration, seed: u64, results: &Path) -> Result<()> {
    let blocks = Blocks::of_loaded(&crate::module_file("kevent")?)?;
    let mut executor = Executor::new(false)?;
    executor.try_each_kind_of_file()?;
    let mut coverage = Coverage::new();
    let mut rng = Rng::with_seed(seed);
    let mut corpus = Vec::new();
    let saved = File::create(results.join("program")).context("cannot save programs")?;
    let (mut programs, mut steps, mut cut_short) = (0, 0, 0);
    let began = Instant::now();
    let mut next_report = REPORT_EVERY;

    while began.elapsed() < time {
        let program = Program::next(&mut rng, &corpus);
        let bytes = program.to_bytes();
        saved.write_all_at(&bytes, 0)?;
        saved.set_len(bytes.len() as u64)?;

        programs += 1;
        steps += program.steps.len();
        let ending = executor
            .run(&program)
            .with_context(|| format!("in program {programs} of seed {seed}"))?;
        let new_edges: usize = executor.traces().map(|pcs| coverage.add(pcs)).sum();
        match ending {
            Ending::CutShort => cut_short += 1,
            Ending::Finished if new_edges > 0 => corpus.push(program),
            Ending::Finished => {}
        }
        if began.elapsed() >= next_report {
            let (seconds, reached) = (next_report.as_secs(), blocks.tally(&coverage).reached);
            let kept = corpus.len();
            println!("{seconds} s: {programs} programs, {kept} kept, {reached} blocks");
            next_report += REPORT_EVERY;
        }
    }

    let tally = blocks.tally(&coverage);
    fs::write(results.join("coverage"), blocks.by_function(&coverage))?;
    println!(
        "seed {seed}: {programs} programs of {steps} steps in {} s, {} kept, {cut_short} cut short",
        began.elapsed().as_secs(),
        corpus.len(),
    );
    println!("coverage: {tally}");
    ensure!(tally.reached > 0, "no program reached the module");
    Ok(())
}

/// Runs a saved program, printing each call.
pub fn replay(path: &Path, times: u32) -> Result<()> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
    let program = Program::from_bytes(&bytes).context("that is not a saved program")?;
    let mut executor = Executor::new(true)?;
    (0..times).try_for_each(|_| executor.run(&program).map(drop))
}
