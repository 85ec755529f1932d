// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tables that read well both on a terminal and as reStructuredText.

use std::fmt;

pub fn decimal(figure: f64) -> String {
    format!("{figure:.2}").replace("-0.00", "0.00")
}

/// Rounded, with commas between the thousands.
pub fn whole(figure: f64) -> String {
    let mut text = format!("{figure:.0}");
    let first = usize::from(text.starts_with('-')) + 1;
    for at in (first..=text.len().saturating_sub(3)).rev().step_by(3) {
        text.insert(at, ',');
    }
    text
}

pub struct Table {
    title: String,
    /// The first is the heading.
    rows: Vec<Vec<String>>,
    /// The columns before those of targets and verdicts.
    figures: usize,
}

impl Table {
    /// `heading` has a `|` between the columns.
    pub fn new(title: impl Into<String>, heading: &str) -> Self {
        let heading = Vec::from_iter(heading.split('|').map(String::from));
        Self {
            title: title.into(),
            figures: heading.len(),
            rows: vec![heading],
        }
    }

    /// Adds the columns of targets and verdicts, before there is a row.
    pub fn judged(mut self, heading: &str) -> Self {
        self.rows[0].extend(heading.split('|').map(String::from));
        self
    }

    /// Drops the columns of targets and verdicts.
    pub fn figures_only(mut self) -> Self {
        for row in &mut self.rows {
            row.truncate(self.figures);
        }
        self
    }

    /// Adds a row, unless it has no figure.
    pub fn row(&mut self, name: &str, cells: impl IntoIterator<Item = Option<String>>) {
        let cells = Vec::from_iter(cells);
        if cells.iter().any(Option::is_some) {
            let cells = cells.into_iter().map(Option::unwrap_or_default);
            self.rows
                .push([name.into()].into_iter().chain(cells).collect());
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [heading, body @ ..] = &self.rows[..] else {
            return Ok(());
        };
        if body.is_empty() {
            return Ok(());
        }
        let width = |column: usize| self.rows.iter().map(|row| row[column].len()).max();
        let widths = Vec::from_iter((0..heading.len()).filter_map(width));
        let rule = Vec::from_iter(widths.iter().map(|&width| "=".repeat(width)));
        writeln!(out, "\n{}:\n", self.title)?;
        for row in [&rule, heading, &rule]
            .into_iter()
            .chain(body)
            .chain([&rule])
        {
            let mut line = format!("{:1$}", row[0], widths[0]);
            for (cell, width) in row.iter().zip(&widths).skip(1) {
                line += &format!("  {cell:>width$}");
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
