// SPDX-License-Identifier: MIT OR Apache-2.0
//! Random testing of the kevent module, inside the project's test guest.
//!
//! Every command starts as root, to reach KCOV and the sample provider, and
//! makes the calls under test as an unprivileged user.

mod fuzz;
mod model;
mod os;
mod sample;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;

/// Random testing of the kevent module. Run it as root in the test guest.
#[derive(Parser)]
enum Command {
    /// Run random programs, guided by coverage, until the kernel reports a fault
    Fuzz {
        /// How long to run
        #[arg(long)]
        seconds: u64,
        /// Where the random choices start
        #[arg(long)]
        seed: u64,
        /// A directory for the latest program and the coverage by function
        #[arg(long)]
        results: PathBuf,
    },
    /// Run a saved program again, printing its calls
    Replay {
        /// The `program` file in a run's results
        program: PathBuf,
        /// How many times, since a race may not show at once
        #[arg(long, default_value_t = 1)]
        times: u32,
    },
    /// Compare the module with a model of the delivery rules
    Model {
        /// The seed of the first round; each further round takes the next
        #[arg(long)]
        seed: u64,
        /// How many rounds, each on a new queue
        #[arg(long, default_value_t = 1)]
        rounds: u64,
        /// How events are taken
        #[arg(long)]
        through: model::Through,
    },
}

/// Where the guest keeps a module.
fn module_file(name: &str) -> Result<PathBuf> {
    let directory = std::env::var_os("KEVENT_KO")
        .context("this belongs in the test guest: use `make fuzz` or `make vm`")?;
    Ok(PathBuf::from(directory).join(name).with_extension("ko"))
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Fuzz {
            seconds,
            seed,
            results,
        } => fuzz::campaign(Duration::from_secs(seconds), seed, &results),
        Command::Replay { program, times } => fuzz::replay(&program, times),
        Command::Model {
            seed,
            rounds,
            through,
        } => model::run(seed, rounds, through),
    }
}
