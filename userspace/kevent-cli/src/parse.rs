// SPDX-License-Identifier: MIT OR Apache-2.0
//! The values that arguments take.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::names;

/// Decimal, or hexadecimal after `0x`.
pub fn word(text: &str) -> Result<u64> {
    Ok(match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16)?,
        None => text.parse()?,
    })
}

pub fn code(text: &str) -> Result<u32> {
    word(text)?.try_into().context("a code has at most 32 bits")
}

pub fn pid(text: &str) -> Result<i32> {
    let pid = text.parse().ok().filter(|pid| *pid > 0);
    pid.context("expected a process id")
}

/// Seconds, or numbers with units such as `250ms` and `1h 30m`.
pub fn duration(text: &str) -> Result<Duration> {
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds)?,
        Err(_) => humantime::parse_duration(text)?,
    };
    ensure!(
        duration.as_nanos() <= i64::MAX as u128,
        "the limit is 292 years"
    );
    Ok(duration)
}

pub fn period(text: &str) -> Result<Duration> {
    let period = duration(text)?;
    ensure!(!period.is_zero(), "a period must be at least 1ns");
    Ok(period)
}

/// A number, or a name in either case, with or without `SIG`.
pub fn signal(text: &str) -> Result<u32> {
    let upper = text.to_ascii_uppercase();
    let name = format!("SIG{}", upper.strip_prefix("SIG").unwrap_or(&upper));
    let (first, last) = (libc::SIGRTMIN() as u32, libc::SIGRTMAX() as u32);
    let from_last = |n| name == "SIGRTMAX" && n == last || name == format!("SIGRTMAX-{}", last - n);
    let number = (names::SIGNALS.iter().map(|(number, _)| *number))
        .chain(first..=last)
        .find(|&n| text.parse() == Ok(n) || name == names::signal(n) || from_last(n))
        .context("no such signal")?;
    let fatal = matches!(number as i32, libc::SIGKILL | libc::SIGSTOP);
    ensure!(!fatal, "no program can catch this signal");
    Ok(number)
}
