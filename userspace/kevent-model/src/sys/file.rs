// SPDX-License-Identifier: MIT OR Apache-2.0
//! Open files, and callbacks in their wait queues.

use super::{
    anchor::{Notice, Sort},
    fops::Pollable,
    wait::{poll, Head, RawHook, Waitable, Wake},
};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::{
    bindings,
    prelude::*,
    sync::{Arc, ArcBorrow},
};
use machine::{cpu, lock};
use std::{
    any::Any,
    cell::{Cell, RefCell},
    ops::Deref,
    ptr,
    rc::Rc,
};

/// A counted reference to what a file stands for.
trait Data {
    fn pollable(&self) -> &dyn Pollable;
    fn as_any(&self) -> &dyn Any;
}

impl<T: Pollable> Data for Arc<T> {
    fn pollable(&self) -> &dyn Pollable {
        &**self
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

/// # Invariants
///
/// It is in an `Arc`, which keeps its memory but does not keep it open.
pub(crate) struct File {
    data: Box<dyn Data>,
    pub(crate) sort: Sort,
    closed: AtomicBool,
    references: Cell<u32>,
    pub(super) anchor: RefCell<Option<Rc<dyn Notice>>>,
}

impl File {
    pub(crate) fn open<T: Pollable>(data: Arc<T>, sort: Sort) -> Arc<Self> {
        let file = Self {
            data: Box::new(data),
            sort,
            closed: false.into(),
            references: Cell::new(0),
            anchor: RefCell::new(None),
        };
        Arc::new(file, GFP_KERNEL_ACCOUNT).unwrap()
    }

    pub(super) fn share(&self) -> Arc<Self> {
        // SAFETY: The invariant.
        unsafe { Arc::around(self) }
    }

    pub(crate) fn data<T: Any>(&self) -> Option<ArcBorrow<'_, T>> {
        self.data.as_any().downcast_ref().map(Arc::as_arc_borrow)
    }

    pub(crate) fn poll(&self, _key: u32) -> u32 {
        lock::might_sleep();
        self.data.pollable().poll()
    }

    pub(super) fn wait_queue(&self) -> Head<'_> {
        self.data.pollable().pollers().wait_queue()
    }

    pub(crate) fn format(&self) -> u32 {
        u32::from(self.sort == Sort::Pipe) * bindings::S_IFIFO
    }

    pub(crate) fn is_anon(&self, name: &CStr) -> bool {
        self.sort == Sort::Epoll && name == c"[eventpoll]"
    }

    pub(crate) fn consumed_bits(&self) -> u32 {
        u32::from(self.sort == Sort::Consuming) * poll::READ
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }

    pub(super) fn upgrade(&self) -> Option<FileRef> {
        (!self.is_closed()).then(|| {
            self.references.set(self.references.get() + 1);
            FileRef(self.share())
        })
    }

    /// The last close, unless there has been one. The release waits for each [`FileRef`].
    pub(crate) fn close(&self) {
        if self.closed.swap(true, SeqCst) {
            return;
        }
        if let Some(queue) = self.data::<crate::queue::Queue>() {
            queue.file.0.store(false, SeqCst);
        }
        if self.references.get() != 0 {
            cpu::wait_until(|| self.references.get() == 0);
        }
        if let Some(anchor) = self.anchor.take() {
            anchor.closing();
        }
        self.data.pollable().release();
    }
}

/// A queue's view of its file.
pub(crate) struct Backlink(AtomicBool);

impl Backlink {
    pub(crate) fn new() -> Self {
        Self(true.into())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.load(SeqCst)
    }
}

pub(crate) struct FileRef(Arc<File>);

impl Deref for FileRef {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for FileRef {
    fn drop(&mut self) {
        self.references.set(self.references.get() - 1);
    }
}

/// Is called for each wake-up of a file, until it is dropped.
pub(crate) struct Callback {
    hook: RawHook,
    call: Box<dyn Fn(u32)>,
    _file: Arc<File>,
}

// SAFETY: The machine and all that runs on it use one thread of the host.
unsafe impl Sync for Callback {}

impl Callback {
    pub(crate) fn new(file: &File, call: impl Fn(u32) + 'static) -> Arc<Self> {
        let callback = Self {
            hook: RawHook::new(),
            call: Box::new(call),
            _file: file.share(),
        };
        let callback = Arc::new(callback, GFP_KERNEL_ACCOUNT).unwrap();
        // SAFETY: The hook is new and pinned, and the callback keeps the file until it detaches.
        unsafe { callback.hook.attach(file.wait_queue(), &*callback) };
        callback
    }
}

impl Wake for Callback {
    fn wake(&self, key: u32) {
        (self.call)(key);
    }
}

impl Drop for Callback {
    fn drop(&mut self) {
        // SAFETY: Nothing else attaches or detaches it.
        unsafe { self.hook.detach() };
    }
}
