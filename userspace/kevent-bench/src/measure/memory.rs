// SPDX-License-Identifier: MIT OR Apache-2.0
//! Kernel memory for each watch, as the fall in the machine's free pages.

use std::fs;

use anyhow::Result;

use super::count::Counter;
use crate::api::{Trigger, Watcher};
use crate::os;
use crate::workload::files;

const WATCHES: usize = 100_000;

/// The free pages of every zone, and those that each CPU has set aside.
fn free_bytes() -> Result<f64> {
    let mut pages = 0.0;
    for line in fs::read_to_string("/proc/zoneinfo")?.lines() {
        let line = line.trim_start();
        if let Some(count) = line
            .strip_prefix("pages free")
            .or(line.strip_prefix("count:"))
        {
            pages += count.trim().parse::<f64>()?;
        }
    }
    // SAFETY: the call takes no pointer.
    Ok(pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as f64)
}

pub fn of<W: Watcher>(counter: &Counter) -> Result<f64> {
    let sockets = os::idle_sockets(WATCHES)?;
    let mut watcher = W::new(Trigger::Edge)?;
    // Watches that an earlier measurement is still freeing would hide ours.
    (0..8).for_each(|_| counter.settle());
    let before = free_bytes()?;
    watcher.add(&sockets)?;
    counter.settle();
    Ok((before - free_bytes()?) / WATCHES as f64)
}

pub fn of_directories<const KEVENT: bool>(counter: &Counter) -> Result<f64> {
    let paths = files::directories(files::MANY)?;
    (0..8).for_each(|_| counter.settle());
    let before = free_bytes()?;
    let _watcher = files::watch::<KEVENT>(&paths)?;
    counter.settle();
    Ok((before - free_bytes()?) / paths.len() as f64)
}
