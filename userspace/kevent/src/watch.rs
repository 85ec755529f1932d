// SPDX-License-Identifier: MIT OR Apache-2.0
//! What to watch, and the name of a watch that was added.

pub(crate) mod filters;

use std::ffi::c_int;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use crate::queue::with_room_for_restarts;
use crate::sys::*;
use crate::{InodeEvents, Messages, PollEvents, SocketEvents, Timer};

/// In `ext[1]` of a SOCKET, POLL or INODE watch: the crate removes it at its first event.
///
/// The kernel is asked for DISPATCH and not ONESHOT, so that a descriptor's watch
/// can be missing from the kernel only because its file has closed, and so that a
/// directory's names outlast the event.
pub(crate) const REMOVE_AT_FIRST_EVENT: u64 = 1;
/// In `ext[1]` of a POLL watch: it stands in for the watch of the signal in `ext[0]`.
pub(crate) const TWIN_OF_SIGNAL: u64 = 2;

/// A source and how to report it, ready for [`Queue::add`](crate::Queue::add).
///
/// A watch is level-triggered unless it says otherwise: it is reported again
/// and again while its source stays ready.
///
/// ```standalone_crate
/// use kevent::{Queue, SocketEvents, Watch};
///
/// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
/// let watch = Watch::socket(&listener, SocketEvents::ACCEPT).edge().priority(5);
/// Queue::new()?.add(watch, 0)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use = "a watch does nothing until it is added to a queue"]
pub struct Watch<'fd> {
    record: ukevent,
    descriptor: PhantomData<BorrowedFd<'fd>>,
}

/// Sources that are descriptors. A watch does not keep its file open.
impl<'fd> Watch<'fd> {
    /// A socket's readiness. Reports [`Kind::Socket`](crate::Kind::Socket).
    #[inline]
    pub fn socket(socket: &'fd impl AsFd, events: SocketEvents) -> Self {
        Self::descriptor(KEVENT_SOCKET, socket, events.bits())
    }

    /// The readiness of anything that epoll accepts, or of another queue.
    /// Reports [`Kind::Poll`](crate::Kind::Poll).
    #[inline]
    pub fn poll(fd: &'fd impl AsFd, events: PollEvents) -> Self {
        Self::descriptor(KEVENT_POLL, fd, events.bits())
    }

    /// Short for [`poll`](Self::poll) with [`PollEvents::IN`].
    #[inline]
    pub fn readable(fd: &'fd impl AsFd) -> Self {
        Self::poll(fd, PollEvents::IN)
    }

    /// Short for [`poll`](Self::poll) with [`PollEvents::OUT`].
    #[inline]
    pub fn writable(fd: &'fd impl AsFd) -> Self {
        Self::poll(fd, PollEvents::OUT)
    }

    /// Changes to a file, or to a directory and its entries. Reports
    /// [`Kind::Inode`](crate::Kind::Inode); [`Queue::read_names`](crate::Queue::read_names)
    /// tells which entries.
    ///
    /// `file` must be open for reading or with `O_PATH`, and may be closed once the watch is
    /// added. For trees and followed names there is [`paths`](crate::paths).
    pub fn inode(file: &'fd impl AsFd, events: InodeEvents) -> Self {
        let unasked = InodeEvents::OVERFLOW | InodeEvents::UNMOUNT;
        Self::descriptor(KEVENT_INODE, file, (events - unasked).bits())
    }

    /// Receives from a socket, into each buffer that
    /// [`Waiter::start_recv`](crate::Waiter::start_recv) lends it.
    pub fn recv(socket: &'fd impl AsFd) -> Self {
        Self::descriptor(KEVENT_RECV, socket, KEVENT_RECV_DONE).disabled()
    }

    /// Sends on a socket each buffer that
    /// [`Waiter::start_send`](crate::Waiter::start_send) lends it.
    pub fn send(socket: &'fd impl AsFd) -> Self {
        Self::descriptor(KEVENT_SEND, socket, KEVENT_SEND_DONE).disabled()
    }

    #[inline]
    fn descriptor(type_: u32, fd: &'fd impl AsFd, event: u32) -> Self {
        Self::new(type_, kevent_id::new(fd.as_fd().as_raw_fd() as u32), event)
    }

    #[inline]
    fn new(type_: u32, id: kevent_id, event: u32) -> Self {
        Self {
            record: ukevent {
                id,
                type_,
                event,
                ..Default::default()
            },
            descriptor: PhantomData,
        }
    }
}

/// Sources that need no descriptor.
impl Watch<'static> {
    /// A timer. Reports [`Kind::Timer`](crate::Kind::Timer). Re-arming or modifying the
    /// watch starts it over, which makes a cheap idle timeout.
    ///
    /// A timer that does not repeat is [`once`](Self::once); say
    /// [`dispatch`](Self::dispatch) to keep it for reuse.
    #[inline]
    pub fn timer(timer: Timer) -> Self {
        let mut watch =
            Self::new(KEVENT_TIMER, kevent_id::default(), KEVENT_TIMER_FIRED).with(timer.flags);
        watch.record.ext = [with_room_for_restarts(timer.first), timer.period];
        if timer.period == 0 {
            watch.once()
        } else {
            watch
        }
    }

    /// A signal. Reports [`Kind::Signal`](crate::Kind::Signal).
    ///
    /// While the watch lasts the signal takes no default action, whichever threads
    /// have it blocked. For that the crate installs a handler, which calls any that
    /// was there before. To cover the time without a watch, see
    /// [`block_signals`](crate::block_signals), which a fault such as `SIGSEGV` needs too.
    pub fn signal(signal: c_int) -> Self {
        Self::new(
            KEVENT_SIGNAL,
            kevent_id::new(signal as u32),
            KEVENT_SIGNAL_FIRED,
        )
    }

    /// The exit of any process, which is not reaped. Reports
    /// [`Kind::Exit`](crate::Kind::Exit), [`once`](Self::once).
    pub fn exit(pid: u32) -> Self {
        Self::new(KEVENT_PROC, kevent_id::new(pid), KEVENT_PROC_EXIT).once()
    }

    /// An event that any thread can trigger with [`Queue::post`](crate::Queue::post).
    /// Reports [`Kind::User`](crate::Kind::User).
    pub fn user() -> Self {
        Self::new(KEVENT_USER, kevent_id::default(), 0)
    }

    /// Messages to this process, by code, by [`Class`](crate::Class) or as
    /// [`Messages`] describes. Reports each as a [`Kind::Message`](crate::Kind::Message).
    pub fn messages(messages: impl Into<Messages>) -> Self {
        let messages = messages.into();
        let mut watch = Self::new(
            KEVENT_MESSAGE,
            kevent_id::new(messages.code),
            KEVENT_MESSAGE_RECEIVED,
        );
        watch.record.ext[0] = messages.backlog.into();
        watch.with(messages.flags).priority(messages.priority)
    }

    /// A source of another kernel module, which defines `id`, `bits` and `ext`.
    /// Reports [`Kind::Provider`](crate::Kind::Provider). Adding it fails unless
    /// a module provides `type_`, a number from 32 to 63.
    pub fn provider(type_: u32, id: u64, bits: u32, ext: [u64; 2]) -> Self {
        // Passing for a built-in type, this could lend the kernel any address.
        let type_ = if type_ < KEVENT_PROVIDER_FIRST {
            u32::MAX
        } else {
            type_
        };
        let mut watch = Self::new(type_, kevent_id::from_u64(id), bits);
        watch.record.ext = ext;
        watch
    }
}

/// How a watch reports. An option that does not suit the source fails the
/// change with `InvalidInput`.
impl Watch<'_> {
    /// Reports once for each wake-up of the source. Read or write until
    /// `WouldBlock`, or what is left may never be reported.
    #[inline]
    pub fn edge(self) -> Self {
        self.with(KEVENT_REQ_ET)
    }

    /// The first event removes the watch.
    #[inline]
    pub fn once(mut self) -> Self {
        self.record.req_flags &= !KEVENT_REQ_DISPATCH;
        self.with(KEVENT_REQ_ONESHOT)
    }

    /// Each event disables the watch until it is [re-armed](crate::Queue::rearm), so that one thread
    /// at a time handles the source.
    #[inline]
    pub fn dispatch(mut self) -> Self {
        self.record.req_flags &= !KEVENT_REQ_ONESHOT;
        self.with(KEVENT_REQ_DISPATCH)
    }

    /// Reports nothing until it is [resumed](crate::Queue::resume) or modified. Posts, messages and changes to an
    /// inode are kept meanwhile.
    #[inline]
    pub fn disabled(self) -> Self {
        self.with(KEVENT_REQ_DISABLED)
    }

    /// Of all such watches on one file, in any queue, each wake-up readies one.
    /// Queues with a sleeping thread take turns.
    #[inline]
    pub fn wake_one(self) -> Self {
        self.with(KEVENT_REQ_WAKEUP_ONE)
    }

    /// From 0, the default, to 31. The highest priority that is ready is fetched first.
    #[inline]
    pub fn priority(mut self, priority: u8) -> Self {
        self.record.priority = priority;
        self
    }

    /// From 0, the default, to 15. Events of different groups are never fetched together.
    #[inline]
    pub fn group(mut self, group: u8) -> Self {
        self.record.group = group;
        self
    }

    /// Takes the priority and group that a handle's daemon, a provider or a
    /// watched queue supplies.
    #[inline]
    pub fn inherit_priority(self) -> Self {
        self.with(KEVENT_REQ_INHERIT)
    }

    /// For a socket: events count the bytes to read or the connections to accept.
    #[inline]
    pub fn counted(self) -> Self {
        self.with(KEVENT_REQ_SOCKET_COUNT)
    }

    /// For a directory: keeps no log of names.
    pub fn without_names(self) -> Self {
        self.with(KEVENT_REQ_INODE_NO_NAMES)
    }

    /// For a directory: leaves out entries that are open but have no name any more, or none yet.
    pub fn without_unlinked(self) -> Self {
        self.with(KEVENT_REQ_INODE_NO_UNLINKED)
    }

    #[inline]
    fn with(mut self, flags: u32) -> Self {
        self.record.req_flags |= flags;
        self
    }

    /// The change that adds this watch, but for its `user`.
    #[inline]
    pub(crate) fn record(&self) -> ukevent {
        let mut record = self.record;
        if matches!(record.type_, KEVENT_SOCKET | KEVENT_POLL | KEVENT_INODE)
            && record.req_flags & KEVENT_REQ_ONESHOT != 0
        {
            record.req_flags ^= KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH;
            record.ext[1] = REMOVE_AT_FIRST_EVENT;
        }
        record
    }
}

/// The name of a watch in its queue, and in the duplicates made since it was added. It
/// is never given to another watch, so using it after the watch has ended does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WatchId {
    /// The record's `user`, and the watch's key in the table.
    pub(crate) key: u64,
    pub(crate) id: kevent_id,
    pub(crate) type_: u32,
    pub(crate) queue: u32,
}

impl WatchId {
    /// A record that names this watch, for the [`raw`](crate::raw) layer.
    #[inline]
    pub fn to_raw(self) -> ukevent {
        ukevent {
            id: self.id,
            type_: self.type_,
            user: self.key,
            ..Default::default()
        }
    }

    /// The watch that `record` names, of the queue with this number.
    #[inline]
    pub(crate) fn of(record: &ukevent, queue: u32) -> Self {
        Self {
            key: record.user,
            id: record.id,
            type_: record.type_,
            queue,
        }
    }

    #[inline]
    pub(crate) fn change(self, op: u32) -> ukevent {
        ukevent {
            op: op as u8,
            ..self.to_raw()
        }
    }

    #[inline]
    pub(crate) fn is_transfer(self) -> bool {
        matches!(self.type_, KEVENT_RECV | KEVENT_SEND)
    }

    /// The descriptor whose last close ends the watch.
    #[inline]
    pub(crate) fn descriptor(self) -> Option<u32> {
        matches!(
            self.type_,
            KEVENT_SOCKET | KEVENT_POLL | KEVENT_RECV | KEVENT_SEND | KEVENT_BYTES | KEVENT_FILE
        )
        .then_some(self.id.raw[0])
    }
}

/// What a daemon says of a [handle](crate::Queue::add_handle).
/// [`PollEvents`] converts to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Readiness {
    pub(crate) events: PollEvents,
    pub(crate) class: Option<(u8, u8)>,
}

impl Readiness {
    /// Ready for `events`, at a priority and in a group that pass to the client's
    /// watch if it says [`inherit_priority`](Watch::inherit_priority).
    pub fn with_priority(events: PollEvents, priority: u8, group: u8) -> Self {
        Self {
            events,
            class: Some((priority, group)),
        }
    }
}

impl From<PollEvents> for Readiness {
    fn from(events: PollEvents) -> Self {
        Self {
            events,
            class: None,
        }
    }
}
