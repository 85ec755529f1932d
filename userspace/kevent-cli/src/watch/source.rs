// SPDX-License-Identifier: MIT OR Apache-2.0
//! For each thing that can be watched: its watch, and the lines for its events.

use std::os::fd::BorrowedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;
use std::{fmt, io, mem, ptr};

use kevent::raw;
use kevent::sys::*;

use crate::names;
use crate::output::Record;

pub enum Source {
    Timer(Duration),
    Process(i32),
    Signal(u32),
    Message { code: u32, anyone: bool },
    Class { class: u32, anyone: bool },
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Timer(period) => write!(f, "a timer of {period:?}"),
            Self::Process(pid) => write!(f, "process {pid}"),
            Self::Signal(signal) => f.write_str(&names::signal(*signal)),
            Self::Message { code, .. } => write!(f, "code {code:#x}"),
            Self::Class { class, .. } => write!(f, "class {class}"),
        }
    }
}

/// The start of every line.
pub fn line(source: &str, event: &str) -> Record {
    Record::default()
        .name("source", source)
        .name("event", event)
}

fn block(signal: u32) {
    // SAFETY: all zeros is the empty set, and both calls get a valid one.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigaddset(&mut set, signal as i32);
        libc::sigprocmask(libc::SIG_BLOCK, &set, ptr::null_mut());
    }
}

impl Source {
    pub fn add(&self, queue: BorrowedFd<'_>, user: u64) -> io::Result<()> {
        let watch = |type_, id, event, req_flags| ukevent {
            id: kevent_id::new(id),
            type_,
            event,
            req_flags,
            user,
            ..Default::default()
        };
        let message = |code, anyone: bool, flags| {
            let flags = flags | if anyone { KEVENT_REQ_MESSAGE_ANYONE } else { 0 };
            watch(KEVENT_MESSAGE, code, KEVENT_MESSAGE_RECEIVED, flags)
        };
        let mut records = [match *self {
            Self::Timer(period) => ukevent {
                ext: [period.as_nanos() as u64; 2],
                ..watch(KEVENT_TIMER, 0, KEVENT_TIMER_FIRED, 0)
            },
            Self::Process(pid) => watch(
                KEVENT_PROC,
                pid as u32,
                KEVENT_PROC_EXIT,
                KEVENT_REQ_ONESHOT,
            ),
            Self::Signal(signal) => {
                block(signal);
                watch(KEVENT_SIGNAL, signal, KEVENT_SIGNAL_FIRED, 0)
            }
            Self::Message { code, anyone } => message(code, anyone, 0),
            Self::Class { class, anyone } => message(
                class << KEVENT_MESSAGE_CLASS_SHIFT,
                anyone,
                KEVENT_REQ_MESSAGE_CLASS,
            ),
        }];
        // SAFETY: none of these types lends a buffer.
        unsafe { raw::ctl(queue, KEVENT_CTL_ADD, &mut records) }?;
        raw::error(&records[0]).map_or(Ok(()), Err)
    }

    pub fn describe(&self, event: &ukevent) -> io::Result<Record> {
        if let Some(error) = raw::error(event) {
            return Err(error);
        }
        let [first, second] = event.ret_data;
        let sender = |record: Record| record.value("pid", first).value("uid", second);
        Ok(match self {
            Self::Timer(period) => line("timer", "fired")
                .value("period", period.as_secs_f64())
                .value("expirations", second),
            Self::Process(pid) => {
                let record = line("process", "exit").value("pid", pid);
                let status = (second == 1).then(|| ExitStatus::from_raw(first as i32));
                match status.map(|status| (status.code(), status.signal())) {
                    Some((Some(code), _)) => record.value("status", code),
                    Some((_, Some(signal))) => record.name("signal", names::signal(signal as u32)),
                    _ => record,
                }
            }
            Self::Signal(signal) => sender(line("signal", &names::signal(*signal)))
                .value("code", event.ext[0] as i64)
                .value("value", event.ext[1]),
            Self::Message { .. } | Self::Class { .. } => {
                sender(line("message", "received").hex("code", event.id.raw[0].into()))
                    .value("word0", event.ext[0])
                    .value("word1", event.ext[1])
            }
        })
    }

    /// Whether the watch is gone after an event.
    pub fn reports_once(&self) -> bool {
        matches!(self, Self::Process(_))
    }
}
