// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tests on the real module. `scripts/suites/crate` runs them in a guest, one at
//! a time, since some fork and some count what the whole process does.

mod allocator;
mod changes;
mod cost;
mod dispatcher;
mod examples;
mod open;
mod paths;
mod provider;
mod removal;
mod sharing;
mod sources;
#[cfg(feature = "tokio")]
mod stream;
mod support;
mod transfers;
mod waiting;
