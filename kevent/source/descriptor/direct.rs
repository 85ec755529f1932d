// SPDX-License-Identifier: GPL-2.0

//! A watch with its own entry in a socket's wait queue.

use super::interest::{fill_in, fill_in_from, Interest};
use crate::{
    abi::*,
    queue::{Added, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    source::bytes,
    sys::{
        file::File,
        socket::{Socket, WeakSocket},
        wait::{Hook, Wake},
    },
};
use kernel::prelude::*;

type Direct = Node<Interest, Hook<WeakSocket>>;

/// Gives `None` if the protocol also uses wait queues that die with the file.
#[inline(always)]
pub(super) fn watch(
    request: &Request<'_>,
    file: &File,
    socket: Socket<'_>,
) -> Result<Option<Added>> {
    let parts = (
        Interest::new(request.record),
        Hook::new(WeakSocket::new(socket)),
    );
    let mut foreign = false;
    let added = request.install(
        Traits::Plain,
        parts,
        #[inline(always)]
        |new| {
            let node = new.attach();
            let polled = socket.poll_and_check(node.mask(), &mut foreign);
            if foreign {
                node.watch().retire();
            }
            Ok(node.reported(node.watch(), file, polled))
        },
    )?;
    Ok((!foreign).then_some(added))
}

impl Wake for Direct {
    #[inline(always)]
    fn wake(&self, key: u32) {
        self.notify(self.watch(), key, Relay::NOW_IRQS_OFF);
    }
}

impl Direct {
    /// `None` if the socket has closed.
    #[inline(always)]
    fn ready_bits(&self) -> Option<u32> {
        if self.detailed.get() {
            return self.detailed_bits();
        }
        let mask = self.mask();
        Some(self.binding().poll(mask)? & mask)
    }

    #[inline(never)]
    fn detailed_bits(&self) -> Option<u32> {
        Some(Interest::ready_bits(
            self,
            self.watch(),
            &*self.binding().file()?,
        ))
    }

    /// Most events that need more than a poll are of bytes to read, and of nothing else.
    #[inline(never)]
    fn take_detailed(&self, event: &mut Record) -> Taken {
        if event.kind == KEVENT_BYTES && self.watch().event() == KEVENT_BYTES_READ {
            let enough = |count: &u32| u64::from(*count) >= event.ext[0];
            if let Some(count) = self.binding().plain_count().filter(enough) {
                event.ret_data[0] = count;
                return fill_in(KEVENT_BYTES_READ, event);
            }
        }
        self.take_slowly(event)
    }

    #[cold]
    #[inline(never)]
    fn take_slowly(&self, event: &mut Record) -> Taken {
        let Some(file) = self.binding().file() else {
            self.watch().retire();
            return Taken::Stale;
        };
        if event.kind == KEVENT_BYTES {
            return bytes::take(self.watch(), &file, file.poll(self.mask()), event);
        }
        fill_in_from(
            &file,
            Interest::ready_bits(self, self.watch(), &file),
            event,
        )
    }
}

impl Source for Direct {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.reconfigure(table, self.watch(), record)?;
        self.ready_bits().ok_or(ENOENT)
    }

    fn peek(&self, _depth: u32) -> Peeked {
        if self.watch().kind() == KEVENT_BYTES {
            let file = self.binding().file();
            return file.map_or(Peeked::Stale, |file| bytes::peek(self.watch(), &file));
        }
        Peeked::one_if(self.ready_bits().is_some_and(|bits| bits != 0))
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        if !self.detailed.get() {
            if let Some(polled) = self.binding().poll(self.mask()) {
                return fill_in(polled & self.mask(), event);
            }
        }
        self.take_detailed(event)
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        self.binding()
            .file()
            .map(|file| super::watch(request, &file))
            .transpose()
    }

    fn is_closed(&self) -> bool {
        self.binding().is_closed()
    }

    fn is_on(&self, _table: &Table, file: &File) -> bool {
        self.binding().is(file)
    }

    fn can_take_turns(&self) -> bool {
        false
    }
}
