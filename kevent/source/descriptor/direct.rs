// SPDX-License-Identifier: GPL-2.0

//! A watch with its own entry in a socket's wait queue.

use super::{fill_in, fill_in_from, Interest};
use crate::{
    abi::*,
    queue::{Added, Node, Relay, Request, Traits},
    source::{Peeked, Source, Taken},
    sys::{
        file::File,
        socket::{Socket, WeakSocket},
        wait::{Hook, Wake},
    },
};
use kernel::prelude::*;

struct Direct {
    hook: Hook,
    socket: WeakSocket,
    interest: Interest,
}

/// Gives `None` if the protocol also uses wait queues that die with the file.
#[inline(always)]
pub(super) fn watch(
    request: &Request<'_>,
    file: &File,
    socket: Socket<'_>,
) -> Result<Option<Added>> {
    let direct = Direct {
        hook: Hook::new(),
        socket: WeakSocket::new(socket),
        interest: Interest::new(request.record),
    };
    let mut foreign = false;
    let added = request.install(Traits::Plain, direct, |node| {
        // SAFETY: The hook is new. The node stays put and holds the socket until `stop`.
        unsafe { node.hook.attach(node.socket.wait_queue(), node) };
        let polled = socket.poll_and_check(node.interest.mask(), &mut foreign);
        Ok(node.interest.reported(&node.watch, file, polled))
    })?;
    Ok((!foreign).then_some(added))
}

impl Wake for Node<Direct> {
    #[inline(always)]
    fn wake(&self, key: u32) {
        self.interest.notify(&self.watch, key, Relay::NOW);
    }
}

impl Node<Direct> {
    /// `None` if the socket has closed.
    #[inline(always)]
    fn ready_bits(&self) -> Option<u32> {
        if self.interest.detailed.get() {
            return self.detailed_bits();
        }
        let mask = self.interest.mask();
        Some(self.socket.poll(mask)? & mask)
    }

    #[inline(never)]
    fn detailed_bits(&self) -> Option<u32> {
        Some(self.interest.ready_bits(&self.watch, &*self.socket.file()?))
    }

    #[cold]
    fn take_slowly(&self, event: &mut Record) -> Taken {
        let Some(file) = self.socket.file() else {
            self.watch.retire();
            return Taken::Stale;
        };
        fill_in_from(&file, self.interest.ready_bits(&self.watch, &file), event)
    }
}

impl Source for Node<Direct> {
    fn modify(&self, record: &Record) -> Result<u32> {
        self.interest.reconfigure(&self.watch, record)?;
        self.ready_bits().ok_or(ENOENT)
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.ready_bits().is_some_and(|bits| bits != 0))
    }

    fn take(&self, event: &mut Record) -> Taken {
        let mask = self.interest.mask();
        match (!self.interest.detailed.get()).then(|| self.socket.poll(mask)) {
            Some(Some(polled)) => fill_in(polled & mask, event),
            _ => self.take_slowly(event),
        }
    }

    fn stop(&self, _was_pending: bool) {
        self.hook.detach();
    }

    fn copy(&self, request: &Request<'_>) -> Result<Option<Added>> {
        self.socket
            .file()
            .map(|file| super::watch(request, &file))
            .transpose()
    }

    fn is_closed(&self) -> bool {
        self.socket.is_closed()
    }

    fn is_on(&self, file: &File) -> bool {
        self.socket.is(file)
    }

    fn can_take_turns(&self) -> bool {
        false
    }
}
