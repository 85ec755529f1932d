// SPDX-License-Identifier: MIT OR Apache-2.0
//! Reading an event without knowing where its type keeps what.

use std::ffi::c_int;

use kevent::sys::*;
use libc::pid_t;

pub fn is_broken(event: &ukevent) -> bool {
    event.ret_flags & KEVENT_RET_BROKEN != 0
}

/// The descriptor that a watch is on. An inode's watch is on none: it outlasts its descriptor.
pub fn descriptor(record: &ukevent) -> Option<u32> {
    match record.type_ {
        KEVENT_SOCKET | KEVENT_POLL | KEVENT_BYTES | KEVENT_FILE | KEVENT_RECV | KEVENT_SEND
        | KEVENT_RECV_POOLED | KEVENT_SEND_ALL => Some(record.id.raw[0]),
        _ => None,
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_error_of(event: &ukevent) -> c_int {
    match is_broken(event) {
        true => event.ret_data[0] as c_int,
        false => 0,
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_id_of(event: &ukevent) -> u64 {
    match event.type_ {
        KEVENT_INODE => event.id.raw[0].into(),
        _ => event.id.raw_u64(),
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_fd_of(event: &ukevent) -> c_int {
    descriptor(event).map_or(-1, |fd| fd as c_int)
}

#[unsafe(no_mangle)]
extern "C" fn kevent_signal_of(event: &ukevent) -> c_int {
    match event.type_ {
        KEVENT_SIGNAL | KEVENT_SIGNAL_COUNT => event.id.raw[0] as c_int,
        _ => -1,
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_pid_of(event: &ukevent) -> pid_t {
    match event.type_ {
        KEVENT_PROC | KEVENT_LIFECYCLE => event.id.raw[0] as pid_t,
        KEVENT_SIGNAL | KEVENT_MESSAGE if !is_broken(event) => event.ret_data[0] as pid_t,
        _ => -1,
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_status_of(event: &ukevent) -> c_int {
    match (event.type_, event.ret_data) {
        (KEVENT_PROC | KEVENT_LIFECYCLE, [status, 1]) => status as c_int,
        _ => -1,
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_count_of(event: &ukevent) -> u64 {
    let done = event.ret_flags & (KEVENT_RET_DONE | KEVENT_RET_BROKEN) == KEVENT_RET_DONE;
    match event.type_ {
        KEVENT_SEND_ALL if done => event.ext[1],
        KEVENT_SEND_ALL => event.ret_data[1].into(),
        _ if !done => 0,
        KEVENT_TIMER | KEVENT_INTERVAL => event.ret_data[1].into(),
        KEVENT_SIGNAL_COUNT => kevent_data_of(event),
        KEVENT_SOCKET if event.req_flags & KEVENT_REQ_SOCKET_COUNT == 0 => 0,
        KEVENT_SOCKET | KEVENT_BYTES | KEVENT_RECV | KEVENT_SEND | KEVENT_RECV_POOLED
        | KEVENT_POOL => event.ret_data[0].into(),
        _ => 0,
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_data_of(event: &ukevent) -> u64 {
    match is_broken(event) {
        true => 0,
        false => u64::from(event.ret_data[0]) | (u64::from(event.ret_data[1]) << 32),
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_code_of(event: &ukevent) -> u32 {
    event.id.raw[0]
}
