// SPDX-License-Identifier: GPL-2.0

//! For each kind of file: what keeps its wait queues valid, and how its last close shows.

use crate::sys::{
    c,
    file::{File, FileRef, WeakFile},
    socket::{Socket, WeakSocket},
    wait::{Head, Waitable},
};
use core::ptr::NonNull;

pub(super) enum Hold {
    /// The socket's inode, in which the close clears a pointer.
    Socket(WeakSocket),
    /// The terminal of a pty master, which the close marks and wakes.
    Master(Master),
    /// The eventfd's context. Its release wakes with `HUP`, and nothing else does.
    Eventfd { file: WeakFile, _context: Eventfd },
    /// Nothing: [`super::closing`] is called before the release, and unhooks the anchor.
    Notice(WeakFile),
}

impl Hold {
    /// # Safety
    ///
    /// If the result has a [`WeakFile`], that is cleared at the close, as described above.
    pub(super) unsafe fn of(file: &File) -> Self {
        // SAFETY: The caller's promise.
        let weak = unsafe { WeakFile::new(file) };
        if let Some(socket) = Socket::of(file).filter(|socket| !socket.uses_foreign_queues()) {
            Self::Socket(WeakSocket::new(socket))
        } else if let Some(master) = Master::of(file) {
            Self::Master(master)
        } else if let Some(_context) = Eventfd::of(file) {
            Self::Eventfd {
                file: weak,
                _context,
            }
        } else {
            Self::Notice(weak)
        }
    }

    /// Whether a wait queue that the file has named is valid for as long as the anchor is hooked.
    pub(super) fn covers(&self, head: Head<'_>) -> bool {
        match self {
            Self::Socket(socket) => socket.wait_queue() == head,
            // SAFETY: `master` owns a reference.
            Self::Master(master) => unsafe { c::kevent_master_owns(master.raw(), head.as_ptr()) },
            Self::Eventfd { .. } | Self::Notice(_) => true,
        }
    }

    pub(super) fn file(&self) -> Option<FileRef> {
        match self {
            Self::Socket(socket) => socket.file(),
            Self::Master(master) => {
                // SAFETY: `master` owns a reference, and the result is a new one or null.
                unsafe { FileRef::adopt(c::kevent_master_file(master.raw())) }.ok()
            }
            Self::Eventfd { file, .. } | Self::Notice(file) => file.upgrade(),
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        match self {
            Self::Socket(socket) => socket.is_closed(),
            // SAFETY: `master` owns a reference.
            Self::Master(master) => unsafe { c::kevent_master_is_closed(master.raw()) },
            Self::Eventfd { file, .. } | Self::Notice(file) => file.is_clear(),
        }
    }
}

/// # Invariants
///
/// Owns a reference to the terminal.
pub(super) struct Master(NonNull<c::tty_struct>);

// SAFETY: Any thread may put the reference.
unsafe impl Send for Master {}
// SAFETY: What a shared reference allows takes the terminal's lock, or reads one word.
unsafe impl Sync for Master {}

impl Master {
    fn of(file: &File) -> Option<Self> {
        // SAFETY: The file is open, and the result is a new reference or null.
        NonNull::new(unsafe { c::kevent_master_get(file.as_ptr()) }).map(Self)
    }

    fn raw(&self) -> *mut c::tty_struct {
        self.0.as_ptr()
    }
}

impl Drop for Master {
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_master_put(self.raw()) }
    }
}

/// # Invariants
///
/// Owns a reference to the context.
pub(super) struct Eventfd(NonNull<c::eventfd_ctx>);

// SAFETY: Any thread may put the reference.
unsafe impl Send for Eventfd {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Eventfd {}

impl Eventfd {
    fn of(file: &File) -> Option<Self> {
        // SAFETY: The file is open, and the result is a new reference or null.
        NonNull::new(unsafe { c::kevent_eventfd_get(file.as_ptr()) }).map(Self)
    }
}

impl Drop for Eventfd {
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_eventfd_put(self.0.as_ptr()) }
    }
}
