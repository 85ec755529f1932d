// SPDX-License-Identifier: MIT OR Apache-2.0
//! One Linux event queue for sockets, timers, files, signals and messages.

pub mod raw;
pub mod sys;
