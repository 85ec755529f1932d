// SPDX-License-Identifier: MIT OR Apache-2.0
//! An empty queue is opened and closed.

use anyhow::{Context, Result};
use kevent::raw;

use super::{Workload, one_by_one};
use crate::api::{Epoll, Trigger, Watcher};

pub fn kevent() -> Result<Box<dyn Workload>> {
    Ok(one_by_one(|| {
        let queue = raw::open(libc::O_CLOEXEC);
        queue.map(drop).context("cannot open /dev/kevent")
    }))
}

pub fn epoll() -> Result<Box<dyn Workload>> {
    Ok(one_by_one(|| Epoll::new(Trigger::Edge).map(drop)))
}
