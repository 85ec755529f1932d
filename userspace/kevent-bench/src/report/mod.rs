// SPDX-License-Identifier: MIT OR Apache-2.0
//! Shows the results as tables, a chart and JSON.

mod chart;
mod pages;
mod profile;
mod ratio;
mod table;
mod tables;

use anyhow::Result;
use serde::Serialize;

pub use chart::chart;
pub use pages::{manual, readme};

use crate::api::{Api, PerApi};
use crate::results::Results;
use table::Table;

/// Every table that has figures, as `show` leaves it, in reStructuredText.
fn tables(results: &Results, show: fn(Table) -> Table) -> String {
    let tables = tables::ALL.map(|table| show(table(results)).to_string());
    let machine = results.machine.as_ref();
    let machine = machine.map_or(String::new(), |machine| format!(", {machine}"));
    format!(
        "Measured on Linux {}{machine}.\n{}",
        results.kernel,
        tables.concat()
    )
}

/// All that was measured, for a terminal.
pub fn text(results: &Results) -> String {
    profile::profiles(results) + &tables(results, |table| table)
}

pub fn json(results: &Results) -> Result<String> {
    #[derive(Serialize)]
    struct Entry {
        key: &'static str,
        kevent: Option<f64>,
        epoll: Option<f64>,
        io_uring: Option<f64>,
        kevent_atomics: Option<f64>,
        epoll_atomics: Option<f64>,
        io_uring_atomics: Option<f64>,
    }

    let rounded = |counts: &PerApi<f64>, scale: f64| {
        Api::ALL.map(|api| counts[api].map(|count| (count * scale).round() / scale))
    };
    let entries = ratio::contests(results).map(|(row, figures)| {
        let [kevent, epoll, io_uring] = rounded(&figures.instructions, 10.0);
        let [kevent_atomics, epoll_atomics, io_uring_atomics] = rounded(&figures.atomics, 100.0);
        Entry {
            key: row.key,
            kevent,
            epoll,
            io_uring,
            kevent_atomics,
            epoll_atomics,
            io_uring_atomics,
        }
    });
    Ok(serde_json::to_string_pretty(&Vec::from_iter(entries))? + "\n")
}
