// SPDX-License-Identifier: GPL-2.0

//! Sockets.

use super::{
    c,
    file::{File, FileRef},
    user::UserAddr,
    wait::Head,
};
use core::ptr::NonNull;
use kernel::{bindings, error::to_result, prelude::*};

/// The socket of an open file.
#[derive(Clone, Copy)]
pub(crate) struct Socket<'a>(
    NonNull<bindings::socket>,
    core::marker::PhantomData<&'a File>,
);

impl<'a> Socket<'a> {
    #[inline]
    pub(crate) fn of(file: &'a File) -> Option<Self> {
        // SAFETY: The file is open.
        let socket = NonNull::new(unsafe { c::kevent_socket_of(file.as_ptr()) })?;
        Some(Self(socket, core::marker::PhantomData))
    }

    pub(crate) fn listens(self) -> bool {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_listens(self.0.as_ptr()) }
    }

    /// Connections waiting or bytes to read. May sleep.
    pub(crate) fn count(self) -> u32 {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_count(self.0.as_ptr()) }.max(0) as u32
    }

    /// Sends from the caller's memory without waiting for room.
    pub(crate) fn send(self, from: UserAddr, len: usize) -> Result<u32> {
        // SAFETY: Its file is open, and the address is treated as the user's.
        let sent = unsafe { c::kevent_socket_send(self.0.as_ptr(), from.as_ptr(), len) };
        to_result(sent).map(|()| sent as u32)
    }

    /// Receives without waiting for data. Gives the size and the `KEVENT_RECV_*` losses.
    pub(crate) fn recv(self, to: UserAddr, len: usize) -> Result<(u32, u32)> {
        let mut lost = 0;
        // SAFETY: Its file is open, and the address is treated as the user's.
        let got = unsafe { c::kevent_socket_recv(self.0.as_ptr(), to.as_ptr(), len, &mut lost) };
        to_result(got).map(|()| (got as u32, lost))
    }
}

/// Keeps a socket's inode, and so its wait queue, in memory. The socket closes as usual.
///
/// # Invariants
///
/// Owns a reference to the inode that the socket is part of.
pub(crate) struct WeakSocket(NonNull<bindings::socket>);

// SAFETY: Any thread may put an inode.
unsafe impl Send for WeakSocket {}
// SAFETY: The shared methods only take addresses or read `socket.file` atomically.
unsafe impl Sync for WeakSocket {}

impl WeakSocket {
    #[inline]
    pub(crate) fn new(socket: Socket<'_>) -> Self {
        // SAFETY: The open file holds a reference to the inode already.
        unsafe { bindings::ihold(c::kevent_socket_inode(socket.0.as_ptr())) };
        Self(socket.0)
    }

    /// Valid as long as `self`.
    #[inline]
    pub(crate) fn wait_queue(&self) -> Head {
        // SAFETY: The socket is in memory, and the address of its field is not null.
        unsafe { NonNull::new_unchecked(c::kevent_socket_wait(self.0.as_ptr())) }
    }

    fn file_pointer(&self) -> *mut *mut bindings::file {
        // SAFETY: The socket is in memory.
        unsafe { c::kevent_socket_file(self.0.as_ptr()) }
    }

    #[inline]
    pub(crate) fn file(&self) -> Option<FileRef> {
        // SAFETY: `__sock_release` clears `socket.file` during the file's release.
        unsafe { FileRef::upgrade(self.file_pointer()) }
    }

    pub(crate) fn is(&self, file: &File) -> bool {
        Socket::of(file).is_some_and(|socket| socket.0 == self.0)
    }

    pub(crate) fn is_closed(&self) -> bool {
        // SAFETY: The socket is in memory, and the pointer is cleared with a single store.
        unsafe { self.file_pointer().read_volatile() }.is_null()
    }
}

impl Drop for WeakSocket {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { bindings::iput(c::kevent_socket_inode(self.0.as_ptr())) }
    }
}
