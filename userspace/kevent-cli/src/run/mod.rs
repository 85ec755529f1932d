// SPDX-License-Identifier: MIT OR Apache-2.0
//! `kevent run`: starts a program under the preload library.

mod program;

use std::env;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use clap::ValueHint;

use crate::device;
use crate::output::{quote, warn};

const LIBRARY: &str = "libkevent_preload.so";

// The statuses of env(1), which programs seldom use for themselves.
const FAILED: u8 = 125;
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
pub struct Args {
    /// Serve poll, ppoll, select and pselect too
    #[arg(long)]
    poll: bool,
    /// If /dev/kevent cannot be opened, say so and use the kernel's epoll
    #[arg(long)]
    fallback: bool,
    /// The preload library, if it is not installed along with this command
    #[arg(long, value_name = "FILE")]
    library: Option<PathBuf>,
    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    #[arg(value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

/// Looks beside this binary, where a build leaves it, and in the prefix above.
fn find_library() -> Result<PathBuf> {
    let binary = env::current_exe().context("cannot find this program's own file")?;
    let bin = binary.parent().unwrap_or(Path::new("/"));
    let prefix = bin.parent().unwrap_or(bin);
    let multiarch = format!("lib/{}-linux-gnu", env::consts::ARCH);
    [
        bin.to_owned(),
        prefix.join("lib"),
        prefix.join(multiarch),
        prefix.join("lib64"),
    ]
    .into_iter()
    .map(|directory| directory.join(LIBRARY))
    .find(|library| library.is_file())
    .with_context(|| {
        let (bin, lib) = (quote(bin), quote(prefix.join("lib")));
        format!("cannot find {LIBRARY} in {bin} or {lib}; name it with --library")
    })
}

/// The value for `LD_PRELOAD`. The loader only warns about a library that it
/// cannot use, so that is checked here.
fn preload_list(args: &Args) -> Result<OsString> {
    let library = args.library.clone().map_or_else(find_library, Ok)?;
    let unusable = || format!("cannot preload {}", quote(&library));
    let mut list = library
        .canonicalize()
        .with_context(unusable)?
        .into_os_string();
    ensure!(
        program::is_elf(&library).with_context(unusable)?,
        "{}: not a shared library",
        unusable()
    );
    let splits = list.as_bytes().iter().any(|byte| b" :".contains(byte));
    ensure!(
        !splits,
        "{}: LD_PRELOAD cannot hold a path with a space or colon",
        unusable()
    );
    if let Some(others) = env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
        list.push(":");
        list.push(others);
    }
    Ok(list)
}

fn prepare(args: &Args) -> Result<Command> {
    match device::open() {
        Ok(_) => {}
        Err(error) if args.fallback => warn(format_args!("falling back to epoll: {error:#}")),
        Err(error) => return Err(error),
    }
    let (name, arguments) = args.command.split_first().context("no program to run")?;
    let mut command = Command::new(name);
    command
        .args(arguments)
        .env("LD_PRELOAD", preload_list(args)?);
    for (variable, on) in [
        ("KEVENT_PRELOAD_POLL", args.poll),
        ("KEVENT_PRELOAD_FALLBACK", args.fallback),
    ] {
        match on {
            true => command.env(variable, "1"),
            false => command.env_remove(variable),
        };
    }
    if let Some((file, obstacle)) = program::find(name).and_then(program::obstacle) {
        warn(format_args!("warning: {} {obstacle}", quote(file)));
    }
    Ok(command)
}

/// Returns only if the program did not start.
pub fn main(args: &Args) -> ExitCode {
    ExitCode::from(match prepare(args) {
        Ok(mut command) => {
            let error = command.exec();
            warn(format_args!(
                "cannot run {}: {error}",
                quote(command.get_program())
            ));
            match error.kind() {
                ErrorKind::NotFound => NOT_FOUND,
                _ => CANNOT_EXECUTE,
            }
        }
        Err(error) => {
            warn(format_args!("{error:#}"));
            FAILED
        }
    })
}
