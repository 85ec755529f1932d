// SPDX-License-Identifier: GPL-2.0

//! A watch with its own entry in a socket's wait queue.

use super::{fill_in, notify, poll_key, ready_bits, reconfigure, reported};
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
}

// The allocator's next size up is 256 bytes.
static_assert!(size_of::<Node<Direct>>() <= 192);

/// Gives `None` if the protocol also uses wait queues that die with the file.
#[inline]
pub(super) fn watch(
    request: &Request<'_>,
    file: &File,
    socket: Socket<'_>,
) -> Result<Option<Added>> {
    let direct = Direct {
        hook: Hook::new(),
        socket: WeakSocket::new(socket),
    };
    let mut foreign = false;
    let added = request.install(Traits::Plain, direct, |node| {
        let own = node.socket.wait_queue();
        // SAFETY: The hook is new. The node stays put and holds the socket until `stop`.
        unsafe { node.hook.attach(own, node) };
        let polled =
            file.poll_and_register(poll_key(&node.watch), &mut |head| foreign |= head != own);
        Ok(reported(&node.watch, file, polled))
    })?;
    Ok((!foreign).then_some(added))
}

impl Wake for Node<Direct> {
    #[inline]
    fn wake(&self, key: u32) {
        notify(&self.watch, key, Relay::NOW);
    }
}

impl Source for Node<Direct> {
    fn modify(&self, record: &Record) -> Result<u32> {
        let file = self.socket.file().ok_or(ENOENT)?;
        reconfigure(&self.watch, record)?;
        Ok(ready_bits(&self.watch, &file))
    }

    fn peek(&self, _depth: u32) -> Peeked {
        let file = self.socket.file();
        Peeked::one_if(file.is_some_and(|file| ready_bits(&self.watch, &file) != 0))
    }

    fn take(&self, event: &mut Record) -> Taken {
        let Some(file) = self.socket.file() else {
            self.watch.retire();
            return Taken::Stale;
        };
        fill_in(&self.watch, &file, ready_bits(&self.watch, &file), event)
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
