// SPDX-License-Identifier: MIT OR Apache-2.0
//! Finding out that nothing has happened.

use std::hint::black_box;

use anyhow::{Result, ensure};
use io_uring::IoUring;

use super::{Workload, one_by_one};
use crate::api::{EagerQueue, Epoll, Trigger, Watcher};

/// Each check starts afresh from `queue`, as it would in an event loop.
fn checks<Q: 'static>(
    mut queue: Q,
    is_empty: impl Fn(&mut Q) -> Result<bool> + 'static,
) -> Result<Box<dyn Workload>> {
    Ok(one_by_one(move || {
        ensure!(is_empty(black_box(&mut queue))?, "an event from nowhere");
        Ok(())
    }))
}

pub fn kevent() -> Result<Box<dyn Workload>> {
    checks(EagerQueue::new(Trigger::Edge)?, |queue| {
        Ok(queue.ring.pop().is_none() && !queue.ring.has_more())
    })
}

pub fn epoll() -> Result<Box<dyn Workload>> {
    checks(Epoll::new(Trigger::Edge)?, |epoll| {
        Ok(epoll.collect(0, |_| Ok(()))? == 0)
    })
}

pub fn io_uring() -> Result<Box<dyn Workload>> {
    checks(IoUring::new(8)?, |ring| Ok(ring.completion().is_empty()))
}
