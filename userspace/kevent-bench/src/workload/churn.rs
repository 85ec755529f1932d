// SPDX-License-Identifier: MIT OR Apache-2.0
//! A batch of sockets is watched, and then no longer.

use anyhow::Result;

use super::{BATCH, Pairs, Workload};
use crate::api::{Trigger, Watcher};
use crate::os;

/// `standing` other watches stay throughout.
pub fn beside<W: Watcher>(standing: usize) -> Result<Box<dyn Workload>> {
    let mut pairs = Pairs::new()?;
    let mut watcher = W::new(Trigger::Edge)?;
    watcher.add(&os::idle_sockets(standing)?)?;
    Ok(Box::new(move || {
        let (near, _) = pairs.batch();
        watcher.add(near)?;
        watcher.remove(near)?;
        Ok(BATCH)
    }))
}
