// SPDX-License-Identifier: MIT OR Apache-2.0
//! Compares kevent with epoll and io_uring. `scripts/bench` drives it, and
//! `Documentation/benchmark.rst` describes the method.

mod api;
mod measure;
mod os;
mod report;
mod results;
mod rows;
mod workload;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{Args, Parser};

use measure::{Counter, Run};
use results::Results;

/// Compares the cost of kevent, epoll and io_uring.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Count system calls, memory and, under QEMU's icount, instructions and atomics.
    Count {
        /// Load this kevent.ko once the bare I/O and the peers are measured.
        #[arg(long, value_name = "FILE")]
        load: Option<PathBuf>,
        /// Count atomics, from the readings that kevent-meter writes to this file.
        #[arg(long, value_name = "FILE")]
        meter: Option<PathBuf>,
        /// Break the counts down by function.
        #[arg(long, requires = "meter")]
        profile: bool,
        #[command(flatten)]
        choice: Choice,
    },
    /// Measure wall-clock time.
    Time(Choice),
    /// Fail unless each key names a measurement.
    Check(Keys),
    /// Print saved results.
    Report {
        results: PathBuf,
        /// Say where they were measured, after the kernel's release.
        #[arg(long, value_name = "TEXT")]
        machine: Option<String>,
        /// Write the instructions and atomics as JSON.
        #[arg(long, value_name = "FILE")]
        json: Option<PathBuf>,
        /// Draw the instruction counts as SVG.
        #[arg(long, value_name = "FILE")]
        chart: Option<PathBuf>,
        /// Replace the tables in this page of the manual.
        #[arg(long, value_name = "FILE")]
        manual: Option<PathBuf>,
        /// Replace the table of ratios in this README.
        #[arg(long, value_name = "FILE")]
        readme: Option<PathBuf>,
    },
}

#[derive(Args)]
struct Choice {
    /// Add the results to this file instead of printing them.
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    #[command(flatten)]
    keys: Keys,
}

#[derive(Args)]
struct Keys {
    /// What to measure [default: everything].
    #[arg(value_name = "KEY", value_parser = PossibleValuesParser::new(measure::keys()))]
    keys: Vec<String>,
}

impl Choice {
    fn measure(self, steps: impl FnOnce(&mut Run) -> Result<()>) -> Result<()> {
        let earlier = match &self.save {
            Some(path) if path.exists() => read(path)?,
            _ => Results::default(),
        };
        let mut run = Run::new(self.keys.keys, earlier)?;
        steps(&mut run)?;
        match &self.save {
            Some(path) => write(path, serde_json::to_string(&run.results)?)?,
            None => print!("{}", report::text(&run.results)),
        }
        run.verdict()
    }
}

fn read(path: &Path) -> Result<Results> {
    let text = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
    serde_json::from_slice(&text).with_context(|| format!("{path:?} holds no results"))
}

fn write(path: &Path, text: String) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {path:?}"))
}

fn rewrite(path: &Path, edit: impl FnOnce(&str) -> Result<String>) -> Result<()> {
    let page = fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
    write(
        path,
        edit(&page).with_context(|| format!("cannot update {path:?}"))?,
    )
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Count {
            load,
            meter,
            profile,
            choice,
        } => choice.measure(|run| run.count(&Counter::new(meter)?, load.as_deref(), profile)),
        Command::Time(choice) => choice.measure(Run::time),
        Command::Check(_) => Ok(()),
        Command::Report {
            results,
            machine,
            json,
            chart,
            manual,
            readme,
        } => {
            let results = Results {
                machine,
                ..read(&results)?
            };
            print!("{}", report::text(&results));
            if let Some(path) = json {
                write(&path, report::json(&results)?)?;
            }
            if let Some(path) = chart {
                write(&path, report::chart(&results))?;
            }
            if let Some(path) = manual {
                rewrite(&path, |page| report::manual(page, &results))?;
            }
            if let Some(path) = readme {
                rewrite(&path, |page| report::readme(page, &results))?;
            }
            Ok(())
        }
    }
}
