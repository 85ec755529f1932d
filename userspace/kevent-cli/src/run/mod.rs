// SPDX-License-Identifier: MIT OR Apache-2.0
//! `kevent run`: starts a program under the preload library.

mod binary;
mod inherited;
mod program;

use std::env;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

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

/// The library's canonical path. The loader only warns about a library that it
/// cannot use, so that is checked here.
fn library(args: &Args) -> Result<PathBuf> {
    let library = args.library.clone().map_or_else(find_library, Ok)?;
    let unusable = || format!("cannot preload {}", quote(&library));
    let path = library.canonicalize().with_context(unusable)?;
    ensure!(
        program::is_elf(&library).with_context(unusable)?,
        "{}: not a shared library",
        unusable()
    );
    let splits = path
        .as_os_str()
        .as_bytes()
        .iter()
        .any(|byte| b" :".contains(byte));
    ensure!(
        !splits,
        "{}: LD_PRELOAD cannot hold a path with a space or colon",
        unusable()
    );
    Ok(path)
}

/// Sets the environment for the program, which leaves all other variables in place.
fn export(library: &Path, args: &Args) {
    let mut list = OsString::from(library);
    if let Some(others) = env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
        list.push(":");
        list.push(others);
    }
    for (variable, value) in [
        ("LD_PRELOAD", Some(list)),
        ("KEVENT_PRELOAD_POLL", args.poll.then(|| "1".into())),
        ("KEVENT_PRELOAD_FALLBACK", args.fallback.then(|| "1".into())),
    ] {
        // SAFETY: this command has one thread.
        unsafe {
            match value {
                Some(value) => env::set_var(variable, value),
                None => env::remove_var(variable),
            }
        }
    }
}

/// Returns the program's name.
fn prepare(args: &Args) -> Result<&OsString> {
    match device::open() {
        Ok(_) => {}
        Err(error) if args.fallback => warn(format_args!("falling back to epoll: {error:#}")),
        Err(error) => return Err(error),
    }
    let name = args.command.first().context("no program to run")?;
    let library = library(args)?;
    if let Some(obstacle) = program::obstacle(name, &library) {
        warn(format_args!("warning: {obstacle}"));
    }
    export(&library, args);
    Ok(name)
}

/// Returns only if the program did not start.
pub fn main(args: &Args) -> ExitCode {
    ExitCode::from(match prepare(args) {
        Ok(name) => {
            let error = inherited::exec(&args.command);
            warn(format_args!("cannot run {}: {error}", quote(name)));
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
