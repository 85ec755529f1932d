// SPDX-License-Identifier: GPL-2.0

//! Sockets.

use super::{
    c,
    errno::ENOTSOCK,
    file::{File, FileRef},
    to_result,
    user::UserAddr,
    wait::{Head, Waitable},
};
use core::ptr::NonNull;
use kernel::{bindings, prelude::*};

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
        let socket = NonNull::new(unsafe { bindings::sock_from_file(file.as_ptr()) })?;
        Some(Self(socket, core::marker::PhantomData))
    }

    #[inline]
    pub(crate) fn file(self) -> &'a File {
        // SAFETY: Its file is open throughout `'a`, and the pointer lasts until its release.
        unsafe { File::from_raw(*c::kevent_socket_file(self.0.as_ptr())) }
    }

    /// Its readiness. Sets `foreign` if the protocol uses a wait queue besides the socket's own.
    #[inline(always)]
    pub(crate) fn poll_and_check(self, key: u32, foreign: &mut bool) -> u32 {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_probe(self.0.as_ptr(), key, foreign) }
    }

    pub(crate) fn uses_foreign_queues(self) -> bool {
        let mut foreign = false;
        self.poll_and_check(super::wait::poll::IN, &mut foreign);
        foreign
    }

    pub(crate) fn listens(self) -> bool {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_listens(self.0.as_ptr()) }
    }

    /// Whether it has an error to report, and not just messages in its error queue.
    pub(crate) fn has_error(self) -> bool {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_has_error(self.0.as_ptr()) }
    }

    /// Connections waiting or bytes to read. May sleep.
    pub(crate) fn count(self) -> u32 {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_count(self.0.as_ptr()) }.max(0) as u32
    }

    /// Sends from the caller's memory without waiting for room.
    #[inline]
    pub(crate) fn send(self, from: UserAddr, len: usize) -> Result<u32> {
        // SAFETY: Its file is open, and the address is treated as the user's.
        let sent = unsafe { c::kevent_socket_send(self.0.as_ptr(), from.as_ptr(), len) };
        to_result(sent).map(|()| sent as u32)
    }

    /// Receives without waiting for data.
    #[inline]
    pub(crate) fn recv(self, to: UserAddr, len: usize) -> Result<Received> {
        // SAFETY: Its file is open, and the address is treated as the user's.
        let got = unsafe { c::kevent_socket_recv(self.0.as_ptr(), to.as_ptr(), len) };
        let flags = (got >> 32) as u32;
        to_result(got as i32).map(|()| Received {
            bytes: got as u32,
            lost: flags & (c::KEVENT_RECV_TRUNCATED | c::KEVENT_RECV_CONTROL_LOST),
            drained: flags & c::KEVENT_NOTE_DRAINED != 0,
            ended: flags & c::KEVENT_NOTE_ENDED != 0,
        })
    }

    /// Asks for a wake-up when more room is made, though there is some.
    pub(crate) fn want_room(self) {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_want_room(self.0.as_ptr()) }
    }

    pub(crate) fn is_stream(self) -> bool {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_is_stream(self.0.as_ptr()) }
    }

    /// Or MPTCP.
    pub(crate) fn is_tcp(self) -> bool {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_is_tcp(self.0.as_ptr()) }
    }

    /// Its inode number, which another socket may have too.
    pub(crate) fn number(self) -> u64 {
        // SAFETY: Its file is open.
        unsafe { c::kevent_socket_number(self.0.as_ptr()) }
    }
}

/// Lends the socket of a descriptor. That takes no reference if the caller is a lone thread.
#[inline(always)]
pub(crate) fn with_descriptor<R>(
    fd: u32,
    use_it: impl FnOnce(Socket<'_>) -> Result<R>,
) -> Result<R> {
    let file;
    // SAFETY: Any number may be looked up.
    let socket = match NonNull::new(unsafe { c::kevent_socket_pinned_at(fd) }) {
        // No other thread shares the descriptor, and this one cannot close it in here.
        Some(socket) => Socket(socket, core::marker::PhantomData),
        None => {
            file = FileRef::from_fd(fd)?;
            Socket::of(&file).ok_or(ENOTSOCK)?
        }
    };
    use_it(socket)
}

pub(crate) struct Received {
    pub(crate) bytes: u32,
    /// `KEVENT_RECV_TRUNCATED` and `KEVENT_RECV_CONTROL_LOST`.
    pub(crate) lost: u32,
    /// A wake-up comes before there is anything more to receive.
    pub(crate) drained: bool,
    /// Nothing came, and nothing will.
    pub(crate) ended: bool,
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
        unsafe { c::kevent_socket_hold(socket.0.as_ptr()) };
        Self(socket.0)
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

    /// Lends the socket, unless it has closed. That takes no reference if the caller is a lone
    /// thread and has it as descriptor `fd`.
    #[inline(always)]
    pub(crate) fn with<R>(&self, fd: u32, use_it: impl FnOnce(Socket<'_>) -> R) -> Option<R> {
        // SAFETY: The socket is in memory, and any number may be looked up.
        let pinned = unsafe { c::kevent_socket_is_pinned(self.0.as_ptr(), fd) };
        let _reference = if pinned { None } else { Some(self.file()?) };
        // The file stays open as in `file::with_descriptor`.
        Some(use_it(Socket(self.0, core::marker::PhantomData)))
    }

    /// Its readiness, unless it has closed. May sleep.
    #[inline(always)]
    pub(crate) fn poll(&self, key: u32) -> Option<u32> {
        let mut table = bindings::poll_table {
            _qproc: None,
            _key: key,
        };
        // SAFETY: The socket is in memory, and a table without a function is complete.
        u32::try_from(unsafe { c::kevent_socket_poll(self.0.as_ptr(), &mut table) }).ok()
    }

    /// The bytes to read, if there are some and that is all there is to tell. May sleep.
    #[inline(always)]
    pub(crate) fn plain_count(&self) -> Option<u32> {
        // SAFETY: The socket is in memory.
        let count = unsafe { c::kevent_socket_plain_count(self.0.as_ptr()) };
        (count > 0).then_some(count as u32)
    }

    pub(crate) fn is(&self, file: &File) -> bool {
        Socket::of(file).is_some_and(|socket| socket.0 == self.0)
    }

    pub(crate) fn is_closed(&self) -> bool {
        // SAFETY: The socket is in memory, and the pointer is cleared with a single store.
        unsafe { self.file_pointer().read_volatile() }.is_null()
    }
}

impl Waitable for WeakSocket {
    fn wait_queue(&self) -> Head<'_> {
        // SAFETY: The socket is in memory as long as `self`, and the wait queue is part of it.
        unsafe { Head::new(c::kevent_socket_wait(self.0.as_ptr())) }
    }
}

impl Drop for WeakSocket {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_socket_put(self.0.as_ptr()) }
    }
}
