// SPDX-License-Identifier: MIT OR Apache-2.0
//! The module's sources that need little of the kernel, and what they expect of their parent.

real! {
    "../../../../kevent/source/descriptor/mod.rs" mod descriptor;
    "../../../../kevent/source/message.rs" pub(crate) mod message;
    "../../../../kevent/source/socket.rs" mod socket;
    "../../../../kevent/source/user.rs" mod user;
}

use crate::{
    abi::*,
    queue::{Added, Request},
    sys::file::File,
};
use kernel::prelude::*;

/// No file here is one.
mod handle {
    use crate::{queue::Class, sys::cell::Unguarded};

    pub(crate) struct Handle {
        pub(crate) class: Unguarded<Option<Class>>,
    }
}

/// No scenario counts bytes.
mod bytes {
    use crate::{
        abi::Record,
        queue::{Peeked, Taken, Watch},
        sys::file::File,
    };

    pub(super) fn ready_bits(_: &Watch, _: &File, _polled: u32) -> u32 {
        unreachable!()
    }

    pub(super) fn peek(_: &Watch, _: &File) -> Peeked {
        unreachable!()
    }

    pub(super) fn take(_: &Watch, _: &File, _polled: u32, _: &mut Record) -> Taken {
        unreachable!()
    }
}

enum Maker {
    OnFile(fn(&Request<'_>, &File) -> Result<Added>),
    Numbered(fn(&Request<'_>, u32) -> Result<Added>),
    Named(fn(&Request<'_>) -> Result<Added>),
}

#[allow(dead_code, reason = "scenarios make only valid records")]
pub(crate) struct Kind {
    events: u32,
    flags: u32,
    maker: Maker,
}

pub(crate) fn add(request: &Request<'_>, file: Option<&File>) -> Result<Added> {
    let maker = match request.record.kind {
        KEVENT_USER => user::KIND.maker,
        KEVENT_MESSAGE => message::KIND.maker,
        KEVENT_SOCKET => socket::KIND.maker,
        _ => Maker::OnFile(descriptor::watch),
    };
    match maker {
        Maker::OnFile(make) => make(request, file.ok_or(EBADF)?),
        Maker::Numbered(make) => make(request, request.record.raw_id()[0]),
        Maker::Named(make) => make(request),
    }
}
