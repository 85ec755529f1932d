// SPDX-License-Identifier: MIT OR Apache-2.0
//! The cost of an operation, function by function.

use super::ratio::measured;
use crate::api::Api;
use crate::results::{Counts, Profile, Results};

/// A function with less than both of these gets no line of its own.
const LEAST: Counts = Counts {
    instructions: 1.0,
    atomics: 0.05,
};

fn line(counts: Counts, name: &str) -> String {
    format!(
        "{:12.1} {:8.2}  {name}\n",
        counts.instructions, counts.atomics
    )
}

fn functions(profile: &Profile) -> String {
    let (mut large, small) = profile.iter().partition::<Vec<_>, _>(|(_, counts)| {
        counts.instructions.abs() >= LEAST.instructions || counts.atomics.abs() >= LEAST.atomics
    });
    large.sort_by(|a, b| b.1.instructions.total_cmp(&a.1.instructions));
    let mut text = String::from("instructions  atomics  function\n");
    text += &line(profile.values().copied().sum(), "(all)");
    text.extend(large.iter().map(|&(name, &counts)| line(counts, name)));
    let rest = small.iter().map(|&(_, &counts)| counts).sum();
    text + &line(rest, &format!("({} others)", small.len()))
}

pub fn profiles(results: &Results) -> String {
    let mut text = String::new();
    for (row, figures) in measured(results) {
        let above = row.bare.is_some() && !row.counts_bystander();
        let note = if above { ", above the bare I/O" } else { "" };
        for api in Api::ALL {
            if let Some(profile) = &figures.profiles[api] {
                text += &format!("{} on {}{note}:\n\n", row.key, api.name());
                text += &(functions(profile) + "\n");
            }
        }
    }
    text
}
