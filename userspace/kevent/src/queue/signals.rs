// SPDX-License-Identifier: MIT OR Apache-2.0
//! The second half of a watch of a signal.
//!
//! The kernel's SIGNAL watch reports the signal where it is blocked. Its *twin*, a
//! POLL watch with the same key and options, reports the pipe of a [`Catch`].

use std::collections::HashMap;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;
use std::{io, slice};

use super::{explain, lock};
use crate::signal::Catch;
use crate::sys::*;
use crate::watch::TWIN_OF_SIGNAL;
use crate::{Signal, raw};

/// By the key of their watch.
#[derive(Debug, Default)]
pub(crate) struct Signals(Mutex<HashMap<u64, Catch>>);

impl Signals {
    /// Adds the twin of the watch that `change` has added.
    pub fn add(&self, queue: BorrowedFd<'_>, change: &ukevent) -> io::Result<()> {
        let Some(catch) = Catch::new(change.id.raw[0] as _)? else {
            return Ok(());
        };
        // Another thread may meet the twin's first event before the call returns.
        let mut catches = lock(&self.0);
        apply(queue, twin(change, &catch))?;
        catches.insert(change.user, catch);
        Ok(())
    }

    /// Does to the twin what `change` has done to its watch.
    pub fn follow(&self, queue: BorrowedFd<'_>, change: &ukevent) {
        let mut catches = lock(&self.0);
        if let Some(catch) = catches.get(&change.user) {
            // The same change has just succeeded, so this fails only if the twin has gone.
            let _ = apply(queue, twin(change, catch));
        }
        if u32::from(change.op) == KEVENT_CTL_REMOVE {
            catches.remove(&change.user);
        }
    }

    /// The signal that a twin's event stands for, unless another waiter was quicker.
    pub fn take(&self, key: u64) -> Option<Signal> {
        lock(&self.0).get(&key)?.take()
    }

    /// Takes the twins out of a duplicate, which has none of their watches.
    pub fn remove_from(&self, duplicate: BorrowedFd<'_>) {
        for (&user, catch) in &*lock(&self.0) {
            let change = ukevent {
                user,
                op: KEVENT_CTL_REMOVE as u8,
                ..Default::default()
            };
            let _ = apply(duplicate, twin(&change, catch));
        }
    }
}

fn twin(change: &ukevent, catch: &Catch) -> ukevent {
    // It must be level-triggered, and outlast an event that finds the pipe empty.
    let mut req_flags = change.req_flags & (KEVENT_REQ_DISPATCH | KEVENT_REQ_DISABLED);
    if change.req_flags & KEVENT_REQ_ONESHOT != 0 {
        req_flags |= KEVENT_REQ_DISPATCH;
    }
    ukevent {
        id: kevent_id::new(catch.pipe as u32),
        type_: KEVENT_POLL,
        event: libc::EPOLLIN as u32,
        req_flags,
        ext: [change.id.raw_u64(), TWIN_OF_SIGNAL],
        ..*change
    }
}

fn apply(queue: BorrowedFd<'_>, mut change: ukevent) -> io::Result<()> {
    // SAFETY: a POLL record lends nothing.
    match unsafe { raw::ctl(queue, change.op.into(), slice::from_mut(&mut change)) }? {
        0 => Ok(()),
        _ => Err(explain::refusal(&change)),
    }
}
