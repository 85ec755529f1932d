// SPDX-License-Identifier: MIT OR Apache-2.0
//! Names the kernel's addresses.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::meter::Reading;
use crate::results::Profile;

const KERNEL_SPACE: u64 = 1 << 63;

/// The start of each function, in order, and its name and module.
pub struct Symbols(Vec<(u64, String)>);

impl Symbols {
    pub fn read() -> Result<Self> {
        let text = fs::read_to_string("/proc/kallsyms").context("cannot read /proc/kallsyms")?;
        let function = |line: &str| {
            let (address, rest) = line.split_once(' ')?;
            let name = rest.strip_prefix(['t', 'T', 'w', 'W'])?.trim_start();
            Some((u64::from_str_radix(address, 16).ok()?, name.to_owned()))
        };
        let mut functions = Vec::from_iter(text.lines().filter_map(function));
        functions.sort_by_key(|&(address, _)| address);
        ensure!(
            functions.last().is_some_and(|&(last, _)| last != 0),
            "/proc/kallsyms hides its addresses; profiling needs root"
        );
        Ok(Self(functions))
    }

    fn at(&self, address: u64) -> &str {
        if address < KERNEL_SPACE {
            return "(user mode)";
        }
        let after = self.0.partition_point(|&(start, _)| start <= address);
        self.0[..after].last().map_or("(unknown)", |(_, name)| name)
    }

    pub fn by_function(&self, reading: &Reading) -> Profile {
        let mut profile = Profile::new();
        for &(address, counts) in reading {
            *profile.entry(readable(self.at(address))).or_default() += counts;
        }
        profile
    }
}

/// Demangles a Rust function, and keeps the `[module]` after it.
fn readable(symbol: &str) -> String {
    let words = symbol.split_whitespace();
    let words = words.map(|word| format!("{:#}", rustc_demangle::demangle(word)));
    Vec::from_iter(words).join(" ")
}
