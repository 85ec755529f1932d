// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the command calls types, flags and signals.

use kevent::sys::*;

pub type Table = &'static [(u32, &'static str)];

const TYPES: Table = &[
    (KEVENT_SOCKET, "socket"),
    (KEVENT_POLL, "poll"),
    (KEVENT_TIMER, "timer"),
    (KEVENT_INODE, "inode"),
    (KEVENT_SIGNAL, "signal"),
    (KEVENT_PROC, "proc"),
    (KEVENT_USER, "user"),
    (KEVENT_MESSAGE, "message"),
    (KEVENT_RECV, "recv"),
    (KEVENT_SEND, "send"),
    (KEVENT_HANDLE, "handle"),
    (KEVENT_POOL, "pool"),
    (KEVENT_RECV_POOLED, "recv_pooled"),
    (KEVENT_SEND_ALL, "send_all"),
    (KEVENT_BYTES, "bytes"),
    (KEVENT_FILE, "file"),
    (KEVENT_LIFECYCLE, "lifecycle"),
    (KEVENT_SIGNAL_COUNT, "signal_count"),
    (KEVENT_LATCH, "latch"),
    (KEVENT_INTERVAL, "interval"),
];

pub const REQUEST_FLAGS: Table = &[
    (KEVENT_REQ_ONESHOT, "oneshot"),
    (KEVENT_REQ_WAKEUP_ONE, "wakeup_one"),
    (KEVENT_REQ_ET, "et"),
    (KEVENT_REQ_DISPATCH, "dispatch"),
    (KEVENT_REQ_DISABLED, "disabled"),
    (KEVENT_REQ_INHERIT, "inherit"),
    (KEVENT_REQ_NO_REPLACE, "no_replace"),
    (KEVENT_REQ_SOCKET_COUNT, "socket_count"),
    (KEVENT_REQ_POLL_EPOLL, "poll_epoll"),
    (KEVENT_REQ_TIMER_ABS, "timer_abs"),
    (KEVENT_REQ_TIMER_BOOTTIME, "timer_boottime"),
    (KEVENT_REQ_TIMER_REALTIME, "timer_realtime"),
    (KEVENT_REQ_INODE_NO_NAMES, "inode_no_names"),
    (KEVENT_REQ_MESSAGE_CLASS, "message_class"),
    (KEVENT_REQ_MESSAGE_THREAD, "message_thread"),
    (KEVENT_REQ_MESSAGE_ANYONE, "message_anyone"),
    (KEVENT_REQ_SEND_QUIET, "send_quiet"),
    (KEVENT_REQ_TIMER_CLOCK_SET, "timer_clock_set"),
    (KEVENT_REQ_INODE_JOURNAL, "inode_journal"),
    (KEVENT_REQ_INODE_NO_UNLINKED, "inode_no_unlinked"),
    (KEVENT_REQ_INTERVAL_KEEP, "interval_keep"),
    (KEVENT_REQ_LATCH_SET, "latch_set"),
    (KEVENT_REQ_LATCH_RESET, "latch_reset"),
];

pub const WAIT_FLAGS: Table = &[
    (KEVENT_WAIT_ABSTIME, "abstime"),
    (KEVENT_WAIT_BLOCK, "block"),
    (KEVENT_WAIT_EPOLL, "epoll"),
];

pub const RING_FLAGS: Table = &[(KEVENT_RING_EAGER, "eager")];

pub const PATH_FLAGS: Table = &[
    (KEVENT_PATH_NOFOLLOW, "nofollow"),
    (KEVENT_PATH_DIRECTORY, "directory"),
];

macro_rules! signals {
    ($($name:ident)*) => { &[$((libc::$name as u32, stringify!($name))),*] };
}

pub const SIGNALS: Table = signals!(
    SIGHUP SIGINT SIGQUIT SIGILL SIGTRAP SIGABRT SIGBUS SIGFPE SIGKILL SIGUSR1 SIGSEGV SIGUSR2
    SIGPIPE SIGALRM SIGTERM SIGSTKFLT SIGCHLD SIGCONT SIGSTOP SIGTSTP SIGTTIN SIGTTOU SIGURG
    SIGXCPU SIGXFSZ SIGVTALRM SIGPROF SIGWINCH SIGIO SIGPWR SIGSYS
);

fn find(table: Table, value: u32) -> Option<String> {
    let (_, name) = table.iter().find(|(known, _)| *known == value)?;
    Some((*name).to_owned())
}

/// Types of other modules and of later versions go by number.
pub fn source_type(number: u32) -> String {
    find(TYPES, number).unwrap_or_else(|| number.to_string())
}

/// The name of each bit that is set, or its value if it has none.
pub fn bits(table: Table, value: u32) -> Vec<String> {
    (0..u32::BITS)
        .map(|shift| 1 << shift)
        .filter(|bit| value & bit != 0)
        .map(|bit| find(table, bit).unwrap_or_else(|| format!("{bit:#x}")))
        .collect()
}

pub fn signal(number: u32) -> String {
    find(SIGNALS, number).unwrap_or_else(|| match number.checked_sub(libc::SIGRTMIN() as u32) {
        Some(0) => "SIGRTMIN".to_owned(),
        Some(offset) => format!("SIGRTMIN+{offset}"),
        None => number.to_string(),
    })
}
