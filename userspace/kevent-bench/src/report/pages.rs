// SPDX-License-Identifier: MIT OR Apache-2.0
//! Puts the results into the manual and the README, between marks.

use anyhow::{Context, Result};

use super::ratio::{contests, measured, ratio};
use super::table::{Table, whole};
use super::tables;
use super::tables::{CONTENDED_PAIRS, host_was_busy};
use crate::api::Api;
use crate::results::Results;
use crate::rows::Target;

fn replace(page: &str, [begin, end]: [&str; 2], text: &str) -> Result<String> {
    let marked = page
        .split_once(begin)
        .and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)));
    let (before, after) = marked.with_context(|| format!("the page lacks {begin:?} or {end:?}"))?;
    Ok(format!("{before}{begin}\n{text}\n{end}{after}"))
}

/// `page`, with every table's figures. Targets and verdicts are for the terminal.
pub fn manual(page: &str, results: &Results) -> Result<String> {
    let marks = [".. `make bench DOCS=1` writes from here\n", ".. to here\n"];
    replace(page, marks, &tables(results, Table::figures_only))
}

/// A list of what the README's table has no columns for.
fn headlines(results: &Results) -> String {
    let growth = measured(results)
        .filter(|(row, _)| matches!(row.target, Target::Row(..)) && row.key.ends_with("_100k"))
        .filter_map(|(row, _)| Some(ratio(results, row)?.value))
        .reduce(f64::max)
        .map(|most| {
            format!("Among 100,000 watches, an event or a change takes at most {most:.2} times its instructions among few.")
        });
    let [kevent, epoll, _] = Api::ALL.map(|api| results.watch_bytes[api].map(whole));
    let size = kevent.zip(epoll).map(|(kevent, epoll)| {
        format!("A socket watch takes {kevent} bytes of kernel memory, and {epoll} on epoll.")
    });
    let threads = results
        .throughput_ratio(CONTENDED_PAIRS)
        .filter(|_| !host_was_busy(results))
        .map(|ratio| {
            format!("{CONTENDED_PAIRS} posting and {CONTENDED_PAIRS} collecting threads pass {ratio:.2} times epoll's events a second.")
        });
    let lines = [growth, size, threads].into_iter().flatten();
    lines.fold(String::new(), |list, line| list + "- " + &line + "\n")
}

/// The safe crate beside mio.
fn beside_mio(results: &Results) -> String {
    let rows = contests(results).filter(|(row, _)| matches!(row.target, Target::Mio(_)));
    let counts = rows.map(|(row, figures)| {
        let title = row.title.trim_start_matches("safe crate: ");
        (format!("{title}, instructions"), &figures.instructions)
    });
    let memory = "http_server, bytes for each of 10,000 idle clients".to_owned();
    let mut table = String::from("| In safe Rust | kevent | mio | Ratio |\n|---|---|---|---|\n");
    for (title, figures) in counts.chain([(memory, &results.client_bytes)]) {
        if let Some((kevent, mio)) = figures[Api::Kevent].zip(figures[Api::Epoll]) {
            let (ours, theirs, ratio) = (whole(kevent), whole(mio), kevent / mio);
            table += &format!("| {title} | {ours} | {theirs} | {ratio:.2} |\n");
        }
    }
    table
}

/// `page`, with the safe crate's figures, and then the other ratios from best to worst.
pub fn readme(page: &str, results: &Results) -> Result<String> {
    let others = contests(results).filter(|(row, _)| !matches!(row.target, Target::Mio(_)));
    let rated = others.filter_map(|(row, figures)| Some((ratio(results, row)?, row, figures)));
    let mut rated = Vec::from_iter(rated);
    rated.sort_by(|a, b| a.0.value.total_cmp(&b.0.value));
    let mut table = String::from(
        "| Operation | Ratio of instructions | Against | Atomics, kevent / epoll |\n|---|---|---|---|\n",
    );
    for (ratio, row, figures) in rated {
        let [kevent, epoll] = [Api::Kevent, Api::Epoll]
            .map(|api| figures.atomics[api].map_or("?".into(), |count| format!("{count:.1}")));
        table += &format!(
            "| {} | {:.2} | {} | {kevent} / {epoll} |\n",
            row.title, ratio.value, ratio.against
        );
    }
    let marks = [
        "<!-- `make bench DOCS=1` writes from here -->\n",
        "<!-- to here -->\n",
    ];
    let (first, last) = (beside_mio(results), headlines(results));
    replace(page, marks, &format!("{first}\n{table}\n{last}"))
}
