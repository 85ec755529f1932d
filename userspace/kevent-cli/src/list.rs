// SPDX-License-Identifier: MIT OR Apache-2.0
//! `kevent list`: the queues that `/proc/PID/fdinfo` shows.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::output::{Format, Record, warn};
use crate::{names, parse};

#[derive(clap::Args)]
pub struct Args {
    /// Show these processes only
    #[arg(value_name = "PID", value_parser = parse::pid)]
    pids: Vec<i32>,
    #[command(flatten)]
    format: Format,
}

const COUNTERS: [&str; 6] = [
    "watches",
    "pending",
    "waiters",
    "calls",
    "wakeups",
    "delivered",
];

/// The value of `key` in a line of `key:value` words.
fn field<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    (line.split_whitespace()).find_map(|word| word.strip_prefix(key)?.strip_prefix(':'))
}

fn number(line: &str, key: &str, radix: u32) -> Option<u64> {
    u64::from_str_radix(field(line, key)?, radix).ok()
}

fn watch(line: &str) -> Option<Record> {
    let flags = number(line, "flags", 16)? as u32;
    let record = Record::default()
        .name("type", names::source_type(number(line, "type", 10)? as u32))
        .hex("id", number(line, "id", 16)?)
        .hex("user", number(line, "user", 16)?)
        .hex("event", number(line, "event", 16)?)
        .words("flags", &names::bits(names::REQUEST_FLAGS, flags))
        .value("priority", number(line, "priority", 10)?)
        .value("group", number(line, "group", 10)?)
        .name("state", field(line, "state")?);
    Some(record)
}

/// Adds what a `kevent-KEY: VALUE` line says to a queue's record.
fn describe(queue: Record, key: &str, value: &str) -> Record {
    if let (true, Ok(count)) = (COUNTERS.contains(&key), value.trim().parse::<u64>()) {
        return queue.value(key, count);
    }
    match ["num", "kidx", "uidx", "eager"].map(|key| number(value, key, 10)) {
        [Some(num), Some(kidx), Some(uidx), Some(eager)] if key == "ring" => queue
            .name("ring", if eager == 0 { "ordered" } else { "eager" })
            .value("ring_num", num)
            .value("ring_kidx", kidx)
            .value("ring_uidx", uidx),
        _ => queue,
    }
}

/// A descriptor's record and watches, if it is a queue and is still open.
fn read_queue(pid: i32, fd: i32) -> Option<(Record, Vec<Record>)> {
    let fdinfo = BufReader::new(File::open(format!("/proc/{pid}/fdinfo/{fd}")).ok()?);
    let mut lines = (fdinfo.lines().map_while(Result::ok))
        .skip_while(|line| !line.starts_with("kevent-watches:"))
        .peekable();
    lines.peek()?;
    let command = fs::read(format!("/proc/{pid}/comm")).ok()?;
    let command = OsStr::from_bytes(command.strip_suffix(b"\n").unwrap_or(&command));
    let mut queue = (Record::default().value("pid", pid))
        .name("command", command)
        .value("fd", fd);
    let mut watches = Vec::new();
    for line in lines {
        if let Some(line) = line.strip_prefix("watch:") {
            watches.extend(watch(line));
        } else if let Some((key, value)) =
            line.strip_prefix("kevent-").and_then(|l| l.split_once(':'))
        {
            queue = describe(queue, key, value);
        }
    }
    Some((queue, watches))
}

/// The entries of a directory that are numbers, in order.
fn numbers_in(directory: &str) -> io::Result<Vec<i32>> {
    let entries = fs::read_dir(directory)?.map_while(Result::ok);
    let mut numbers: Vec<_> = entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    numbers.sort_unstable();
    Ok(numbers)
}

fn print(queue: Record, watches: &[Record], format: Format) -> io::Result<()> {
    if format.json {
        return queue.nested("watch_list", watches).print(format, 0);
    }
    let mut out = io::BufWriter::new(io::stdout());
    writeln!(out, "{}", queue.text(0))?;
    for watch in watches {
        writeln!(out, "  {}", watch.text(1))?;
    }
    out.flush()
}

pub fn main(args: &Args) -> Result<ExitCode> {
    let everyone = args.pids.is_empty();
    let pids = match everyone {
        true => numbers_in("/proc").context("cannot read /proc")?,
        false => args.pids.clone(),
    };
    let (mut status, mut hidden) = (ExitCode::SUCCESS, 0);
    for pid in pids {
        match numbers_in(&format!("/proc/{pid}/fdinfo")) {
            Ok(fds) => {
                for (queue, watches) in fds.into_iter().filter_map(|fd| read_queue(pid, fd)) {
                    print(queue, &watches, args.format)?;
                }
            }
            Err(error) if everyone => {
                hidden += u32::from(error.kind() == ErrorKind::PermissionDenied)
            }
            Err(error) => {
                match error.kind() {
                    ErrorKind::NotFound => warn(format_args!("no process {pid}")),
                    _ => warn(format_args!("cannot inspect process {pid}: {error}")),
                }
                status = ExitCode::FAILURE;
            }
        }
    }
    if hidden > 0 {
        warn(format_args!(
            "left out {hidden} processes that you may not inspect"
        ));
    }
    Ok(status)
}
