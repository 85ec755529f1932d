// SPDX-License-Identifier: MIT OR Apache-2.0
//! Opening a queue, and saying what to do if that fails.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::table::{MAX_CAPACITY, Table};
use super::{Queue, Shared};
use crate::invalid;
use crate::process::Process;
use crate::raw::{self, Ring};
use crate::sys::{KEVENT_ABI_VERSION, KEVENT_RING_EAGER};

/// How the kernel fills a queue's ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RingMode {
    /// When a thread waits: by priority, and checked against the source.
    Ordered,
    /// As sources wake, so that a thread that keeps up makes no system call.
    ///
    /// This covers user events, timers, and edge, once and dispatch watches of
    /// descriptors. They come in order of arrival, whatever their priority, and
    /// readiness is a hint. Other events, and those of a socket watch that
    /// counts or accepts, come as in an ordered ring.
    Eager,
}

/// The options of a new [`Queue`].
///
/// ```standalone_crate
/// use kevent::{Queue, RingMode, Watch};
///
/// let queue = Queue::builder().ring(RingMode::Eager, 256).open()?;
/// let mut waiter = queue.waiter();
/// let bell = queue.add(Watch::user(), 7)?;
///
/// queue.post(bell, 1, 0)?;
/// // The event is in shared memory already: this makes no system call.
/// assert_eq!(waiter.try_next().unwrap().token, 7);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    device: PathBuf,
    ring: Option<(RingMode, u32)>,
    max_watches: u32,
}

impl Default for Builder {
    fn default() -> Self {
        let max_watches = if usize::BITS > 32 { 1 << 21 } else { 1 << 18 };
        Self {
            device: "/dev/kevent".into(),
            ring: None,
            max_watches,
        }
    }
}

impl Builder {
    /// Delivers events through a mapped ring of `slots` events: a power of two,
    /// up to 1,048,576. A full ring loses nothing.
    pub fn ring(self, mode: RingMode, slots: u32) -> Self {
        Self {
            ring: Some((mode, slots)),
            ..self
        }
    }

    /// The most watches that the queue can have, up to 16,777,216. Each takes 64
    /// bytes of address space now, and of memory once it is used. The default is
    /// 2,097,152, or 262,144 in a 32-bit program.
    pub fn max_watches(self, max_watches: u32) -> Self {
        Self {
            max_watches,
            ..self
        }
    }

    /// Opens this node in place of `/dev/kevent`.
    pub fn device(self, path: impl Into<PathBuf>) -> Self {
        Self {
            device: path.into(),
            ..self
        }
    }

    /// Opens the queue. Its descriptor is closed on `exec`.
    ///
    /// # Errors
    ///
    /// `NotFound` if the module is not loaded, `PermissionDenied` if the node is
    /// not this user's to open, and `Unsupported` if the module is too old. The
    /// error's message says what to do.
    pub fn open(&self) -> io::Result<Queue> {
        if self.ring.is_some_and(|(_, slots)| !slots.is_power_of_two()) {
            return Err(invalid("a ring's size must be a power of two"));
        }
        if !(1..=MAX_CAPACITY).contains(&self.max_watches) {
            return Err(invalid(format!(
                "max_watches must be from 1 to {MAX_CAPACITY}"
            )));
        }
        Process::track_forks()?;
        let file = File::options().read(true).write(true).open(&self.device);
        let fd = OwnedFd::from(file.map_err(|error| explain(&self.device, error))?);
        let info = raw::info(fd.as_fd()).map_err(|error| explain(&self.device, error))?;
        check_abi(info.abi_version)?;
        if self.ring.is_some_and(|(_, slots)| slots > info.max_ring) {
            return Err(invalid(format!(
                "a ring has at most {} slots",
                info.max_ring
            )));
        }
        assemble(fd, self.ring, Table::new(self.max_watches)?)
    }
}

pub(super) fn assemble(
    fd: OwnedFd,
    ring: Option<(RingMode, u32)>,
    table: Table,
) -> io::Result<Queue> {
    let map = |(mode, slots)| {
        let flags = if mode == RingMode::Eager {
            KEVENT_RING_EAGER
        } else {
            0
        };
        Ring::new(fd.as_fd(), slots, flags).map(|ring| (ring, mode))
    };
    let ring = ring.map(map).transpose()?;
    let (transfers, signals, unread, handover) = Default::default();
    Ok(Queue {
        shared: Arc::new(Shared {
            fd,
            ring,
            table,
            transfers,
            signals,
            unread,
            handover,
        }),
    })
}

fn explain(device: &Path, error: io::Error) -> io::Error {
    let loaded = Path::new("/sys/module/kevent").exists();
    let (kind, advice) = match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) if loaded => (
            ErrorKind::NotFound,
            "the kevent module is loaded but this is not its node; in a container, pass /dev/kevent in from the host",
        ),
        Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => (
            ErrorKind::NotFound,
            "the kevent module is not loaded; run `sudo modprobe kevent`",
        ),
        Some(libc::EACCES | libc::EPERM) => (
            ErrorKind::PermissionDenied,
            "install kevent's udev rule, run `sudo usermod -aG kevent $USER` and log in again",
        ),
        Some(libc::ENOTTY) => (
            ErrorKind::Unsupported,
            "it is not a kevent device, or the module is too old; install a newer one",
        ),
        _ => return io::Error::new(error.kind(), format!("cannot open {device:?}: {error}")),
    };
    io::Error::new(kind, format!("cannot open {device:?}: {error}: {advice}"))
}

/// A newer module will do, since the ABI only grows.
fn check_abi(version: u32) -> io::Result<()> {
    if version >= KEVENT_ABI_VERSION {
        return Ok(());
    }
    let message = format!(
        "the kevent module has ABI version {version} and this program needs {KEVENT_ABI_VERSION}; \
         install a newer module and reload it"
    );
    Err(io::Error::new(ErrorKind::Unsupported, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_older_abi_is_refused() {
        let error = check_abi(KEVENT_ABI_VERSION - 1).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("install a newer module"));
        check_abi(KEVENT_ABI_VERSION + 1).unwrap();
    }
}
