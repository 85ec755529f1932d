// SPDX-License-Identifier: MIT OR Apache-2.0
//! A socket that a reactor serves.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use super::Payload;
use super::state::{State, nanos};
use crate::{invalid, raw};

/// A stream socket that was [added](super::Reactor::add) to a reactor.
///
/// Dropping it discards what was received but not handed out, and closes the socket
/// after its last send. If that fails, the reactor reports
/// [`Abandoned`](super::Event::Abandoned). As with any close, data that the peer sends
/// and nobody reads makes TCP reset the connection: see [`shutdown`](Self::shutdown).
///
/// Once the reactor is gone, its methods fail with `BrokenPipe`.
pub struct Connection {
    state: Rc<RefCell<State>>,
    socket: ManuallyDrop<OwnedFd>,
    index: u32,
}

impl Connection {
    pub(super) fn open(
        state: &Rc<RefCell<State>>,
        socket: OwnedFd,
        token: u64,
        idle_timeout: u64,
    ) -> io::Result<Self> {
        if option(&socket, libc::SO_TYPE)? != libc::SOCK_STREAM {
            return Err(invalid("a connection needs a stream socket"));
        }
        if option(&socket, libc::SO_ACCEPTCONN)? != 0 {
            return Err(invalid(
                "a listener is no connection; watch it on the reactor's queue",
            ));
        }
        Ok(Self {
            index: state.borrow_mut().add(&socket, token, idle_timeout)?,
            state: Rc::clone(state),
            socket: ManuallyDrop::new(socket),
        })
    }

    /// The number that it was added with.
    pub fn token(&self) -> u64 {
        self.state.borrow().slots[self.index as usize].token
    }

    /// Sends all of `data`, after what was sent before. It makes no system call: the
    /// data goes when the reactor next fetches events, or is
    /// [flushed](super::Reactor::flush).
    ///
    /// Success makes no event, and failure [`SendFailed`](super::Event::SendFailed).
    /// Nothing limits how much can wait, so heed [`Stalled`](super::Event::Stalled).
    ///
    /// Small sends that follow one another are joined, so a header and a body go in
    /// one packet. A [`Buffer`](super::Buffer) is sent from where it is, and then returns
    /// to its pool. If it has to wait it is copied, so a slow peer holds none.
    ///
    /// # Errors
    ///
    /// `BrokenPipe` after [`shutdown`](Self::shutdown), or if an earlier send has failed.
    /// That failure may still be on its way as an event, so this is no reason to stop a server.
    #[inline(always)]
    pub fn send(&self, data: impl Into<Payload>) -> io::Result<()> {
        let payload = data.into();
        self.state.borrow_mut().send(self.index, payload)
    }

    /// Has the peer read end-of-file after the last send. Receiving goes on.
    ///
    /// To be sure that a peer which is still sending gets the last answer, call this
    /// and drop the connection at [`Ended`](super::Event::Ended).
    pub fn shutdown(&self) -> io::Result<()> {
        self.state.borrow_mut().shutdown(self.index)
    }

    /// Stops receiving, and the idle timeout. Data waits in the socket, but an event
    /// that was fetched already is still handed out.
    pub fn pause(&self) -> io::Result<()> {
        let mut state = self.state.borrow_mut();
        state.modify(self.index, |slot| slot.paused = true)
    }

    /// Receives again, and starts the idle timeout over. After
    /// [`Ended`](super::Event::Ended), that is reported again.
    pub fn resume(&self) -> io::Result<()> {
        let mut state = self.state.borrow_mut();
        state.modify(self.index, |slot| slot.paused = false)
    }

    /// Has [`Idle`](super::Event::Idle) reported whenever nothing has been received
    /// for this long, counting from now. Data restarts it with no help; sends do not.
    /// `None` turns it off. Zero does not: it is always due.
    pub fn set_idle_timeout(&self, timeout: impl Into<Option<Duration>>) -> io::Result<()> {
        let timeout = nanos(timeout.into());
        let mut state = self.state.borrow_mut();
        state.modify(self.index, |slot| slot.idle_timeout = timeout)
    }
}

fn option(socket: &OwnedFd, name: libc::c_int) -> io::Result<libc::c_int> {
    let (mut answer, mut len) = (0, size_of::<libc::c_int>() as libc::socklen_t);
    let (fd, value) = (socket.as_raw_fd(), (&raw mut answer).cast());
    // SAFETY: `value` is writable for `len` bytes.
    raw::check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, name, value, &mut len) })?;
    Ok(answer)
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let socket = unsafe { ManuallyDrop::take(&mut self.socket) };
        self.state.borrow_mut().remove(self.index, socket);
    }
}

/// For socket options and addresses. A write through it overtakes the sends that wait.
impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Connection {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("socket", &self.as_raw_fd())
            .field("token", &self.token())
            .finish_non_exhaustive()
    }
}
