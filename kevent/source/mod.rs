// SPDX-License-Identifier: GPL-2.0

//! Sources of events. A new kind is one file here and one line in the table of `calls::kinds`.

mod descriptor;
pub(crate) mod handle;
pub(crate) mod inode;
pub(crate) mod message;
pub(crate) mod poll;
pub(crate) mod process;
pub(crate) mod provider;
pub(crate) mod signal;
pub(crate) mod socket;
pub(crate) mod timer;
pub(crate) mod transfer;
pub(crate) mod user;

use crate::{
    abi::*,
    queue::{Added, Request},
    sys::file::{File, FileRef},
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

    /// The file that an ADD names, if this kind has one.
    #[inline]
    pub(crate) fn file(&self, record: &Record) -> Result<Option<FileRef>> {
        let on_file = matches!(self.maker, Maker::OnFile(_));
        on_file
            .then(|| FileRef::from_fd(record.raw_id()[0]))
            .transpose()
    }

    #[inline]
    pub(crate) fn add(&self, request: &Request<'_>, file: Option<&File>) -> Result<Added> {
        match self.maker {
            Maker::OnFile(make) => make(request, file.ok_or(EBADF)?),
            Maker::Numbered(make) => make(request, request.record.raw_id()[0]),
            Maker::Named(make) => make(request),
        }
    }
}
