// SPDX-License-Identifier: MIT OR Apache-2.0
//! The `kevent` command; see kevent(1).

mod device;
mod info;
mod list;
mod names;
mod output;
mod parse;
mod run;
mod send;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Watch events, send messages and run programs on /dev/kevent
#[derive(Parser)]
#[command(name = "kevent", version)]
enum Command {
    /// Print events of paths, timers, processes, signals and messages
    Watch(Box<watch::Args>),
    /// Send a message to a process or thread
    Send(send::Args),
    /// Show the machine's queues and their watches
    List(list::Args),
    /// Show the ABI version, the sources and the limits
    Info(output::Format),
    /// Run a program with its epoll calls served by kevent
    Run(run::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The generator panics if a write fails, so it gets one that cannot.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "kevent", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn main() -> ExitCode {
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(error) if error.use_stderr() => {
            // The message quotes the arguments.
            for line in error.to_string().lines() {
                let _ = writeln!(io::stderr(), "{}", output::printable(line));
            }
            return ExitCode::from(2);
        }
        Err(help) => help.exit(),
    };
    let done = |()| ExitCode::SUCCESS;
    let result = match command {
        Command::Watch(args) => watch::main(&args),
        Command::Send(args) => send::main(&args).map(done),
        Command::List(args) => list::main(&args),
        Command::Info(format) => info::main(format).map(done),
        Command::Run(args) => Ok(run::main(&args)),
        Command::Completions { shell } => completions(shell).map(done),
    };
    result.unwrap_or_else(|error| match error.downcast_ref().map(io::Error::kind) {
        // The reader, such as head(1), has all that it wants.
        Some(io::ErrorKind::BrokenPipe) => ExitCode::SUCCESS,
        _ => {
            output::warn(format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    })
}
