// SPDX-License-Identifier: MIT OR Apache-2.0
//! The device of the sample provider, as `samples/kevent_sample.h` defines it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result};

use crate::os;

const DEVICE: &str = "/dev/kevent_sample";

pub const TYPE: u32 = kevent::sys::KEVENT_PROVIDER_FIRST;
pub const CHANNELS: u32 = 8;
pub const EVENTS: u32 = 0xff;

/// The numbers of the ioctls that take a [`Request`].
#[derive(Clone, Copy, Debug)]
pub enum Order {
    Raise = 0x80,
    SetPriority,
    Withdraw,
    Close,
}

/// `struct kevent_sample_request`.
#[repr(C)]
#[derive(Debug, Default)]
pub struct Request {
    pub channel: u32,
    pub bits: u32,
    pub data: u64,
    pub error: u32,
    pub priority: u8,
    pub group: u8,
    pub reserved: [u8; 2],
}

pub struct Sample(File);

impl Sample {
    /// Loads the module if need be. Needs root.
    pub fn open() -> Result<Self> {
        if !Path::new(DEVICE).exists() {
            let module = crate::module_file("kevent_sample")?;
            File::open(&module)
                .and_then(|file| os::load_module(&file))
                .with_context(|| {
                    format!("cannot load {module:?}, which `scripts/module KERNEL samples` builds")
                })?;
        }
        File::open(DEVICE)
            .map(Self)
            .with_context(|| format!("cannot open {DEVICE}"))
    }

    pub fn order(&self, order: Order, request: &Request) -> io::Result<usize> {
        let number = libc::_IOW::<Request>(kevent::sys::KEVENT_IOC_MAGIC, order as u32);
        // SAFETY: each of these ioctls reads one `Request`.
        os::check(unsafe { libc::ioctl(self.0.as_raw_fd(), number, std::ptr::from_ref(request)) })
    }
}
