// SPDX-License-Identifier: MIT OR Apache-2.0
//! User events that the crate sends to its own waiters, in any process.
//!
//! The `user` of a notice looks like a key, but is at a stage of its generation
//! that no live key has. So a notice passes for an event of a watch that has ended,
//! and costs other events nothing.

use super::table::{LIVE, STAGES, is_key};
use crate::sys::*;

const STAGE: u64 = STAGES as u64 - 1;
const REMOVED: u64 = 0;
const SHUT_DOWN: u64 = 2;
const HANDED_OVER: u64 = 3;

#[derive(Clone, Copy)]
pub(crate) enum Notice {
    /// For a dispatcher: the watch with this key and token was removed behind its back.
    Removed { key: u64, token: u64 },
    /// The queue is shut down. There is one of each number up to the largest minimum batch.
    ShutDown(u32),
    /// A waiter has handed over an event. The table has the rest of it under `ticket`.
    HandedOver {
        ticket: u64,
        id: kevent_id,
        data: [u32; 2],
    },
}

impl Notice {
    #[inline]
    pub fn is(record: &ukevent) -> bool {
        is_key(record.user) && record.user & STAGE != LIVE.into()
    }

    pub fn decode(event: &ukevent) -> Option<Self> {
        let key = (event.user & !STAGE) | u64::from(LIVE);
        Self::is(event).then(|| match event.user & STAGE {
            REMOVED => Self::Removed {
                key,
                token: event.id.raw_u64(),
            },
            SHUT_DOWN => Self::ShutDown(event.id.raw[0]),
            _ => Self::HandedOver {
                ticket: key,
                id: event.id,
                data: event.ret_data,
            },
        })
    }

    /// The changes that send it, ahead of all other events.
    pub fn changes(self) -> [ukevent; 2] {
        let (key, stage, id, [low, high]) = match self {
            Self::Removed { key, token } => (key, REMOVED, kevent_id::from_u64(token), [0; 2]),
            Self::ShutDown(n) => (super::table::NO_KEY, SHUT_DOWN, kevent_id::new(n), [0; 2]),
            Self::HandedOver { ticket, id, data } => (ticket, HANDED_OVER, id, data),
        };
        let name = ukevent {
            id,
            type_: KEVENT_USER,
            user: (key & !STAGE) | stage,
            ..Default::default()
        };
        let add = ukevent {
            op: KEVENT_CTL_ADD as u8,
            req_flags: KEVENT_REQ_ONESHOT,
            priority: KEVENT_PRIORITY_MAX,
            ..name
        };
        let post = ukevent {
            op: KEVENT_CTL_POST as u8,
            event: 1,
            ext: [u64::from(low) | (u64::from(high) << 32), 0],
            ..name
        };
        [add, post]
    }
}
