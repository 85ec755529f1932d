// SPDX-License-Identifier: MIT OR Apache-2.0
//! Runs the kernel module's own queue through the interleavings of one scenario.
//!
//! `abi`, `queue`, `ring`, `source` and `sys` mirror the module, and are its files wherever they
//! can be. [`rig`] plays userspace and makes the checks. `Documentation/testing.rst` has the rest.

/// Declares modules that are the kernel module's files, which its own build formats and lints.
macro_rules! real {
    ($($path:literal $visibility:vis mod $name:ident;)*) => {$(
        #[allow(unused, unexpected_cfgs, dropping_references, clippy::all)]
        #[allow(clippy::undocumented_unsafe_blocks)]
        #[path = $path]
        $visibility mod $name;
    )*};
}

real! {
    "../../../kevent/abi.rs" mod abi;
    "../../../kevent/queue/mod.rs" mod queue;
    "ring/mod.rs" mod ring;
}

mod rig;
mod scenarios;
mod source;
mod sys;

use std::{env, process::ExitCode};

const USAGE: &str = "usage: kevent-model [SCENARIO [EFFORT [SCHEDULE]]]
Lists the scenarios, or explores one with EFFORT times the usual work and traces one schedule.";

/// The accesses that one scenario may make in all its schedules, at an effort of 1.
const STEPS: i64 = 12_000_000;

fn explore(name: &str, numbers: &[String]) -> Option<()> {
    let (_, scenario) = scenarios::all().into_iter().find(|it| it.0 == name)?;
    let numbers: Result<Vec<u32>, _> = numbers.iter().map(|number| number.parse()).collect();
    let (effort, traced) = match numbers.ok()?[..] {
        [] => (1, None),
        [effort] => (effort, None),
        [effort, traced] => (effort, Some(traced.into())),
        _ => return None,
    };
    let steps = STEPS * i64::from(effort);
    let coverage = machine::search::explore(steps, traced, move || rig::run(&scenario));
    let (all, random) = (coverage.exhaustive, coverage.random);
    match coverage.bound {
        _ if coverage.complete => println!("all {all} schedules"),
        Some(bound @ 1..) => {
            println!("all {all} schedules to bound {bound}, and {random} at random")
        }
        _ => panic!("the scenario is too large to explore"),
    }
    Some(())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let Some((name, numbers)) = arguments.split_first() else {
        scenarios::all().iter().for_each(|it| println!("{}", it.0));
        return ExitCode::SUCCESS;
    };
    explore(name, numbers).map_or_else(
        || {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}
