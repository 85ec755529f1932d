// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_HANDLE`: a file whose readiness a daemon sets, and the daemon's watch of it.

use super::{After, Kind, Maker, Peeked, Source, Taken};
use crate::{
    abi::*,
    queue::{Class, Node, Queue, Relay, Request, Traits, WatchPtr},
    sys::{
        cell::Once,
        file::{File, FileRef, Operations, WeakFile},
        lock::{class, IrqLock},
        user::Plain,
        wait::{poll, Pollers},
    },
};
use core::mem;
use kernel::{bindings, prelude::*, sync::Arc, types::ForeignOwnable};

pub(super) const KIND: Kind = Kind {
    events: KEVENT_HANDLE_CLOSED,
    flags: 0,
    // Only `create` makes one.
    maker: Maker::Named(|_| Err(EINVAL)),
};

const NO_CLASS: u16 = u16::MAX;

#[pin_data]
pub(super) struct Handle {
    /// Cleared by the client's last close.
    pub(super) file: WeakFile,
    /// Written under the lock of `pollers`, when it gains a bit.
    readiness: Once<u32>,
    class: Once<u16>,
    #[pin]
    pollers: Pollers,
    #[pin]
    daemon: IrqLock<Option<WatchPtr>>,
}

impl Handle {
    /// The class that the daemon last attached.
    pub(super) fn class(&self) -> Option<Class> {
        Some(self.class.get())
            .filter(|&index| index != NO_CLASS)
            .map(Class::from_index)
    }

    fn set(&self, readiness: u32) {
        match readiness {
            0 => self.readiness.set(0),
            _ => self
                .pollers
                .wake(readiness, 0, || self.readiness.set(readiness)),
        }
    }
}

static OPERATIONS: Operations = Operations(bindings::file_operations {
    owner: kernel::module::this_module::<crate::LocalModule>().as_ptr(),
    poll: Some(poll),
    release: Some(release),
    // SAFETY: Zero is "none" for every other field.
    ..unsafe { mem::zeroed() }
});

/// The handle that a file is, if it is one.
pub(super) fn of(file: &File) -> Option<Arc<Handle>> {
    let data = file.data_if(&OPERATIONS)?;
    // SAFETY: `create` put the handle there, and only `release` takes it away.
    Some(unsafe { Arc::<Handle>::borrow(data) }.into())
}

/// # Safety
///
/// Only for the VFS to call, on an open handle.
unsafe extern "C" fn poll(file: *mut bindings::file, table: *mut bindings::poll_table) -> u32 {
    // SAFETY: `create` put the handle there. It and its wait queue last until `release`.
    unsafe {
        let handle = Arc::<Handle>::borrow((*file).private_data);
        bindings::poll_wait(file, handle.pollers.head().as_ptr(), table);
        handle.readiness.get()
    }
}

/// # Safety
///
/// Only for the VFS to call, at the last close of a handle.
unsafe extern "C" fn release(_inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: `create` put the handle there, and this is the last operation.
    let handle = unsafe { Arc::<Handle>::from_foreign((*file).private_data) };
    handle.file.clear();
    // The only pollers left are the client's watches, which end when they see the file gone.
    handle.set(poll::HUP);
    handle
        .daemon
        .with(|daemon| daemon.iter().for_each(|watch| watch.raise(Relay::NOW)));
    0
}

/// Makes a handle's file, and its watch in the daemon's queue.
pub(crate) fn create(queue: &Queue, id: u64, user: u64, flags: u32) -> Result<FileRef> {
    let handle = pin_init!(Handle {
        file: WeakFile::new(),
        readiness: Once::new(0),
        class: Once::new(NO_CLASS),
        pollers <- Pollers::new(class!(c"kevent.handle.pollers")),
        daemon <- IrqLock::new(None, class!(c"kevent.handle")),
    });
    let handle = Arc::pin_init(handle, GFP_KERNEL_ACCOUNT)?;
    let data = handle.clone().into_foreign();
    // SAFETY: The operations expect a handle. The file owns that reference if it is made, and it
    // is still ours if not. `release` clears the weak pointer.
    let file = unsafe {
        FileRef::anon(
            c"[kevent-handle]",
            &OPERATIONS,
            data,
            bindings::O_RDONLY | flags,
        )
        .inspect(|file| handle.file.set(file))
        .inspect_err(|_| drop(Arc::<Handle>::from_foreign(data)))?
    };
    let record = Record {
        kind: KEVENT_HANDLE,
        event: KEVENT_HANDLE_CLOSED,
        id,
        user,
        ..Record::zeroed()
    };
    let make = |request: &Request<'_>| {
        request.install(Traits::Plain, Served(handle.clone()), |node| {
            // SAFETY: `stop` takes it away again.
            let watch = unsafe { WatchPtr::new(&node.watch) };
            handle.daemon.with(|daemon| *daemon = Some(watch));
            Ok(0)
        })
    };
    queue.changes().add_with(&record, None, make)?;
    Ok(file)
}

struct Served(Arc<Handle>);

impl Source for Node<Served> {
    fn modify(&self, record: &Record) -> Result<u32> {
        self.watch.configure(record)?;
        Ok(if self.0.file.is_clear() {
            KEVENT_HANDLE_CLOSED
        } else {
            0
        })
    }

    fn post(&self, record: &Record) -> Result {
        if record.event & !poll::READINESS != 0 {
            return Err(EINVAL);
        }
        if self.0.file.is_clear() {
            return Err(EPIPE);
        }
        if record.has(KEVENT_REQ_INHERIT) {
            self.0.class.set(Class::of(record).index());
        }
        self.0.set(record.event);
        Ok(())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.0.file.is_clear())
    }

    fn take(&self, event: &mut Record) -> Taken {
        if !self.0.file.is_clear() {
            return Taken::Stale;
        }
        event.event = KEVENT_HANDLE_CLOSED;
        Taken::Event(After::Remove)
    }

    fn stop(&self, _was_pending: bool) {
        self.0.daemon.with(|daemon| *daemon = None);
        self.0.set(self.0.readiness.get() | poll::HUP);
    }
}
