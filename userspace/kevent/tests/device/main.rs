// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tests on the real module. `scripts/suites/crate` runs them in a guest, one at
//! a time, since some fork and some count what the whole process does.

#![allow(
    clippy::unit_arg,
    reason = "`Ok(work())` keeps a short closure on one line"
)]

mod allocator;
mod changes;
mod cost;
mod dispatcher;
mod examples;
mod filters;
mod identity;
mod net;
mod open;
mod paths;
mod provider;
mod removal;
mod serving;
mod sharing;
mod signals;
mod sources;
#[cfg(feature = "tokio")]
mod stream;
mod support;
mod transfers;
mod trees;
mod waiting;
mod workers;
