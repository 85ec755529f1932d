// SPDX-License-Identifier: MIT OR Apache-2.0
//! Files that are written and read.

use super::{keep, open, Feed};
use crate::{
    abi::Record,
    sys::{
        anchor::Sort,
        file::File,
        fops::Pollable,
        lock::class,
        wait::{poll, Pollers},
    },
};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};
use std::cell::Cell;

struct Device {
    pollers: Pollers,
    readable: AtomicBool,
    /// If `poll` consumes: there has been a write since the last.
    unreported: Option<AtomicBool>,
}

impl Pollable for Device {
    fn pollers(&self) -> &Pollers {
        &self.pollers
    }

    fn poll(&self) -> u32 {
        let ready = match &self.unreported {
            Some(unreported) => unreported.swap(false, SeqCst),
            None => self.readable.load(SeqCst),
        };
        u32::from(ready) * poll::READ
    }

    fn release(&self) {}
}

/// A socket, a pipe or the like, which is readable from a write to the next read.
pub(crate) struct Stream {
    device: Arc<Device>,
    file: Arc<File>,
    writes: Cell<u32>,
}

impl Stream {
    pub(crate) fn new(sort: Sort) -> &'static Self {
        let class = match sort {
            Sort::Eventfd => class!(c"eventfd.wait"),
            _ => class!(c"stream.wait"),
        };
        let device = pin_init!(Device {
            pollers <- Pollers::new(class),
            readable: AtomicBool::new(false),
            unreported: (sort == Sort::Consuming).then(AtomicBool::default),
        });
        let device = Arc::pin_init(device, GFP_KERNEL_ACCOUNT).unwrap();
        keep(Self {
            file: open(&device, sort),
            device,
            writes: Cell::new(0),
        })
    }

    pub(crate) fn write(&self) {
        self.writes.set(self.writes.get() + 1);
        self.device.readable.store(true, SeqCst);
        if let Some(unreported) = &self.device.unreported {
            unreported.store(true, SeqCst);
        }
        self.device.pollers.wake(poll::READ, 0, || ());
    }

    pub(crate) fn read(&self) {
        self.device.readable.store(false, SeqCst);
    }
}

impl Feed for Stream {
    fn fire(&self, _record: &Record) {
        self.write();
    }

    fn owed(&self) -> u32 {
        self.device.readable.peek().into()
    }

    fn serve(&self, _event: &Record) {
        self.read();
    }

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }

    fn edges(&self) -> Option<u32> {
        Some(self.writes.get())
    }
}
