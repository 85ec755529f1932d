// SPDX-License-Identifier: MIT OR Apache-2.0
//! The guest's side of kevent-meter, the QEMU plugin that counts by address.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use crate::results::Counts;

/// What was executed, by the address of each block of code.
pub type Reading = Vec<(u64, Counts)>;

pub fn total(reading: &Reading) -> Counts {
    reading.iter().map(|&(_, counts)| counts).sum()
}

pub struct Meter {
    /// The file that the plugin writes, as the guest sees it.
    path: PathBuf,
}

impl Meter {
    /// Fails unless the plugin counts a known loop correctly.
    pub fn open(path: PathBuf) -> Result<Self> {
        const TURNS: usize = 200_000;

        let meter = Self { path };
        let found = total(&meter.per_operation(|| Ok(cpu::known_loop(TURNS)))?);
        let near = |found: f64, known: f64| (found / known - 1.0).abs() < 0.02;
        ensure!(
            near(found.instructions, cpu::KNOWN.instructions)
                && near(found.atomics, cpu::KNOWN.atomics),
            "the meter finds {found:?} in a loop of {:?}",
            cpu::KNOWN
        );
        Ok(meter)
    }

    /// Meters `work`, which returns how many operations it did.
    pub fn per_operation(&self, work: impl FnOnce() -> Result<usize>) -> Result<Reading> {
        cpu::mark();
        let operations = work()? as f64;
        cpu::mark();
        let path = &self.path;
        let text = fs::read_to_string(path)
            .with_context(|| format!("no reading in {path:?}; is the plugin loaded?"))?;
        let block = |line: &str| {
            let mut numbers = line.split(' ').map(|word| word.parse::<u64>().ok());
            let address = numbers.next()??;
            let counts = Counts {
                instructions: numbers.next()?? as f64 / operations,
                atomics: numbers.next()?? as f64 / operations,
            };
            Some((address, counts))
        };
        let blocks = text.lines().map(block).collect::<Option<_>>();
        blocks.with_context(|| format!("{path:?} holds no reading"))
    }
}

mod cpu {
    use super::Counts;

    /// One turn of [`known_loop`].
    pub const KNOWN: Counts = Counts {
        instructions: 10.0,
        atomics: 5.0,
    };

    /// Has the plugin write its counts and start again.
    pub fn mark() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: this is `movabs r11, "ke-meter"`, which changes only that register.
        unsafe {
            std::arch::asm!(".byte 0x49, 0xbb", ".ascii \"ke-meter\"", out("r11") _);
        }
    }

    /// Runs each form of atomic, and instructions that only resemble one.
    pub fn known_loop(turns: usize) -> usize {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the loop changes its own word and registers, and the flags.
        unsafe {
            std::arch::asm!(
                "2: lock inc qword ptr [{word}]",
                "lock inc word ptr [{word}]",
                "xchg [{word}], rax",
                "xchg [{word}], dl",
                "mfence",
                "xchg rcx, rdx",
                "cmpxchg [{word}], rcx",
                "lfence",
                "dec {turns}",
                "jnz 2b",
                word = in(reg) &mut 0u64,
                turns = inout(reg) turns => _,
                out("rax") _,
                out("rcx") _,
                out("rdx") _,
            );
        }
        turns
    }
}
