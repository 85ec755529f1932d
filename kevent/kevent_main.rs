// SPDX-License-Identifier: GPL-2.0

//! `/dev/kevent`: one event queue for sockets, timers, files, signals and messages.
//!
//! An event travels one way. A [`source`] raises its watch, the [`queue`] lines the watch up and
//! wakes a thread, and that thread's call copies the event to its buffer or the [`ring`].
//! `Documentation/design.rst` has the whole picture.

mod abi;
mod calls;
mod device;
mod queue;
mod ring;
mod source;
mod sys;

use kernel::prelude::*;

module! {
    type: Kevent,
    name: "kevent",
    description: "One event queue for sockets, timers, files, signals and messages",
    license: "GPL",
}

/// The fields are dropped in this order.
struct Kevent {
    _device: sys::device::Registration<queue::Queue>,
    _services: sys::Services,
}

impl kernel::Module for Kevent {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        // SAFETY: This runs once, before there is a device to open. Every user of a mark or an
        // anchor belongs to a queue, and every queue keeps the module loaded.
        let services = unsafe { sys::Services::new() }?;
        Ok(Self {
            _device: sys::device::Registration::new(c"kevent", 0o600)?,
            _services: services,
        })
    }
}
