// SPDX-License-Identifier: MIT OR Apache-2.0
//! Opening the device.

use std::os::fd::OwnedFd;

use anyhow::{Result, anyhow};

pub fn open() -> Result<OwnedFd> {
    kevent::raw::open(libc::O_CLOEXEC).map_err(|error| {
        let advice = match error.raw_os_error() {
            Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {
                "; load the module with `modprobe kevent`"
            }
            Some(libc::EACCES | libc::EPERM) => "; install the udev rule and join the group kevent",
            _ => "",
        };
        anyhow!("cannot open /dev/kevent: {error}{advice}")
    })
}
