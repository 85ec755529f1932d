// SPDX-License-Identifier: MIT OR Apache-2.0
//! Opening the device.

use anyhow::Result;
use kevent::Queue;

/// A queue for raw records. The crate checks the ABI, and its errors say what to do.
pub fn open() -> Result<Queue> {
    Ok(Queue::builder().max_watches(1).open()?)
}
