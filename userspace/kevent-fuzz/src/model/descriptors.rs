// SPDX-License-Identifier: MIT OR Apache-2.0
//! SOCKET and POLL sources. `poll` says what is ready.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use fastrand::Rng;
use kevent::raw;
use kevent::sys::*;

use super::queue::{Queue, Through};
use super::{Afterwards, Source, Stirred, record};
use crate::os;

const IN: u32 = libc::EPOLLIN as u32;
const OUT: u32 = libc::EPOLLOUT as u32;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Socket,
    PolledSocket,
    Pipe,
    Eventfd,
    HandleClient,
    InnerQueue,
}

pub const KINDS: [Kind; 7] = [
    Kind::Socket,
    Kind::Socket,
    Kind::PolledSocket,
    Kind::Pipe,
    Kind::Eventfd,
    Kind::HandleClient,
    Kind::InnerQueue,
];

/// What makes the watched end readable.
enum Far {
    Stream(OwnedFd),
    /// A queue, and the type of the watch to post to.
    Posts(Queue, u32),
    HungUp,
}

pub struct Descriptor {
    kind: Kind,
    number: RawFd,
    ends: Option<(OwnedFd, Far)>,
}

impl Descriptor {
    pub fn open(kind: Kind) -> Result<Self> {
        let (near, far) = match kind {
            Kind::Socket | Kind::PolledSocket => {
                let (near, far) = UnixStream::pair()?;
                near.set_nonblocking(true)?;
                (near.into(), Far::Stream(far.into()))
            }
            Kind::Pipe => os::pipe().map(|(near, far)| (near, Far::Stream(far)))?,
            Kind::Eventfd => {
                let counter = os::eventfd()?;
                (counter.try_clone()?, Far::Stream(counter))
            }
            Kind::HandleClient => {
                let daemon = Queue::open(Through::GetEvents)?;
                let client = raw::handle(daemon.as_fd(), kevent_id::new(0), 0, 0)?;
                (client, Far::Posts(daemon, KEVENT_HANDLE))
            }
            Kind::InnerQueue => {
                let inner = Queue::open(Through::GetEvents)?;
                inner.must(KEVENT_CTL_ADD, record(KEVENT_USER, 0, 0))?;
                (
                    inner.as_fd().try_clone_to_owned()?,
                    Far::Posts(inner, KEVENT_USER),
                )
            }
        };
        Ok(Self {
            kind,
            number: near.as_raw_fd(),
            ends: Some((near, far)),
        })
    }

    fn far(&mut self) -> Result<&mut Far> {
        Ok(&mut self.ends.as_mut().context("closed")?.1)
    }

    /// Returns whether that must wake a reader.
    fn feed(&mut self) -> Result<bool> {
        // A queue wakes its watchers only when it becomes readable.
        let silent = self.kind == Kind::InnerQueue && os::poll(self.number, IN, 0)? != 0;
        match self.far()? {
            Far::Stream(far) => drop(os::write(far.as_raw_fd(), &1u64.to_ne_bytes())?),
            Far::Posts(queue, type_) => queue.must(KEVENT_CTL_POST, record(*type_, 0, IN))?,
            Far::HungUp => return Ok(false),
        }
        Ok(!silent)
    }

    fn drain(&mut self) -> Result<()> {
        match self.far()? {
            Far::Posts(queue, KEVENT_USER) => queue.take(1).map(drop),
            Far::Posts(queue, type_) => queue.must(KEVENT_CTL_POST, record(*type_, 0, 0)),
            _ => {
                let _ = os::read(self.number, &mut [0; 4096]);
                Ok(())
            }
        }
    }

    /// Returns whether there was a peer to do it.
    fn hang_up(&mut self) -> Result<bool> {
        let has_peer = !matches!(self.kind, Kind::Eventfd | Kind::InnerQueue);
        Ok(has_peer && !matches!(std::mem::replace(self.far()?, Far::HungUp), Far::HungUp))
    }
}

impl Source for Descriptor {
    fn record(&mut self, rng: &mut Rng) -> Result<ukevent> {
        let type_ = if self.kind == Kind::Socket {
            KEVENT_SOCKET
        } else {
            KEVENT_POLL
        };
        let bits = [IN, IN, IN, IN, IN, IN | OUT, OUT, 0][rng.usize(..8)];
        Ok(record(type_, self.number as u32, bits))
    }

    fn unwatched(&mut self) -> Result<()> {
        if self.ends.is_none() {
            *self = Self::open(self.kind)?;
        }
        Ok(())
    }

    fn stir(&mut self, _: &Queue, watch: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        if self.ends.is_none() {
            return Ok(Stirred::Nothing);
        }
        let woke = match rng.u8(..24) {
            0 | 1 => {
                self.ends = None;
                return Ok(Stirred::Closed);
            }
            2 => self.hang_up()?,
            3..12 => self.drain().map(|()| false)?,
            _ => self.feed()? && watch.is_some_and(|watch| watch.event & IN != 0),
        };
        Ok(if woke {
            Stirred::Woke
        } else {
            Stirred::Touched
        })
    }

    fn ready(&self, watch: &ukevent) -> Result<u32> {
        Ok(os::poll(self.number, watch.event, 0)?)
    }

    fn delivered(&mut self, _: &ukevent) -> Result<Afterwards> {
        Ok(Afterwards::Stays)
    }
}
