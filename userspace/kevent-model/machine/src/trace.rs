// SPDX-License-Identifier: MIT OR Apache-2.0
//! Saying what went wrong.

use crate::cpu;
use std::{backtrace::Backtrace, cell::Cell, panic, process};

thread_local! {
    static SCHEDULE: Cell<u64> = const { Cell::new(0) };
    static TRACING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn begin(schedule: u64, tracing: bool) {
    SCHEDULE.set(schedule);
    TRACING.set(tracing);
}

/// The module's code cannot be unwound, as it holds locks without guards.
pub(crate) fn exit_on_panic() {
    panic::set_hook(Box::new(|panic| {
        step("panic");
        println!("schedule {}: {panic}", SCHEDULE.get());
        process::exit(1);
    }));
}

#[inline]
pub(crate) fn step(what: &str) {
    if TRACING.get() {
        print_step(what);
    }
}

/// Names the innermost callers in the queue, its sources and the scenario.
#[cold]
fn print_step(what: &str) {
    const DIRECTORIES: [&str; 4] = ["/queue/", "/source/", "/rig/", "/scenarios/"];
    let backtrace = Backtrace::force_capture().to_string();
    let places = backtrace.lines().filter_map(|line| {
        let start = DIRECTORIES.iter().filter_map(|it| line.rfind(it)).max()?;
        Some(line[start + 1..].rsplit_once(':')?.0)
    });
    let mut places: Vec<_> = places.collect();
    places.dedup();
    places.truncate(5);
    println!("thread {} {what:17} {}", cpu::current(), places.join(" < "));
}
