// SPDX-License-Identifier: MIT OR Apache-2.0
//! The bits that watches ask for and events report.

use bitflags::bitflags;

use crate::sys::*;

bitflags! {
    /// The states of a socket.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct SocketEvents: u32 {
        /// There is data, or end-of-file, to read.
        const RECV = KEVENT_SOCKET_RECV;
        /// A connection is waiting to be accepted.
        const ACCEPT = KEVENT_SOCKET_ACCEPT;
        /// There is room to write.
        const SEND = KEVENT_SOCKET_SEND;
        /// There is urgent data.
        const EXCEPT = KEVENT_SOCKET_EXCEPT;
        /// The peer will send no more.
        const RDHUP = KEVENT_SOCKET_RDHUP;
        /// Both directions are shut. Always reported.
        const HUP = KEVENT_SOCKET_HUP;
        /// An error is pending. Always reported.
        const ERROR = KEVENT_SOCKET_ERROR;
    }

    /// The states of any descriptor, as in `poll(2)`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct PollEvents: u32 {
        /// A read would not block.
        const IN = libc::EPOLLIN as u32;
        /// A write would not block.
        const OUT = libc::EPOLLOUT as u32;
        /// There is an exceptional condition.
        const PRI = libc::EPOLLPRI as u32;
        /// The peer will send no more.
        const RDHUP = libc::EPOLLRDHUP as u32;
        /// The other end is gone. Always reported.
        const HUP = libc::EPOLLHUP as u32;
        /// An error is pending. Always reported.
        const ERR = libc::EPOLLERR as u32;
    }

    /// What happened to a file, a directory or a directory's entry.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct InodeEvents: u32 {
        /// An entry was created.
        const CREATE = KEVENT_INODE_CREATE;
        /// An entry was removed.
        const REMOVE = KEVENT_INODE_REMOVE;
        /// Data was written.
        const MODIFY = KEVENT_INODE_MODIFY;
        /// The mode, owner, times or link count changed.
        const ATTRIB = KEVENT_INODE_ATTRIB;
        /// A file that was open for writing was closed.
        const CLOSE_WRITE = KEVENT_INODE_CLOSE_WRITE;
        /// It was opened.
        const OPEN = KEVENT_INODE_OPEN;
        /// It was read.
        const ACCESS = KEVENT_INODE_ACCESS;
        /// It was closed, and had not been open for writing.
        const CLOSE_NOWRITE = KEVENT_INODE_CLOSE_NOWRITE;
        /// An entry was renamed, and this was its name.
        const MOVED_FROM = KEVENT_INODE_MOVED_FROM;
        /// An entry was renamed, and this is its name.
        const MOVED_TO = KEVENT_INODE_MOVED_TO;
        /// The watched inode was renamed.
        const MOVE_SELF = KEVENT_INODE_MOVE_SELF;
        /// The watched inode was deleted, which ends the watch.
        const DELETE_SELF = KEVENT_INODE_DELETE_SELF;
        /// The file system was unmounted, which ends the watch. Always reported.
        const UNMOUNT = KEVENT_INODE_UNMOUNT;
        /// Names were lost because the log was full. Always reported.
        const OVERFLOW = KEVENT_INODE_OVERFLOW;
    }
}
