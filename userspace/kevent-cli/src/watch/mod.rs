// SPDX-License-Identifier: MIT OR Apache-2.0
//! `kevent watch`.

mod path;
mod source;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::{self, ExitCode};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{ArgGroup, value_parser};
use kevent::raw;
use kevent::sys::*;

use crate::output::{Format, warn};
use crate::{device, parse};
use source::Source;

/// As timeout(1) has it.
const TIMED_OUT: u8 = 124;

/// The `user` of the watches that are not of a [`Source`].
const PATHS: u64 = u64::MAX;
const READER: u64 = u64::MAX - 1;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("sources").required(true).multiple(true)))]
pub struct Args {
    /// A file, or a directory and its entries
    #[arg(value_name = "PATH", group = "sources")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    path_options: path::Args,
    /// Tick with this period, such as 250ms or 1.5
    #[arg(short, long, value_name = "PERIOD", value_parser = parse::period, group = "sources")]
    timer: Vec<Duration>,
    /// Report the exit of this process
    #[arg(short, long, value_parser = parse::pid, group = "sources")]
    pid: Vec<i32>,
    /// Catch this signal, by name or number
    #[arg(short, long, value_parser = parse::signal, group = "sources")]
    signal: Vec<u32>,
    /// Accept messages with this code
    #[arg(short, long, value_name = "CODE", value_parser = parse::code, group = "sources")]
    message: Vec<u32>,
    /// Accept messages whose code has these top four bits
    #[arg(long, value_parser = value_parser!(u32).range(0..16), group = "sources")]
    class: Vec<u32>,
    /// Accept messages from every user
    #[arg(long)]
    anyone: bool,
    /// Stop after this many events
    #[arg(short = 'n', long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this time
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    timeout: Option<Duration>,
    /// Say on standard error when the watches are in place
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    format: Format,
}

impl Args {
    /// Each source once, however often it was named.
    fn sources(&self) -> Vec<Source> {
        fn distinct<T: Ord + Clone>(values: &[T]) -> impl Iterator<Item = T> {
            let mut seen = std::collections::BTreeSet::new();
            values.iter().filter(move |v| seen.insert(*v)).cloned()
        }
        let anyone = self.anyone;
        (distinct(&self.signal).map(Source::Signal))
            .chain(distinct(&self.message).map(|code| Source::Message { code, anyone }))
            .chain(distinct(&self.class).map(|class| Source::Class { class, anyone }))
            .chain(distinct(&self.pid).map(Source::Process))
            .chain(distinct(&self.timer).map(Source::Timer))
            .collect()
    }
}

/// The next event, or `None` at the deadline. Events come one at a time so that
/// none is consumed beyond `--count`.
fn next_event(queue: BorrowedFd<'_>, deadline: Option<Instant>) -> Result<Option<ukevent>> {
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let mut call = raw::Call {
            timeout: left.map_or(KEVENT_TIMEOUT_FOREVER, |left| left.as_nanos() as u64),
            ..Default::default()
        };
        let mut events = [ukevent::default()];
        // SAFETY: there are no changes, and no watch of this queue has a buffer.
        match unsafe { raw::get_events(queue, 1, &mut events, &mut call) } {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            count => return Ok((count.context("cannot wait for events")? > 0).then_some(events[0])),
        }
    }
}

fn watch_descriptor(
    queue: BorrowedFd<'_>,
    fd: BorrowedFd<'_>,
    event: i32,
    user: u64,
) -> io::Result<()> {
    let (id, event) = (kevent_id::new(fd.as_raw_fd() as u32), event as u32);
    let mut records = [ukevent {
        id,
        type_: KEVENT_POLL,
        event,
        user,
        ..Default::default()
    }];
    // SAFETY: this type lends no buffer.
    unsafe { raw::ctl(queue, KEVENT_CTL_ADD, &mut records) }?;
    raw::error(&records[0]).map_or(Ok(()), Err)
}

/// A pipe has an error, and a socket hangs up, once the reader has gone.
fn watch_reader(queue: BorrowedFd<'_>) -> io::Result<()> {
    let kind = File::from(io::stdout().as_fd().try_clone_to_owned()?)
        .metadata()?
        .file_type();
    if kind.is_fifo() || kind.is_socket() {
        watch_descriptor(queue, io::stdout().as_fd(), 0, READER)?;
    }
    Ok(())
}

pub fn main(args: &Args) -> Result<ExitCode> {
    let queue = device::open()?;
    let queue = queue.as_fd();
    let sources = args.sources();
    for (index, source) in sources.iter().enumerate() {
        (source.add(queue, index as u64)).with_context(|| format!("cannot watch {source}"))?;
    }
    let mut paths = None;
    if !args.paths.is_empty() {
        let watcher = &*paths.insert(args.path_options.watch(&args.paths)?);
        watch_descriptor(queue, watcher.as_fd(), libc::EPOLLIN, PATHS)?;
    }
    watch_reader(queue).context("cannot watch standard output")?;
    if args.verbose {
        warn(format_args!("watching as process {}", process::id()));
    }

    let deadline = args.timeout.map(|timeout| Instant::now() + timeout);
    let (mut live, mut printed) = (sources.len(), 0);
    loop {
        let change = paths.as_mut().map_or(Ok(None), |paths| paths.try_next());
        let change = change.context("cannot go on watching the paths")?;
        let mut records = Vec::from_iter(
            change
                .iter()
                .flat_map(|change| args.path_options.describe(change)),
        );
        let is_over = |live| live == 0 && paths.as_ref().is_none_or(|paths| paths.is_finished());
        // While changes keep coming, the other sources get their turn without a wait.
        let until = if change.is_some() || is_over(live) {
            Some(Instant::now())
        } else {
            deadline
        };
        let is_enough = args
            .count
            .is_some_and(|count| printed + records.len() as u64 >= count);
        match if is_enough {
            None
        } else {
            next_event(queue, until)?
        } {
            Some(event) if event.user == READER => return Ok(ExitCode::SUCCESS),
            Some(event) if event.user != PATHS => {
                let source = (sources.get(event.user as usize)).context("an event of no watch")?;
                let record = source.describe(&event);
                records.push(record.with_context(|| format!("cannot go on watching {source}"))?);
                live -= usize::from(source.reports_once());
            }
            _ => {}
        }
        for record in records {
            record.print(args.format, 2)?;
            printed += 1;
            if args.count == Some(printed) {
                return Ok(ExitCode::SUCCESS);
            }
        }
        if is_over(live) {
            return Ok(ExitCode::SUCCESS);
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            break;
        }
    }
    Ok(ExitCode::from(if args.count.is_some() {
        TIMED_OUT
    } else {
        0
    }))
}
