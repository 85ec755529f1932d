// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a watch reports.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use crate::sys::*;
use crate::watch::REMOVE_AT_FIRST_EVENT;
use crate::{Completion, InodeEvents, Message, PollEvents, Signal, SocketEvents, WatchId, raw};

/// One report of a watch.
#[derive(Debug)]
#[non_exhaustive]
pub struct Event {
    /// The number that the watch was added with.
    pub token: u64,
    /// The watch.
    pub watch: WatchId,
    /// What happened.
    pub kind: Kind,
    /// The priority at which it was delivered.
    pub priority: u8,
    /// The group in which it was delivered.
    pub group: u8,
    /// Whether the watch ended with this event, and needs no removing.
    pub last: bool,
}

/// What happened, by kind of source.
#[derive(Debug)]
#[non_exhaustive]
// A tag of one byte would have the bytes after it copied one by one.
#[repr(u32)]
pub enum Kind {
    /// A socket is ready.
    #[non_exhaustive]
    Socket {
        /// For what.
        ready: SocketEvents,
        /// The bytes or connections waiting, if the watch is [`counted`](crate::Watch::counted).
        count: Option<u32>,
    },
    /// A descriptor is ready.
    Poll(PollEvents),
    /// A timer fired, or its clock was set.
    #[non_exhaustive]
    Timer {
        /// How often it fired since its last event: 0 if the clock was only set.
        expirations: u32,
        /// When: the low 32 bits of its clock, in milliseconds.
        clock_ms: u32,
        /// Whether the time of day was set, for a timer that is
        /// [`reporting_clock_set`](crate::Timer::reporting_clock_set).
        clock_set: bool,
    },
    /// A file or directory changed, in all these ways since the last event.
    Inode(InodeEvents),
    /// A signal arrived.
    Signal(Signal),
    /// A process exited.
    #[non_exhaustive]
    Exit {
        /// Which.
        pid: u32,
        /// How, if this process is its parent or had the right to signal it.
        status: Option<ExitStatus>,
    },
    /// A user event was posted.
    #[non_exhaustive]
    User {
        /// The bits of all posts since the last event.
        bits: u32,
        /// The newest post's word.
        data: u64,
    },
    /// A message arrived.
    Message(Message),
    /// A [`start_recv`](crate::Waiter::start_recv) is over.
    Received(Completion),
    /// A [`start_send`](crate::Waiter::start_send) is over.
    Sent(Completion),
    /// The client closed its last copy of a handle.
    HandleClosed,
    /// Another kernel module raised an event.
    #[non_exhaustive]
    Provider {
        /// The bits raised since the last event.
        bits: u32,
        /// The provider's newest word.
        data: u64,
    },
    /// A gathered change to the watch was refused, or its provider closed it.
    Failed(io::Error),
    /// An event of a watch from the [`raw`] layer that has no typed form.
    Raw(ukevent),
}

impl Kind {
    #[inline]
    pub(crate) fn decode(event: &ukevent) -> Self {
        let [first, second] = event.ret_data;
        let (bits, number) = (event.event, event.id.raw[0]);
        let data = u64::from(first) | (u64::from(second) << 32);
        if let Some(error) = raw::error(event) {
            return Self::Failed(error);
        }
        match event.type_ {
            KEVENT_SOCKET => Self::Socket {
                ready: SocketEvents::from_bits_retain(bits),
                count: (event.req_flags & KEVENT_REQ_SOCKET_COUNT != 0).then_some(first),
            },
            KEVENT_POLL => Self::Poll(PollEvents::from_bits_retain(bits)),
            KEVENT_TIMER => Self::Timer {
                expirations: second,
                clock_ms: first,
                clock_set: bits & KEVENT_TIMER_CLOCK_SET != 0,
            },
            KEVENT_INODE => Self::Inode(InodeEvents::from_bits_retain(bits)),
            KEVENT_SIGNAL => Self::Signal(Signal {
                number: number as _,
                pid: first,
                uid: second,
                code: event.ext[0] as _,
                value: event.ext[1],
            }),
            KEVENT_PROC => Self::Exit {
                pid: number,
                status: (second == 1).then(|| ExitStatus::from_raw(first as i32)),
            },
            KEVENT_USER => Self::User { bits, data },
            KEVENT_MESSAGE => Self::Message(Message {
                code: number,
                data: event.ext,
                pid: first,
                uid: second,
            }),
            KEVENT_HANDLE => Self::HandleClosed,
            KEVENT_PROVIDER_FIRST..=KEVENT_PROVIDER_LAST => Self::Provider { bits, data },
            _ => Self::Raw(*event),
        }
    }
}

/// What an event means for its watch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Lives,
    /// The kernel has removed it, or never added it.
    Gone,
    /// It has ended, but the kernel still has it.
    ToRemove,
}

impl Fate {
    #[inline]
    pub(crate) fn after_event(event: &ukevent) -> Self {
        let once = event.req_flags & KEVENT_REQ_ONESHOT != 0;
        let gone = match event.type_ {
            // Its twin is left.
            KEVENT_SIGNAL if once => return Self::ToRemove,
            KEVENT_SOCKET | KEVENT_POLL | KEVENT_INODE
                if event.ext[1] == REMOVE_AT_FIRST_EVENT && crate::queue::is_key(event.user) =>
            {
                return Self::ToRemove;
            }
            KEVENT_INODE => event.event & (KEVENT_INODE_DELETE_SELF | KEVENT_INODE_UNMOUNT) != 0,
            KEVENT_HANDLE => true,
            KEVENT_PROVIDER_FIRST..=KEVENT_PROVIDER_LAST => {
                event.ret_flags & KEVENT_RET_BROKEN != 0
            }
            _ => false,
        };
        if gone || once {
            Self::Gone
        } else {
            Self::Lives
        }
    }

    pub(crate) fn after_answer(change: &ukevent) -> Self {
        if u32::from(change.op) == KEVENT_CTL_ADD {
            Self::Gone
        } else {
            Self::Lives
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Setting the clock needs root, which the tests of the device lack.
    #[test]
    fn a_set_clock_is_told_from_an_expiry() {
        let kind = Kind::decode(&ukevent {
            type_: KEVENT_TIMER,
            event: KEVENT_TIMER_CLOCK_SET,
            ..Default::default()
        });
        assert!(matches!(
            kind,
            Kind::Timer {
                expirations: 0,
                clock_set: true,
                ..
            }
        ));
    }
}
