// SPDX-License-Identifier: MIT OR Apache-2.0
//! Shows the results as tables, a chart and JSON.

mod chart;
mod table;

use anyhow::{Context, Result};
use serde::Serialize;

pub use chart::chart;
use table::{Table, decimal, whole};

use crate::api::{Api, PerApi};
use crate::results::{Figures, Results};
use crate::rows::{ROWS, Row, Target};

/// The most kernel memory that a socket watch should take.
const WATCH_BYTES: f64 = 256.0;

fn measured(results: &Results) -> impl Iterator<Item = (&'static Row, &Figures)> {
    ROWS.iter()
        .filter_map(|row| Some((row, results.rows.get(row.key)?)))
}

/// The rows in which kevent's instructions are held against its peers'.
fn contests(results: &Results) -> impl Iterator<Item = (&'static Row, &PerApi<f64>)> {
    measured(results)
        .map(|(row, figures)| (row, &figures.instructions))
        .filter(|(row, counts)| {
            matches!(row.target, Target::Peer(_)) && counts[Api::Kevent].is_some()
        })
}

fn each(figures: &PerApi<f64>, show: fn(f64) -> String) -> [Option<String>; 3] {
    Api::ALL.map(|api| figures[api].map(show))
}

fn verdict(figure: f64, limit: f64) -> &'static str {
    if figure <= limit { "met" } else { "MISSED" }
}

fn instructions(results: &Results) -> Table {
    let mut table = Table::new(
        "Guest instructions per operation",
        "Row|kevent|epoll|io_uring|Bare I/O|Ratio|Target|Result",
    );
    for (row, figures) in measured(results) {
        let counts = &figures.instructions;
        let Some(kevent) = counts[Api::Kevent] else {
            continue;
        };
        let base = match row.target {
            Target::Row(_, key) => results
                .rows
                .get(key)
                .and_then(|base| base.instructions[Api::Kevent]),
            _ => counts.best_peer().map(|(_, peer)| peer),
        };
        let ratio = base.map(|base| kevent / base);
        let (target, result) = match row.target {
            Target::Peer(limit) => (Some(decimal(limit)), ratio.map(|it| verdict(it, limit))),
            Target::Row(limit, key) => (
                Some(format!("{limit:.2} of {key}")),
                ratio.map(|it| verdict(it, limit)),
            ),
            Target::Instructions(limit) => (
                Some(format!("{limit} in all")),
                Some(verdict(kevent, limit)),
            ),
            Target::None => (None, None),
        };
        let rest = [
            figures.bare_instructions.map(whole),
            ratio.map(|ratio| format!("{ratio:.3}")),
            target,
            result.map(String::from),
        ];
        table.row(row.key, each(counts, whole).into_iter().chain(rest));
    }
    table
}

fn syscalls(results: &Results) -> Table {
    let mut table = Table::new("System calls per operation", "Row|kevent|epoll|io_uring");
    for (row, figures) in measured(results) {
        table.row(row.key, each(&figures.syscalls, decimal));
    }
    table
}

fn time(results: &Results) -> Table {
    let mut table = Table::new(
        format!(
            "Wall-clock nanoseconds per operation on {} CPUs, I/O included",
            results.cpus
        ),
        "Row|kevent|epoll|io_uring|Ratio|Quartiles",
    );
    for (row, figures) in measured(results) {
        let ratio = [
            figures.time_ratio.map(|ratio| decimal(ratio.median)),
            figures
                .time_ratio
                .map(|ratio| format!("{:.2} to {:.2}", ratio.lower, ratio.upper)),
        ];
        table.row(
            row.key,
            each(&figures.nanoseconds, whole).into_iter().chain(ratio),
        );
    }
    table
}

fn scale(results: &Results) -> Table {
    let mut table = Table::new("Size and threads", "Measurement|kevent|epoll|io_uring");
    let mut bytes = each(&results.watch_bytes, whole);
    bytes[0] = results.watch_bytes[Api::Kevent].map(|bytes| {
        format!(
            "{} (target {WATCH_BYTES}: {})",
            whole(bytes),
            verdict(bytes, WATCH_BYTES)
        )
    });
    table.row("Bytes per socket watch", bytes);
    let timers = results.timers_fired.map(|timers| whole(timers as f64));
    table.row(
        "Timers armed at once, each fired once",
        [timers, None, None],
    );
    for (pairs, rates) in &results.throughput {
        let title = format!("Events a second, {pairs} posting + {pairs} collecting");
        table.row(&title, each(rates, whole));
    }
    table
}

/// Every table that has figures, in reStructuredText.
pub fn tables(results: &Results) -> String {
    let tables = [instructions, syscalls, time, scale].map(|table| table(results).to_string());
    format!("Measured on Linux {}.\n{}", results.kernel, tables.concat())
}

pub fn json(results: &Results) -> Result<String> {
    #[derive(Serialize)]
    struct Entry {
        key: &'static str,
        kevent: Option<f64>,
        epoll: Option<f64>,
        io_uring: Option<f64>,
    }

    let entries = contests(results).map(|(row, counts)| {
        let [kevent, epoll, io_uring] =
            Api::ALL.map(|api| counts[api].map(|count| (count * 10.0).round() / 10.0));
        Entry {
            key: row.key,
            kevent,
            epoll,
            io_uring,
        }
    });
    Ok(serde_json::to_string_pretty(&Vec::from_iter(entries))? + "\n")
}

/// `page`, with new tables between its two marks.
pub fn manual(page: &str, results: &Results) -> Result<String> {
    const BEGIN: &str = ".. `make bench DOCS=1` writes from here\n";
    const END: &str = ".. to here\n";

    let marked = page
        .split_once(BEGIN)
        .and_then(|(before, rest)| Some((before, rest.split_once(END)?.1)));
    let (before, after) = marked.with_context(|| format!("the page lacks {BEGIN:?} or {END:?}"))?;
    Ok(format!(
        "{before}{BEGIN}\n{}\n{END}{after}",
        tables(results)
    ))
}
