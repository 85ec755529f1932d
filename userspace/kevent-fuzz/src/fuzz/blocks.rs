// SPDX-License-Identifier: MIT OR Apache-2.0
//! The module's instrumented blocks, found in its file: the compiler starts
//! each with a call that leaves a relocation.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use elf::abi::{R_X86_64_PLT32, SHT_RELA, STT_FUNC};
use elf::{ElfBytes, endian::NativeEndian};

use super::coverage::Coverage;

const HOOK: &str = "__sanitizer_cov_trace_pc";
/// A block whose next call is one of these reports a bad access, or panics.
const FATAL: [&str; 2] = ["__asan_report_", "__asan_handle_no_return"];
/// From the relocation to the return address, which is what KCOV records.
const OPERAND_SIZE: u64 = 4;

struct Block {
    /// In the running kernel.
    address: u64,
    /// No run without a fault can reach it.
    fatal: bool,
}

/// By function.
pub struct Blocks(BTreeMap<String, Vec<Block>>);

#[derive(Default)]
pub struct Tally {
    pub reached: usize,
    total: usize,
    fatal: usize,
}

impl Tally {
    fn of<'a>(blocks: impl IntoIterator<Item = &'a Block>, coverage: &Coverage) -> Self {
        let mut tally = Self::default();
        for block in blocks {
            let reached = coverage.has(block.address);
            tally.total += 1;
            tally.reached += usize::from(reached);
            tally.fatal += usize::from(block.fatal && !reached);
        }
        tally
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            reached,
            total,
            fatal,
        } = *self;
        let percent = |of| 100.0 * reached as f64 / of as f64;
        write!(
            f,
            "{reached} of {total} instrumented blocks ({:.1}%), ",
            percent(total)
        )?;
        write!(
            f,
            "or {:.1}% without the {fatal} that only report to KASAN or panic",
            percent(total - fatal)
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
            let mut calls = BTreeMap::new();
            for call in file
                .section_data_as_relas(&table)?
                .filter(|it| it.r_type == R_X86_64_PLT32)
            {
                let callee = symbols.get(call.r_sym as usize)?;
                calls.insert(call.r_offset, names.get(callee.st_name as usize)?);
            }
            if !calls.values().any(|&callee| callee == HOOK) {
                continue;
            }
            let code = sections.get(table.sh_info as usize)?;
            let base = load_address(section_names.get(code.sh_name as usize)?)?;
            for (&offset, _) in calls.iter().filter(|&(_, &callee)| callee == HOOK) {
                let (_, &name) = (functions.range(..=(table.sh_info, offset)).next_back())
                    .context("a block outside any function")?;
                let name = format!("{:#}", rustc_demangle::demangle(names.get(name as usize)?));
                let next = calls
                    .range(offset + 1..)
                    .next()
                    .map_or("", |(_, callee)| callee);
                blocks.entry(name).or_default().push(Block {
                    address: base + offset + OPERAND_SIZE,
                    fatal: FATAL.iter().any(|prefix| next.starts_with(prefix)),
                });
            }
        }
        ensure!(!blocks.is_empty(), "{module:?} was built without KCOV");
        Ok(Self(blocks))
    }

    pub fn tally(&self, coverage: &Coverage) -> Tally {
        Tally::of(self.0.values().flatten(), coverage)
    }

    /// A table of blocks reached, blocks that are not fatal, and function.
    pub fn by_function(&self, coverage: &Coverage) -> String {
        let line = |(name, blocks): (&String, &Vec<Block>)| {
            let tally = Tally::of(blocks, coverage);
            format!(
                "{:5} {:5} {name}\n",
                tally.reached,
                tally.total - tally.fatal
            )
        };
        self.0.iter().map(line).collect()
    }
}
