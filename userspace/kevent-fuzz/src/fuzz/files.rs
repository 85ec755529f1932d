// SPDX-License-Identifier: MIT OR Apache-2.0
//! The descriptors of a program, at fixed numbers.
//!
//! A *slot* is a pair of numbers: an end to watch and, one higher, the end that
//! stirs it. It is filled when first used. From then on any lane may close or
//! replace either end at any moment.

use std::fs::{self, File};
use std::io::{Result, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use libc::{IPPROTO_MPTCP, IPPROTO_SCTP, IPPROTO_TCP, c_int};

use super::dice::Dice;
use super::lane::SIGNALS;
use crate::os;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Queue,
    UnixStream,
    UnixDatagram,
    UnixListener,
    /// A connection of this protocol.
    Stream(c_int),
    Listener(c_int),
    SctpOneToMany,
    Tls,
    Udp,
    Pipe,
    PipeWriter,
    Fifo,
    Eventfd,
    Timerfd,
    Signalfd,
    Pidfd,
    Epoll,
    PtyMaster,
    PtySlave,
    /// Filled by `KEVENT_IOC_HANDLE`.
    Handle,
    IoUring,
    Inotify,
    Fanotify,
    Userfaultfd,
    Perf,
    MountTable,
    Pressure,
    Directory(&'static str),
    Regular(&'static str),
}

#[rustfmt::skip]
const SLOTS: [Kind; 45] = {
    use Kind::*;
    [
        Queue, Queue, Queue, Queue, Queue, Queue, Queue,
        UnixStream, UnixStream, UnixDatagram, UnixListener, Udp, SctpOneToMany, Tls,
        Stream(IPPROTO_TCP), Stream(IPPROTO_MPTCP), Stream(IPPROTO_SCTP),
        Listener(IPPROTO_TCP), Listener(IPPROTO_MPTCP), Listener(IPPROTO_SCTP),
        Epoll, Epoll, Handle, IoUring,
        Pipe, PipeWriter, Fifo, Eventfd, Timerfd, Signalfd, Pidfd, PtyMaster, PtySlave,
        Inotify, Fanotify, Userfaultfd, Perf, MountTable, Pressure,
        Directory("."), Directory("dir"), Directory("mount"),
        Regular("a"), Regular("dir/a"), Regular("mount/a"),
    ]
};
pub const QUEUES: Range<usize> = 0..7;
pub const SOCKETS: Range<usize> = 7..20;
pub const EPOLLS: Range<usize> = 20..22;
pub const HANDLE: usize = 22;
pub const IO_URING: usize = 23;
pub const INODES: Range<usize> = 39..45;
pub const ALL: Range<usize> = 0..SLOTS.len();

/// Above every descriptor that an `OwnedFd` gets.
const FIRST: RawFd = 100;

pub fn number(slot: usize) -> RawFd {
    FIRST + 2 * slot as RawFd
}

/// The slot that a number belongs to.
pub fn slot_of(fd: RawFd) -> Option<usize> {
    let slot = usize::try_from(fd.checked_sub(FIRST)?).ok()? / 2;
    ALL.contains(&slot).then_some(slot)
}

pub fn kind(slot: usize) -> Kind {
    SLOTS[slot]
}

type Ends = (OwnedFd, Option<OwnedFd>);

fn one(near: impl Into<OwnedFd>) -> Ends {
    (near.into(), None)
}

fn two<T: Into<OwnedFd>>((near, far): (T, T)) -> Ends {
    (near.into(), Some(far.into()))
}

fn swapped<T>((near, far): (T, T)) -> (T, T) {
    (far, near)
}

fn connection(protocol: c_int) -> Result<(OwnedFd, OwnedFd)> {
    let listener = os::listener(libc::SOCK_STREAM, protocol)?;
    let client = os::connect_to(listener.as_raw_fd())?;
    Ok((os::accept(listener.as_raw_fd())?, client))
}

fn create(kind: Kind) -> Result<Ends> {
    const ANY_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);

    Ok(match kind {
        Kind::Queue => one(kevent::raw::open(0)?),
        Kind::UnixStream => two(UnixStream::pair()?),
        Kind::UnixDatagram => two(UnixDatagram::pair()?),
        Kind::UnixListener => {
            let _ = fs::remove_file("socket");
            one(UnixListener::bind("socket")?)
        }
        Kind::Stream(protocol) => two(connection(protocol)?),
        Kind::Listener(protocol) => one(os::listener(libc::SOCK_STREAM, protocol)?),
        Kind::SctpOneToMany => {
            let near = os::listener(libc::SOCK_SEQPACKET, IPPROTO_SCTP)?;
            two(swapped((os::connect_to(near.as_raw_fd())?, near)))
        }
        Kind::Tls => {
            let (near, far) = connection(IPPROTO_TCP)?;
            os::start_tls(near.as_raw_fd())?;
            os::start_tls(far.as_raw_fd())?;
            two((near, far))
        }
        Kind::Udp => {
            let (near, far) = (UdpSocket::bind(ANY_PORT)?, UdpSocket::bind(ANY_PORT)?);
            near.connect(far.local_addr()?)?;
            far.connect(near.local_addr()?)?;
            two((near, far))
        }
        Kind::Pipe => two(os::pipe()?),
        Kind::PipeWriter => two(swapped(os::pipe()?)),
        Kind::Fifo => {
            let _ = os::make_fifo(c"fifo");
            let open = |write: bool| {
                (File::options().read(!write).write(write))
                    .custom_flags(libc::O_NONBLOCK)
                    .open("fifo")
            };
            two((open(false)?, open(true)?))
        }
        Kind::Eventfd | Kind::Handle => one(os::eventfd()?),
        Kind::Timerfd => one(os::timerfd(Duration::from_millis(5))?),
        Kind::Signalfd => one(os::signalfd(&SIGNALS)?),
        Kind::Pidfd => one(os::pidfd(os::pid())?),
        Kind::Epoll => one(os::epoll()?),
        Kind::PtyMaster => two(os::pty()?),
        Kind::PtySlave => two(swapped(os::pty()?)),
        Kind::IoUring => one(os::io_uring()?.0),
        Kind::Inotify => one(os::inotify(c".")?),
        Kind::Fanotify => one(os::fanotify(c".")?),
        Kind::Userfaultfd => one(os::userfaultfd()?),
        Kind::Perf => one(os::page_fault_sampler()?),
        Kind::MountTable => one(File::open("/proc/self/mounts")?),
        Kind::Pressure => {
            let mut trigger = File::options().write(true).open("/proc/pressure/cpu")?;
            trigger.write_all(b"some 1 2000000\0")?;
            one(trigger)
        }
        Kind::Directory(path) => {
            make_directory(path);
            one(File::open(path)?)
        }
        Kind::Regular(path) => {
            make_directory(path.split_once('/').map_or(".", |(parent, _)| parent));
            two(swapped((File::create(path)?, File::open(path)?)))
        }
    })
}

/// A program carries on without a file that it cannot make, so a kind that this
/// kernel lacks would go untested in silence.
pub fn try_each_kind() -> anyhow::Result<()> {
    SLOTS.into_iter().try_for_each(|kind| {
        (create(kind).map(drop)).with_context(|| format!("cannot make a file of kind {kind:?}"))
    })
}

/// In a program with its own namespaces, `mount` gets a file system.
fn make_directory(path: &str) {
    if fs::create_dir(path).is_ok() && path == "mount" {
        let _ = os::mount_tmpfs(c"mount");
    }
}

pub struct Files {
    filled: [AtomicBool; SLOTS.len()],
}

impl Default for Files {
    fn default() -> Self {
        Self {
            filled: SLOTS.map(|_| AtomicBool::new(false)),
        }
    }
}

impl Files {
    /// The near end of a slot, which is filled if it never was.
    pub fn get(&self, slot: usize) -> RawFd {
        if !self.filled[slot].load(Relaxed) {
            self.fill(slot, SLOTS[slot]);
        }
        number(slot)
    }

    /// Mostly a descriptor from these slots, else any, or one that is not open.
    pub fn pick(&self, slots: Range<usize>, dice: &mut Dice) -> RawFd {
        let slots = if dice.one_in(24) { ALL } else { slots };
        let near = self.get(slots.start + dice.below(slots.len()));
        dice.mostly(near, 12, &[near + 1, near + 1, near + 1, -1, RawFd::MAX])
    }

    /// A queue, most often one of the first two.
    pub fn queue(&self, dice: &mut Dice) -> RawFd {
        self.get(dice.pick(&[0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 3, 4, 5, 6]))
    }

    /// Puts new files under a slot's numbers.
    pub fn fill(&self, slot: usize, kind: Kind) {
        let Ok((near, far)) = create(kind) else {
            return;
        };
        for (end, fd) in [Some(near), far].into_iter().flatten().zip(number(slot)..) {
            if kind != Kind::Queue {
                let _ = os::set_flags(end.as_raw_fd(), libc::O_NONBLOCK);
            }
            self.install(end, fd);
        }
    }

    /// Moves a file to one of the fixed numbers.
    pub fn install(&self, file: OwnedFd, fd: RawFd) {
        if let Some(slot) = slot_of(fd) {
            let _ = os::duplicate(file.as_raw_fd(), fd);
            self.filled[slot].store(true, Relaxed);
        }
    }

    /// Closes one end. After the near one, the slot's next use fills it again.
    pub fn close(&self, fd: RawFd) {
        if let Some(slot) = slot_of(fd) {
            os::close(fd);
            self.filled[slot].fetch_and(fd != number(slot), Relaxed);
        }
    }

    pub fn close_all(&self, queues_first: bool) {
        let all = number(ALL.start)..number(ALL.end);
        if queues_first {
            all.for_each(os::close);
        } else {
            all.rev().for_each(os::close);
        }
    }
}
