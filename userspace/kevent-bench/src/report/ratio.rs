// SPDX-License-Identifier: MIT OR Apache-2.0
//! Holds kevent's instructions against those that a row's target names.

use crate::api::Api;
use crate::results::{Figures, Results};
use crate::rows::{ROWS, Row, Target};

#[derive(Clone, Copy)]
pub struct Ratio {
    /// Rounded to the three decimals that are shown and judged.
    pub value: f64,
    pub against: &'static str,
}

pub fn measured(results: &Results) -> impl Iterator<Item = (&'static Row, &Figures)> {
    ROWS.iter()
        .filter_map(|row| Some((row, results.rows.get(row.key)?)))
}

/// The rows whose target is set by something other than kevent.
pub fn contests(results: &Results) -> impl Iterator<Item = (&'static Row, &Figures)> {
    measured(results).filter(|(row, figures)| {
        matches!(
            row.target,
            Target::Peer(_)
                | Target::Epoll(_)
                | Target::Mio(_)
                | Target::Inotify(_)
                | Target::Bare(_)
        ) && figures.instructions[Api::Kevent].is_some()
    })
}

pub fn ratio(results: &Results, row: &Row) -> Option<Ratio> {
    let figures = results.rows.get(row.key)?;
    let counts = &figures.instructions;
    let (against, base) = match row.target {
        Target::Epoll(_) => (Api::Epoll.name(), counts[Api::Epoll]?),
        Target::Mio(_) => ("mio", counts[Api::Epoll]?),
        Target::Inotify(_) => ("inotify", counts[Api::Epoll]?),
        Target::Bare(_) => ("bare I/O", figures.bare_instructions?),
        Target::Row(_, key) => (key, results.rows.get(key)?.instructions[Api::Kevent]?),
        Target::Peer(_) | Target::Instructions(_) | Target::None => {
            counts.best_peer().map(|(api, count)| (api.name(), count))?
        }
    };
    let value = (counts[Api::Kevent]? / base * 1000.0).round() / 1000.0;
    Some(Ratio { value, against })
}
