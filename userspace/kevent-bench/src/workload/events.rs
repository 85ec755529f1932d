// SPDX-License-Identifier: MIT OR Apache-2.0
//! A batch of sockets gets a byte each, and each event leads to one read.

use anyhow::{Result, ensure};

use super::{BATCH, Pairs, Workload};
use crate::api::{Trigger, Watcher};
use crate::os::{self, expect_byte, write_byte};

/// The same writes and reads, with nobody watching.
pub fn bare() -> Result<Box<dyn Workload>> {
    let mut pairs = Pairs::new()?;
    let mut stamp = 0u8;
    Ok(Box::new(move || {
        stamp = stamp.wrapping_add(1);
        let (near, far) = pairs.batch();
        far.iter().try_for_each(|&fd| write_byte(fd, stamp))?;
        near.iter().try_for_each(|&fd| expect_byte(fd, stamp))?;
        Ok(BATCH)
    }))
}

/// Idle sockets bring the number of watches up to `watches`.
pub fn watched<W: Watcher>(trigger: Trigger, watches: usize) -> Result<Box<dyn Workload>> {
    let mut pairs = Pairs::new()?;
    let mut watcher = W::new(trigger)?;
    watcher.add(
        &[
            pairs.near_ends(),
            &os::idle_sockets(watches - Pairs::COUNT)?,
        ]
        .concat(),
    )?;
    let mut stamp = 0u8;
    Ok(Box::new(move || {
        stamp = stamp.wrapping_add(1);
        let (_, far) = pairs.batch();
        far.iter().try_for_each(|&fd| write_byte(fd, stamp))?;
        let mut events = 0;
        while events < BATCH {
            events += watcher.wait(BATCH - events, |fd| expect_byte(fd, stamp))?;
        }
        ensure!(events == BATCH, "{events} events for {BATCH} writes");
        Ok(BATCH)
    }))
}
