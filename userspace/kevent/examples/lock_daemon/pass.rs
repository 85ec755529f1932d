// SPDX-License-Identifier: MIT OR Apache-2.0
//! Passing one descriptor over a Unix socket, which `std` cannot do yet.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::{io, mem};

/// A control message with room for one descriptor.
#[repr(C)]
struct Rights {
    header: libc::cmsghdr,
    fd: RawFd,
}

const RIGHTS_LEN: usize = mem::offset_of!(Rights, fd) + size_of::<RawFd>();

pub fn send(socket: &UnixStream, fd: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: `exchange` passes a header whose buffers are valid.
    exchange(fd.as_raw_fd(), |message| unsafe {
        libc::sendmsg(socket.as_raw_fd(), message, libc::MSG_NOSIGNAL)
    })
    .map(drop)
}

pub fn receive(socket: &UnixStream) -> io::Result<OwnedFd> {
    // SAFETY: `exchange` passes a header whose buffers are valid.
    let rights = exchange(-1, |message| unsafe {
        libc::recvmsg(socket.as_raw_fd(), message, libc::MSG_CMSG_CLOEXEC)
    })?;
    if rights.header.cmsg_type != libc::SCM_RIGHTS || rights.fd < 0 {
        return Err(io::Error::other("no descriptor came"));
    }
    // SAFETY: the kernel has just installed the descriptor for us alone.
    Ok(unsafe { OwnedFd::from_raw_fd(rights.fd) })
}

/// Makes `call` on a message of one byte and `fd`, and returns its control data.
fn exchange(fd: RawFd, call: impl FnOnce(&mut libc::msghdr) -> isize) -> io::Result<Rights> {
    // SAFETY: both are integers and pointers, for which zero is valid.
    let (mut rights, mut message): (Rights, libc::msghdr) = unsafe { mem::zeroed() };
    rights.header.cmsg_len = RIGHTS_LEN as _;
    rights.header.cmsg_level = libc::SOL_SOCKET;
    rights.header.cmsg_type = libc::SCM_RIGHTS;
    rights.fd = fd;

    let mut byte = 0_u8;
    let mut data = libc::iovec {
        iov_base: (&raw mut byte).cast(),
        iov_len: 1,
    };
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut rights).cast();
    message.msg_controllen = RIGHTS_LEN as _;
    if call(&mut message) < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(rights)
}
