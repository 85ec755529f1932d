// SPDX-License-Identifier: MIT OR Apache-2.0
//! One watch of a loop, and what its type means for the loop.

use std::collections::VecDeque;
use std::ffi::c_void;
use std::sync::Weak;

use kevent::sys::*;

use super::Loop;
use crate::events::is_broken;
use crate::pool::Pool;

/// `kevent_handler_t`.
pub type Handler = unsafe extern "C-unwind" fn(*mut Loop, u64, *const ukevent, *mut c_void);

#[derive(Clone, Copy)]
pub struct Callback {
    pub handler: Handler,
    pub context: *mut c_void,
}

pub struct Watch {
    /// Its settings, gathered ones included. `user` is the `kevent_watch_t`.
    pub record: ukevent,
    pub callback: Callback,
    /// Whether the kernel has the watch, as far as is known.
    pub added: bool,
    /// Whether `record` has yet to go to the kernel.
    pub gathered: bool,
    /// Its messages are thrown away.
    pub dropping: bool,
    /// Events that the handler has yet to get. They stay here while the watch is disabled.
    pub inbox: VecDeque<ukevent>,
    /// That of a pooled receive.
    pub pool: Weak<Pool>,
}

/// Whether an ADD or a MODIFY can wait for the next yield without anything being missed.
pub fn can_gather(type_: u32) -> bool {
    is_checked_afresh(type_) || lends_memory(type_)
}

/// Whether an ADD or a MODIFY makes earlier events needless.
pub fn is_checked_afresh(type_: u32) -> bool {
    matches!(
        type_,
        KEVENT_SOCKET | KEVENT_POLL | KEVENT_BYTES | KEVENT_TIMER
    )
}

pub fn lends_memory(type_: u32) -> bool {
    matches!(
        type_,
        KEVENT_RECV | KEVENT_SEND | KEVENT_RECV_POOLED | KEVENT_SEND_ALL
    )
}

/// Whether the kernel removed the watch with this event.
pub fn ends_watch(event: &ukevent) -> bool {
    let endings = match event.type_ {
        KEVENT_SEND_ALL => return true,
        KEVENT_INODE => KEVENT_INODE_DELETE_SELF | KEVENT_INODE_UNMOUNT,
        KEVENT_HANDLE => KEVENT_HANDLE_CLOSED,
        KEVENT_LIFECYCLE => KEVENT_LIFECYCLE_EXIT,
        _ => 0,
    };
    event.event & endings != 0 || event.req_flags & KEVENT_REQ_ONESHOT != 0
}

impl Watch {
    pub fn new(record: ukevent, callback: Callback) -> Self {
        Self {
            record,
            callback,
            added: false,
            gathered: false,
            dropping: false,
            inbox: VecDeque::new(),
            pool: Weak::new(),
        }
    }

    pub fn is_disabled(&self) -> bool {
        self.record.req_flags & KEVENT_REQ_DISABLED != 0
    }

    pub fn has_failed(&self) -> bool {
        self.inbox.back().is_some_and(is_broken)
    }

    /// Whether the handler can have what is in the inbox. A failure is never held back.
    pub fn is_due(&self) -> bool {
        !self.inbox.is_empty() && (!self.is_disabled() || self.has_failed())
    }

    /// Whether new settings would lose bytes that have been moved, or were to be.
    pub fn is_busy(&self) -> bool {
        match self.record.type_ {
            KEVENT_RECV => !self.inbox.is_empty(),
            KEVENT_SEND => !self.inbox.is_empty() || (self.gathered && !self.is_disabled()),
            _ => false,
        }
    }

    /// The gathered change.
    pub fn change(&self) -> ukevent {
        let op = match self.added {
            true => KEVENT_CTL_MODIFY,
            false => KEVENT_CTL_ADD,
        };
        ukevent {
            op: op as u8,
            ..self.record
        }
    }

    /// An event of the loop's own making.
    pub fn report(&self, event: u32, ret_flags: u32, ret_data: [u32; 2]) -> ukevent {
        ukevent {
            event,
            ret_flags: ret_flags | KEVENT_RET_DONE,
            ret_data,
            ..self.record
        }
    }

    /// Throws an event away, but not its buffer.
    pub fn discard(&self, event: &ukevent) {
        if let Some(pool) = self.pool.upgrade() {
            pool.discard(event);
        }
    }
}
