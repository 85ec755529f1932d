// SPDX-License-Identifier: MIT OR Apache-2.0
//! Messages between processes: their codes, and who accepts them.

use std::{fmt, io};

use crate::sys::*;

/// A name for one of the 16 classes of message codes. A code's top four bits
/// are its class. Sender and receiver agree on it by sharing the constant.
///
/// ```standalone_crate
/// use kevent::Class;
///
/// const CLOCK: Class = Class::new("clock", 3);
/// const TICK: u32 = CLOCK.code(1);
/// assert_eq!(TICK, 0x3000_0001);
/// assert!(CLOCK.contains(TICK));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Class {
    name: &'static str,
    base: u32,
}

impl Class {
    /// Names class `number`.
    ///
    /// # Panics
    ///
    /// If `number` is above 15. In a constant, that is an error at compile time.
    pub const fn new(name: &'static str, number: u8) -> Self {
        assert!(number < 16, "a message class is a number from 0 to 15");
        Self::of(name, (number as u32) << KEVENT_MESSAGE_CLASS_SHIFT)
    }

    /// Names the class that `code` belongs to.
    pub const fn of(name: &'static str, code: u32) -> Self {
        Self {
            name,
            base: code & KEVENT_MESSAGE_CLASS_MASK,
        }
    }

    /// The code of this class that has the low 28 bits of `n`.
    pub const fn code(self, n: u32) -> u32 {
        self.base | (n & !KEVENT_MESSAGE_CLASS_MASK)
    }

    /// Whether `code` belongs to this class.
    pub const fn contains(self, code: u32) -> bool {
        code & KEVENT_MESSAGE_CLASS_MASK == self.base
    }

    /// The name that it was given.
    pub const fn name(self) -> &'static str {
        self.name
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

/// The messages that a [`Watch::messages`](crate::Watch::messages) accepts.
///
/// A process can accept each code, and each class, with one watch at a time. A
/// watch of the exact code wins over a watch of its class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Messages {
    pub(crate) code: u32,
    pub(crate) class: Option<Class>,
    pub(crate) backlog: u32,
    pub(crate) priority: u8,
    pub(crate) flags: u32,
}

impl Messages {
    /// Those with this code.
    pub const fn code(code: u32) -> Self {
        Self {
            code,
            class: None,
            backlog: 0,
            priority: 0,
            flags: 0,
        }
    }

    /// Those with any code of this class.
    pub const fn class(class: Class) -> Self {
        Self {
            class: Some(class),
            flags: KEVENT_REQ_MESSAGE_CLASS,
            ..Self::code(class.base)
        }
    }

    /// How many may wait before senders get `WouldBlock`: 256 unless set, and at most 65,536.
    pub const fn backlog(self, backlog: u32) -> Self {
        Self { backlog, ..self }
    }

    /// The same as [`Watch::priority`](crate::Watch::priority).
    pub const fn priority(self, priority: u8) -> Self {
        Self { priority, ..self }
    }

    /// Only those sent to the [`thread_id`](crate::thread_id) of the thread that adds the watch.
    pub const fn for_this_thread(self) -> Self {
        Self {
            flags: self.flags | KEVENT_REQ_MESSAGE_THREAD,
            ..self
        }
    }

    /// Also from senders that have no right to signal this process.
    pub const fn admit_anyone(self) -> Self {
        Self {
            flags: self.flags | KEVENT_REQ_MESSAGE_ANYONE,
            ..self
        }
    }
}

impl From<u32> for Messages {
    fn from(code: u32) -> Self {
        Self::code(code)
    }
}

impl From<Class> for Messages {
    fn from(class: Class) -> Self {
        Self::class(class)
    }
}

/// A message that has arrived. The kernel fills in the sender, who cannot forge it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// The code that it was sent with.
    pub code: u32,
    /// The sender's two words.
    pub data: [u64; 2],
    /// The sender, or 0 if it is outside this process's pid namespace.
    pub pid: u32,
    /// The sender's real user id.
    pub uid: u32,
}

/// One message of a [`Queue::send_messages`](crate::Queue::send_messages), and its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Outgoing(kevent_message);

impl Outgoing {
    /// A message for a process or a thread.
    pub fn new(pid: u32, code: u32, data: [u64; 2]) -> Self {
        Self(kevent_message {
            pid: pid as i32,
            code,
            data,
            ..Default::default()
        })
    }

    /// Who it is for.
    pub fn pid(&self) -> u32 {
        self.0.pid as u32
    }

    /// How the last attempt to send it ended.
    pub fn result(&self) -> io::Result<()> {
        match self.0.result {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno as i32)),
        }
    }

    pub(crate) fn as_raw(messages: &mut [Self]) -> &mut [kevent_message] {
        // SAFETY: `Self` is a transparent wrapper, and the borrow carries over.
        unsafe { std::slice::from_raw_parts_mut(messages.as_mut_ptr().cast(), messages.len()) }
    }
}

/// The calling thread's id, to which messages can be sent.
pub fn thread_id() -> u32 {
    // SAFETY: the call takes no arguments and cannot fail.
    unsafe { libc::gettid() as u32 }
}
