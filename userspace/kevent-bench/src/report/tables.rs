// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tables of results, and the verdict on each target.

use super::ratio::{measured, ratio};
use super::table::{Table, decimal, whole};
use crate::api::{Api, PerApi};
use crate::results::Results;
use crate::rows::Target;

/// A socket watch should take less kernel memory than this.
const WATCH_BYTES: f64 = 256.0;
/// The pairs of threads with which kevent should pass as many events as epoll.
pub const CONTENDED_PAIRS: usize = 2;
/// With less of the CPUs' time than this, threads hardly contend.
const FAIR_SHARE: f64 = 0.85;
/// What ticks and a batch's one call can add to an operation's atomics.
const STRAY_ATOMICS: f64 = 0.05;

pub const ALL: [fn(&Results) -> Table; 7] = [
    instructions,
    atomics,
    added_atomics,
    syscalls,
    time,
    threads,
    size,
];

fn each(figures: &PerApi<f64>, show: fn(f64) -> String) -> [Option<String>; 3] {
    Api::ALL.map(|api| figures[api].map(show))
}

fn verdict(met: bool) -> String {
    if met { "met" } else { "MISSED" }.into()
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// Whether the threads' figures say more about the host than about the queue.
pub fn host_was_busy(results: &Results) -> bool {
    results.cpu_share.is_none_or(|share| share < FAIR_SHARE)
}

fn instructions(results: &Results) -> Table {
    let mut table = Table::new(
        "Guest instructions per operation",
        "Row|kevent|epoll|io_uring|Bare I/O|Ratio|Against",
    )
    .judged("Target|Result");
    for (row, figures) in measured(results) {
        let counts = &figures.instructions;
        let Some(kevent) = counts[Api::Kevent] else {
            continue;
        };
        let ratio = ratio(results, row);
        let (target, met) = match row.target {
            Target::Peer(limit)
            | Target::Epoll(limit)
            | Target::Mio(limit)
            | Target::Inotify(limit)
            | Target::Bare(limit)
            | Target::Row(limit, _) => (Some(decimal(limit)), ratio.map(|it| it.value <= limit)),
            Target::Instructions(limit) => (Some(format!("{limit} in all")), Some(kevent <= limit)),
            Target::None => (None, None),
        };
        let rest = [
            figures.bare_instructions.map(whole),
            ratio.map(|ratio| format!("{:.3}", ratio.value)),
            ratio.map(|ratio| ratio.against.into()),
            target,
            met.map(verdict),
        ];
        table.row(row.key, each(counts, whole).into_iter().chain(rest));
    }
    table
}

fn atomics(results: &Results) -> Table {
    let mut table = Table::new(
        "Atomic instructions per operation",
        "Row|kevent|epoll|io_uring|Bare I/O",
    )
    .judged("At most epoll's");
    for (row, figures) in measured(results) {
        let counts = &figures.atomics;
        let judged = counts[Api::Kevent]
            .zip(counts[Api::Epoll])
            .filter(|_| row.counts_event());
        let rest = [
            figures.bare_atomics.map(decimal),
            judged.map(|(kevent, epoll)| verdict(kevent <= epoll + STRAY_ATOMICS)),
        ];
        table.row(row.key, each(counts, decimal).into_iter().chain(rest));
    }
    table
}

fn added_atomics(results: &Results) -> Table {
    let mut table = Table::new(
        "Atomic instructions that a server adds to its own bare I/O",
        "Row|kevent|mio|Ratio",
    )
    .judged("Target|Result");
    for (row, figures) in measured(results) {
        let added = |api| Some(figures.atomics[api]? - figures.bare_atomics?);
        if let (Some(limit), Some(kevent), Some(mio)) =
            (row.added_atomics(), added(Api::Kevent), added(Api::Epoll))
        {
            let [ours, theirs, ratio, target] = [kevent, mio, kevent / mio, limit].map(decimal);
            let result = verdict(kevent <= limit * mio);
            table.row(row.key, [ours, theirs, ratio, target, result].map(Some));
        }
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
        "Row|kevent|epoll|io_uring|Ratio|Quartiles|CPUs ran",
    );
    for (row, figures) in measured(results) {
        let rest = [
            figures.time_ratio.map(|ratio| decimal(ratio.median)),
            figures
                .time_ratio
                .map(|ratio| format!("{:.2} to {:.2}", ratio.lower, ratio.upper)),
            figures.cpu_share.map(percent),
        ];
        table.row(
            row.key,
            each(&figures.nanoseconds, whole).into_iter().chain(rest),
        );
    }
    table
}

fn threads(results: &Results) -> Table {
    let mut table = Table::new(
        format!(
            "Events a second on {} CPUs that ran {} of the time (more is better)",
            results.cpus,
            percent(results.cpu_share.unwrap_or(0.0))
        ),
        "Threads|kevent|epoll|Ratio",
    )
    .judged("Target|Result");
    for (&pairs, rates) in &results.throughput {
        let ratio = results.throughput_ratio(pairs);
        let judged = ratio.filter(|_| pairs == CONTENDED_PAIRS);
        let cells = [
            rates[Api::Kevent].map(whole),
            rates[Api::Epoll].map(whole),
            ratio.map(|ratio| format!("{ratio:.3}")),
            judged.map(|_| "at least 1.00".into()),
            judged.map(|ratio| {
                if host_was_busy(results) {
                    "host busy".into()
                } else {
                    verdict(ratio >= 1.0)
                }
            }),
        ];
        table.row(&format!("{pairs} posting + {pairs} collecting"), cells);
    }
    table
}

fn size(results: &Results) -> Table {
    let mut table = Table::new("Size", "Measurement|kevent|epoll|io_uring").judged("Target|Result");
    let judged = results.watch_bytes[Api::Kevent];
    let rest = [
        judged.map(|_| format!("under {WATCH_BYTES}")),
        judged.map(|bytes| verdict(bytes.round() < WATCH_BYTES)),
    ];
    let bytes = each(&results.watch_bytes, whole);
    table.row("Bytes per socket watch", bytes.into_iter().chain(rest));
    if let Some(judged) = results.directory_bytes[Api::Kevent] {
        let rest = [
            Some("under 512".into()),
            Some(verdict(judged.round() < 512.0)),
        ];
        let bytes = each(&results.directory_bytes, whole);
        table.row(
            "Bytes per idle directory, beside inotify",
            bytes.into_iter().chain(rest),
        );
    }
    let [kevent, mio, _] = Api::ALL.map(|api| results.client_bytes[api]);
    let judged = kevent.zip(mio);
    let rest = [
        judged.map(|_| "under mio's".into()),
        judged.map(|(kevent, mio)| verdict(kevent < mio)),
    ];
    let bytes = each(&results.client_bytes, whole);
    table.row(
        "Bytes per idle HTTP client, beside mio",
        bytes.into_iter().chain(rest),
    );
    let timers = results.timers_fired.map(|timers| whole(timers as f64));
    table.row(
        "Timers armed at once, each fired once",
        [timers, None, None, None, None],
    );
    table
}
