// SPDX-License-Identifier: MIT OR Apache-2.0
//! Sending messages, and naming their codes.

use std::ffi::{c_int, c_uint};
use std::io;

use kevent::raw;
use kevent::sys::*;

use crate::{address, borrow, c_call, error};

/// An argument named `codes`.
#[derive(Clone, Copy)]
pub enum Codes {
    One(u32),
    /// All of the class that starts with this code.
    Class(u32),
}

impl Codes {
    pub fn new(codes: u64) -> io::Result<Self> {
        match (codes >> 32, codes as u32) {
            // The second is a code that has been through a signed type.
            (0, code) | (0xffff_ffff, code @ 0x8000_0000..) => Ok(Self::One(code)),
            (1, class @ 0..16) => Ok(Self::Class(class << KEVENT_MESSAGE_CLASS_SHIFT)),
            _ => Err(error(libc::EINVAL)),
        }
    }

    pub fn cover(self, watch: &ukevent) -> bool {
        let code = watch.id.raw[0];
        watch.type_ == KEVENT_MESSAGE
            && match self {
                Self::One(one) => code == one && watch.req_flags & KEVENT_REQ_MESSAGE_CLASS == 0,
                Self::Class(first) => code & KEVENT_MESSAGE_CLASS_MASK == first,
            }
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_send_message(
    fd: c_int,
    pid: libc::pid_t,
    code: u32,
    data0: u64,
    data1: u64,
) -> c_int {
    let mut messages = [kevent_message {
        pid,
        code,
        data: [data0, data1],
        ..Default::default()
    }];
    // SAFETY: the C caller keeps its descriptor open during the call.
    c_call(|| match raw::send(unsafe { borrow(fd) }?, &mut messages)? {
        0 => Ok(0),
        _ => Err(error(messages[0].result as c_int)),
    })
}

/// # Safety
///
/// `messages` must hold `num` messages.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_send_messages(
    fd: c_int,
    messages: *mut kevent_message,
    num: c_uint,
) -> c_int {
    let mut args = kevent_send_args {
        num,
        messages: address(messages),
        ..Default::default()
    };
    // SAFETY: the structure matches the request; the caller vouches for the rest.
    c_call(|| unsafe { raw::ioctl(borrow(fd)?, KEVENT_IOC_SEND, &mut args) })
}
