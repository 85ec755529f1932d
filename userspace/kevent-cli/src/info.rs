// SPDX-License-Identifier: MIT OR Apache-2.0
//! `kevent info`.

use std::io::{self, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use kevent::raw;

use crate::output::{Format, Record};
use crate::{device, names};

pub fn main(format: Format) -> Result<()> {
    let info = raw::info(device::open()?.as_fd()).context("cannot query /dev/kevent")?;
    let types: Vec<_> = (0..u64::BITS)
        .filter(|number| info.types & (1 << number) != 0)
        .map(names::source_type)
        .collect();
    let record = Record::default()
        .value("abi_version", info.abi_version)
        .words("types", &types)
        .words(
            "req_flags",
            &names::bits(names::REQUEST_FLAGS, info.req_flags),
        )
        .words(
            "wait_flags",
            &names::bits(names::WAIT_FLAGS, info.wait_flags),
        )
        .words(
            "ring_flags",
            &names::bits(names::RING_FLAGS, info.ring_flags),
        )
        .value("max_user_watches", info.max_user_watches)
        .value("max_records", info.max_records)
        .value("max_ring", info.max_ring)
        .value("max_backlog", info.max_backlog)
        .value("default_backlog", info.default_backlog)
        .value("name_log_bytes", info.name_log_bytes)
        .value("max_inode_watches", info.max_inode_watches)
        .value("max_depth", info.max_depth)
        .value("journal_bytes", info.journal_bytes)
        .words(
            "path_flags",
            &names::bits(names::PATH_FLAGS, info.path_flags),
        );
    if format.json {
        return Ok(record.print(format, 0)?);
    }
    for (key, value) in record.pairs() {
        writeln!(io::stdout(), "{key:<18} {value}")?;
    }
    Ok(())
}
