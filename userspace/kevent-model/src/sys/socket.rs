// SPDX-License-Identifier: MIT OR Apache-2.0
//! Files as sockets, all of them connected.

use super::{
    anchor::Sort,
    file::{File, FileRef},
    wait::{Head, Waitable},
};
use kernel::sync::Arc;

#[derive(Clone, Copy)]
pub(crate) struct Socket<'a>(&'a File);

impl<'a> Socket<'a> {
    pub(crate) fn of(file: &'a File) -> Option<Self> {
        (file.sort == Sort::Socket).then_some(Self(file))
    }

    pub(crate) fn poll_and_check(self, key: u32, _foreign: &mut bool) -> u32 {
        self.0.poll(key)
    }

    pub(crate) fn listens(self) -> bool {
        false
    }

    pub(crate) fn count(self) -> u32 {
        0
    }
}

pub(crate) struct WeakSocket(Arc<File>);

impl WeakSocket {
    pub(crate) fn new(socket: Socket<'_>) -> Self {
        Self(socket.0.share())
    }

    pub(crate) fn file(&self) -> Option<FileRef> {
        self.0.upgrade()
    }

    pub(crate) fn poll(&self, key: u32) -> Option<u32> {
        Some(self.file()?.poll(key))
    }

    pub(crate) fn plain_count(&self) -> Option<u32> {
        None
    }

    pub(crate) fn is(&self, file: &File) -> bool {
        self.0.is(file)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}

impl Waitable for WeakSocket {
    fn wait_queue(&self) -> Head<'_> {
        self.0.wait_queue()
    }
}
