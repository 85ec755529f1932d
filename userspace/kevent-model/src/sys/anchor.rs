// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the watches of one file share. Unlike the module's, it lasts until the file closes, and two
//! threads must not make it at once.

use super::{
    file::{Callback, File, FileRef},
    wait::Wake,
};
use kernel::{prelude::*, sync::Arc};
use std::{any::Any, cell::Cell, ops::Deref, rc::Rc};

pub(crate) trait Listener: Wake + Send + 'static {
    fn closed(&self);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sort {
    Socket,
    Pipe,
    Eventfd,
    Epoll,
    /// Its `poll` reports each change once, as that of `/proc/mounts` does.
    Consuming,
    Other,
}

/// A file's side of its anchor.
pub(super) trait Notice {
    fn listener(&self) -> &dyn Any;
    fn closing(&self);
}

struct Hooked<L>(Arc<L>, Cell<Option<Arc<Callback>>>);

impl<L: Listener> Notice for Hooked<L> {
    fn listener(&self) -> &dyn Any {
        &self.0
    }

    fn closing(&self) {
        self.1.take();
        self.0.closed();
    }
}

pub(crate) struct Anchor<L> {
    listener: Arc<L>,
    file: Arc<File>,
}

impl<L: Listener> Anchor<L> {
    pub(crate) fn of<I: PinInit<L>>(file: &File, make: impl Fn(Sort) -> I) -> Result<Self> {
        let mut anchor = file.anchor.borrow_mut();
        let anchor = anchor.get_or_insert_with(|| {
            let listener = Arc::pin_init(make(file.sort), GFP_KERNEL_ACCOUNT).unwrap();
            let woken = listener.clone();
            let callback = Callback::new(file, move |key| woken.wake(key));
            Rc::new(Hooked(listener, Cell::new(Some(callback))))
        });
        Ok(Self {
            listener: anchor.listener().downcast_ref().cloned().ok_or(EINVAL)?,
            file: file.share(),
        })
    }

    pub(crate) fn file(&self) -> Option<FileRef> {
        self.file.upgrade()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.file.is_closed()
    }

    pub(crate) fn is_on(&self, file: &File) -> bool {
        self.file.is(file)
    }

    pub(crate) fn hook_and_poll(&self, file: &File, key: u32) -> Result<u32> {
        Ok(file.poll(key))
    }
}

impl<L> Deref for Anchor<L> {
    type Target = L;

    fn deref(&self) -> &L {
        &self.listener
    }
}
