// SPDX-License-Identifier: GPL-2.0

//! Sources of events. A new kind is one file here and one line in the table of `calls::kinds`.

pub(crate) mod bytes;
mod descriptor;
pub(crate) mod file;
pub(crate) mod handle;
pub(crate) mod inode;
pub(crate) mod latch;
pub(crate) mod lifecycle;
pub(crate) mod message;
pub(crate) mod poll;
pub(crate) mod process;
pub(crate) mod provider;
pub(crate) mod signal;
pub(crate) mod signal_count;
pub(crate) mod socket;
pub(crate) mod timer;
pub(crate) mod transfer;
pub(crate) mod user;

use crate::{
    abi::*,
    queue::{Added, Changes, Outcome, Request},
    sys::file::{with_optional_descriptor, File},
};
use kernel::prelude::*;

/// What a kind's `id` is, and how its watches are made.
enum Maker {
    /// A descriptor.
    OnFile(fn(&Request<'_>, &File) -> Result<Added>),
    /// A number in `raw[0]`.
    Numbered(fn(&Request<'_>, u32) -> Result<Added>),
    /// Any 64 bits.
    Named(fn(&Request<'_>) -> Result<Added>),
    /// A descriptor, for an ADD that need not make a watch.
    Custom(fn(&mut Changes<'_>, &Record) -> Result<Outcome>),
}

/// A value of `ukevent.type`.
pub(crate) struct Kind {
    events: u32,
    /// Its own `KEVENT_REQ_*` flags.
    pub(crate) flags: u32,
    maker: Maker,
}

impl Kind {
    /// Checks the settings of an ADD or a MODIFY of this kind.
    #[inline(always)]
    pub(crate) fn check(&self, record: &Record) -> Result {
        if record.event & !self.events != 0
            || record.req_flags & SPENT == SPENT
            || (record.raw_id()[1] != 0 && !matches!(self.maker, Maker::Named(_)))
        {
            return Err(EINVAL);
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn add(&self, changes: &mut Changes<'_>, record: &Record) -> Result<Outcome> {
        self.check(record)?;
        let fd = match self.maker {
            Maker::OnFile(_) => Some(record.raw_id()[0]),
            Maker::Custom(add) => return add(changes, record),
            Maker::Numbered(_) | Maker::Named(_) => None,
        };
        with_optional_descriptor(
            fd,
            #[inline(always)]
            |file| {
                changes.add(
                    record,
                    (file, !poll::is_named_by_file(record)),
                    #[inline(always)]
                    |request| self.make(request, file),
                )
            },
        )
    }

    #[inline(always)]
    fn make(&self, request: &Request<'_>, file: Option<&File>) -> Result<Added> {
        match (&self.maker, file) {
            (Maker::OnFile(make), Some(file)) => make(request, file),
            (Maker::Numbered(make), _) => make(request, request.record.raw_id()[0]),
            (Maker::Named(make), _) => make(request),
            _ => Err(EINVAL),
        }
    }
}
