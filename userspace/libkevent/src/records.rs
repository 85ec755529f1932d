// SPDX-License-Identifier: MIT OR Apache-2.0
//! The initialisers.

use std::ffi::{c_int, c_uint, c_void};

use kevent::sys::*;
use libc::pid_t;

use crate::address;
use crate::messages::Codes;

/// An id that is a descriptor, a signal or a pid.
fn number(value: c_int) -> kevent_id {
    kevent_id::new(value as u32)
}

fn any(id: u64) -> kevent_id {
    kevent_id::from_u64(id)
}

fn new(type_: u32, id: kevent_id, event: u32, req_flags: u32, ext: [u64; 2]) -> ukevent {
    ukevent {
        id,
        type_,
        event,
        req_flags,
        ext,
        ..Default::default()
    }
}

/// A record that names the watch which `event` is of, or is.
pub fn name_of(event: &ukevent) -> ukevent {
    let mut name = *event;
    // The event of a class watch carries the code that was sent.
    if event.req_flags & KEVENT_REQ_MESSAGE_CLASS != 0 {
        name.id.raw[0] &= KEVENT_MESSAGE_CLASS_MASK;
    }
    name
}

pub fn post(watch: &ukevent, bits: u32, data: u64) -> ukevent {
    ukevent {
        op: KEVENT_CTL_POST as u8,
        event: bits,
        ret_flags: 0,
        ret_data: [0; 2],
        ext: [data, 0],
        ..*watch
    }
}

/// Defines functions that overwrite their first argument with a value, and return it.
macro_rules! initialisers {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $body:block)*) => {$(
        /// # Safety
        ///
        /// `record` must be writable, and any other record readable.
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(record: *mut ukevent, $($argument: $type),*) -> *mut ukevent {
            let value = $body;
            // SAFETY: as the caller promises.
            unsafe { record.write(value) };
            record
        }
    )*};
}

initialisers! {
    fn kevent_init_socket(fd: c_int, events: u32) {
        new(KEVENT_SOCKET, number(fd), events, 0, [0; 2])
    }
    fn kevent_init_poll(fd: c_int, events: u32) {
        new(KEVENT_POLL, number(fd), events, 0, [0; 2])
    }
    fn kevent_init_bytes(fd: c_int, events: u32, low_water: u64) {
        new(KEVENT_BYTES, number(fd), events, 0, [low_water, 0])
    }
    fn kevent_init_timer(id: u64, delay: u64, period: u64) {
        let flags = if period == 0 { KEVENT_REQ_ONESHOT } else { 0 };
        // With a delay of 0 the kernel would take the time from `id`.
        new(KEVENT_TIMER, any(id), KEVENT_TIMER_FIRED, flags, [delay.max(1), period])
    }
    fn kevent_init_interval(id: u64, period: u64) {
        // Likewise with a period of 0.
        new(KEVENT_INTERVAL, any(id), KEVENT_TIMER_FIRED, 0, [period.max(1), 0])
    }
    fn kevent_init_inode(fd: c_int, events: u32) {
        new(KEVENT_INODE, number(fd), events, 0, [0; 2])
    }
    fn kevent_init_path(id: u32, events: u32) {
        new(KEVENT_INODE, kevent_id::new(id), events, KEVENT_REQ_INODE_JOURNAL, [0; 2])
    }
    fn kevent_init_file(fd: c_int, events: u32) {
        new(KEVENT_FILE, number(fd), events, 0, [0; 2])
    }
    fn kevent_init_signal(signal: c_int) {
        new(KEVENT_SIGNAL, number(signal), KEVENT_SIGNAL_FIRED, 0, [0; 2])
    }
    fn kevent_init_signal_count(signal: c_int) {
        new(KEVENT_SIGNAL_COUNT, number(signal), KEVENT_SIGNAL_FIRED, 0, [0; 2])
    }
    fn kevent_init_proc(pid: pid_t) {
        new(KEVENT_PROC, number(pid), KEVENT_PROC_EXIT, KEVENT_REQ_ONESHOT, [0; 2])
    }
    fn kevent_init_lifecycle(pid: pid_t, events: u32) {
        new(KEVENT_LIFECYCLE, number(pid), events, 0, [0; 2])
    }
    fn kevent_init_user(id: u64) {
        new(KEVENT_USER, any(id), 0, 0, [0; 2])
    }
    fn kevent_init_latch(id: u64, events: u32) {
        new(KEVENT_LATCH, any(id), events, 0, [0; 2])
    }
    fn kevent_init_message(codes: u64, backlog: c_uint) {
        let (code, flags) = match Codes::new(codes) {
            Ok(Codes::One(code)) => (code, 0),
            Ok(Codes::Class(first)) => (first, KEVENT_REQ_MESSAGE_CLASS),
            // No class starts there, so the kernel refuses the record.
            Err(_) => (u32::MAX, KEVENT_REQ_MESSAGE_CLASS),
        };
        let id = kevent_id::new(code);
        new(KEVENT_MESSAGE, id, KEVENT_MESSAGE_RECEIVED, flags, [backlog.into(), 0])
    }
    fn kevent_init_handle(id: u64) {
        new(KEVENT_HANDLE, any(id), KEVENT_HANDLE_CLOSED, 0, [0; 2])
    }
    fn kevent_init_recv(fd: c_int, buf: *mut c_void, size: usize) {
        new(KEVENT_RECV, number(fd), KEVENT_RECV_DONE, 0, [address(buf), size as u64])
    }
    fn kevent_init_send(fd: c_int, buf: *const c_void, size: usize) {
        new(KEVENT_SEND, number(fd), KEVENT_SEND_DONE, 0, [address(buf), size as u64])
    }
    fn kevent_init_send_all(fd: c_int, buf: *const c_void, size: usize) {
        new(KEVENT_SEND_ALL, number(fd), KEVENT_SEND_DONE, 0, [address(buf), size as u64])
    }
    fn kevent_init_pool(id: u64, count: u32, size: u32) {
        new(KEVENT_POOL, any(id), 0, 0, [0, KEVENT_POOL_SHAPE(count, size)])
    }
    fn kevent_init_recv_pooled(fd: c_int, pool: u64, idle: u64) {
        new(KEVENT_RECV_POOLED, number(fd), KEVENT_RECV_DONE, 0, [idle, pool])
    }
    fn kevent_init_provider(type_: u32, id: u64, events: u32) {
        new(type_, any(id), events, 0, [0; 2])
    }
    fn kevent_init_post(watch: *const ukevent, bits: u32, data: u64) {
        // SAFETY: it is readable. It may be `record` itself, which is written afterwards.
        post(unsafe { &*watch }, bits, data)
    }
}
