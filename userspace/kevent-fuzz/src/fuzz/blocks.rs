// SPDX-License-Identifier: MIT OR Apache-2.0
//! The module's instrumented blocks, found in its file: the compiler starts
//! each with a call that leaves a relocation.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use elf::abi::{SHT_RELA, STT_FUNC};
use elf::{ElfBytes, endian::NativeEndian};

use super::coverage::Coverage;

const HOOK: &str = "__sanitizer_cov_trace_pc";
/// From the relocation to the return address, which is what KCOV records.
const OPERAND_SIZE: u64 = 4;

/// Addresses in the running kernel, by function.
pub struct Blocks(BTreeMap<String, Vec<u64>>);

#[derive(Default)]
pub struct Tally {
    pub reached: usize,
    total: usize,
}

impl Tally {
    fn of<'a>(blocks: impl IntoIterator<Item = &'a u64>, coverage: &Coverage) -> Self {
        blocks
            .into_iter()
            .fold(Self::default(), |sum, &block| Self {
                reached: sum.reached + usize::from(coverage.has(block)),
                total: sum.total + 1,
            })
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reached, total } = *self;
        let percent = 100.0 * reached as f64 / total as f64;
        write!(
            f,
            "{reached} of {total} instrumented blocks ({percent:.1}%)"
        )
    }
}

fn load_address(section: &str) -> Result<u64> {
    let path = format!("/sys/module/kevent/sections/{section}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
    Ok(u64::from_str_radix(
        text.trim().trim_start_matches("0x"),
        16,
    )?)
}

impl Blocks {
    pub fn of_loaded(module: &Path) -> Result<Self> {
        let bytes = fs::read(module).with_context(|| format!("cannot read {module:?}"))?;
        let file = ElfBytes::<NativeEndian>::minimal_parse(&bytes)?;
        let (sections, section_names) = file.section_headers_with_strtab()?;
        let (sections, section_names) = sections.zip(section_names).context("no sections")?;
        let (symbols, names) = file.symbol_table()?.context("no symbols")?;
        let functions: BTreeMap<_, _> = (symbols.iter())
            .filter(|symbol| symbol.st_symtype() == STT_FUNC)
            .map(|symbol| {
                (
                    (u32::from(symbol.st_shndx), symbol.st_value),
                    symbol.st_name,
                )
            })
            .collect();

        let mut blocks = BTreeMap::<_, Vec<_>>::new();
        for table in sections.iter().filter(|table| table.sh_type == SHT_RELA) {
            let mut calls = Vec::new();
            for relocation in file.section_data_as_relas(&table)? {
                if names.get(symbols.get(relocation.r_sym as usize)?.st_name as usize)? == HOOK {
                    calls.push(relocation.r_offset);
                }
            }
            if calls.is_empty() {
                continue;
            }
            let code = sections.get(table.sh_info as usize)?;
            let base = load_address(section_names.get(code.sh_name as usize)?)?;
            for offset in calls {
                let (_, &name) = (functions.range(..=(table.sh_info, offset)).next_back())
                    .context("a block outside any function")?;
                let name = format!("{:#}", rustc_demangle::demangle(names.get(name as usize)?));
                blocks
                    .entry(name)
                    .or_default()
                    .push(base + offset + OPERAND_SIZE);
            }
        }
        ensure!(!blocks.is_empty(), "{module:?} was built without KCOV");
        Ok(Self(blocks))
    }

    pub fn tally(&self, coverage: &Coverage) -> Tally {
        Tally::of(self.0.values().flatten(), coverage)
    }

    /// A table of blocks reached, blocks in all and function.
    pub fn by_function(&self, coverage: &Coverage) -> String {
        let line = |(name, blocks): (&String, &Vec<u64>)| {
            let Tally { reached, total } = Tally::of(blocks, coverage);
            format!("{reached:5} {total:5} {name}\n")
        };
        self.0.iter().map(line).collect()
    }
}
