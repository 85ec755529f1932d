// SPDX-License-Identifier: MIT OR Apache-2.0
//! `kevent send`.

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use kevent::raw;
use kevent::sys::kevent_message;

use crate::{device, parse};

#[derive(clap::Args)]
pub struct Args {
    /// The receiving process or thread
    #[arg(value_parser = parse::pid)]
    pid: i32,
    /// The 32-bit code, in decimal or after 0x
    #[arg(value_parser = parse::code)]
    code: u32,
    /// The first 64-bit word
    #[arg(value_parser = parse::word, default_value_t = 0)]
    word0: u64,
    /// The second 64-bit word
    #[arg(value_parser = parse::word, default_value_t = 0)]
    word1: u64,
}

pub fn main(args: &Args) -> Result<()> {
    let mut messages = [kevent_message {
        pid: args.pid,
        code: args.code,
        data: [args.word0, args.word1],
        ..Default::default()
    }];
    raw::send(device::open()?.as_fd(), &mut messages).context("cannot send")?;
    let reason = match messages[0].result as i32 {
        0 => return Ok(()),
        libc::ESRCH => "no such process or thread".to_owned(),
        libc::EPERM => "you have no right to signal it".to_owned(),
        libc::ECONNREFUSED => "it does not accept that code".to_owned(),
        libc::EAGAIN => "its backlog is full".to_owned(),
        errno => io::Error::from_raw_os_error(errno).to_string(),
    };
    bail!(
        "cannot send code {:#x} to {}: {reason}",
        args.code,
        args.pid
    )
}
