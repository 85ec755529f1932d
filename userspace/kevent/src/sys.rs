// SPDX-License-Identifier: MIT OR Apache-2.0
//! The constants and structures of `<linux/kevent.h>`, under their C names.
//!
//! The manual's interface reference says what they mean. A test compares every
//! value, size and offset here with the header, so building needs no bindgen.
//! Where C has a union, Rust has one of its members, and `type` is `type_`.

#![allow(non_camel_case_types, missing_docs)]

pub const KEVENT_ABI_VERSION: u32 = 1;

pub const KEVENT_SOCKET: u32 = 1;
pub const KEVENT_POLL: u32 = 2;
pub const KEVENT_TIMER: u32 = 3;
pub const KEVENT_INODE: u32 = 4;
pub const KEVENT_SIGNAL: u32 = 5;
pub const KEVENT_PROC: u32 = 6;
pub const KEVENT_USER: u32 = 7;
pub const KEVENT_MESSAGE: u32 = 8;
pub const KEVENT_RECV: u32 = 9;
pub const KEVENT_SEND: u32 = 10;
pub const KEVENT_HANDLE: u32 = 11;
pub const KEVENT_POOL: u32 = 12;
pub const KEVENT_RECV_POOLED: u32 = 13;
pub const KEVENT_SEND_ALL: u32 = 14;

pub const KEVENT_PROVIDER_FIRST: u32 = 32;
pub const KEVENT_PROVIDER_LAST: u32 = 63;

pub const KEVENT_CTL_ADD: u32 = 0;
pub const KEVENT_CTL_REMOVE: u32 = 1;
pub const KEVENT_CTL_MODIFY: u32 = 2;
pub const KEVENT_CTL_POST: u32 = 3;

pub const KEVENT_REQ_ONESHOT: u32 = 0x0000_0001;
pub const KEVENT_REQ_WAKEUP_ONE: u32 = 0x0000_0002;
pub const KEVENT_REQ_ET: u32 = 0x0000_0004;
pub const KEVENT_REQ_DISPATCH: u32 = 0x0000_0008;
pub const KEVENT_REQ_DISABLED: u32 = 0x0000_0010;
pub const KEVENT_REQ_INHERIT: u32 = 0x0000_0020;
pub const KEVENT_REQ_NO_REPLACE: u32 = 0x0000_0040;
pub const KEVENT_REQ_SOCKET_COUNT: u32 = 0x0001_0000;
pub const KEVENT_REQ_POLL_EPOLL: u32 = 0x0002_0000;
pub const KEVENT_REQ_TIMER_ABS: u32 = 0x0004_0000;
pub const KEVENT_REQ_TIMER_BOOTTIME: u32 = 0x0008_0000;
pub const KEVENT_REQ_TIMER_REALTIME: u32 = 0x0010_0000;
pub const KEVENT_REQ_INODE_NO_NAMES: u32 = 0x0020_0000;
pub const KEVENT_REQ_MESSAGE_CLASS: u32 = 0x0040_0000;
pub const KEVENT_REQ_MESSAGE_THREAD: u32 = 0x0080_0000;
pub const KEVENT_REQ_MESSAGE_ANYONE: u32 = 0x0100_0000;
pub const KEVENT_REQ_SEND_QUIET: u32 = 0x0200_0000;
pub const KEVENT_REQ_TIMER_CLOCK_SET: u32 = 0x0400_0000;
pub const KEVENT_REQ_INODE_JOURNAL: u32 = 0x0800_0000;
pub const KEVENT_REQ_INODE_NO_UNLINKED: u32 = 0x1000_0000;

pub const KEVENT_RET_BROKEN: u32 = 0x1;
pub const KEVENT_RET_DONE: u32 = 0x2;
pub const KEVENT_RET_COPY_FAILED: u32 = 0x4;
pub const KEVENT_RET_REPLACED: u32 = 0x8;

pub const KEVENT_PRIORITY_MAX: u8 = 31;

pub const KEVENT_GROUP_MAX: u8 = 15;

pub const KEVENT_SOCKET_RECV: u32 = 0x00001;
pub const KEVENT_SOCKET_EXCEPT: u32 = 0x00002;
pub const KEVENT_SOCKET_SEND: u32 = 0x00004;
pub const KEVENT_SOCKET_ERROR: u32 = 0x00008;
pub const KEVENT_SOCKET_HUP: u32 = 0x00010;
pub const KEVENT_SOCKET_RDHUP: u32 = 0x02000;
pub const KEVENT_SOCKET_ACCEPT: u32 = 0x10000;

pub const KEVENT_INODE_ACCESS: u32 = 0x0001;
pub const KEVENT_INODE_MODIFY: u32 = 0x0002;
pub const KEVENT_INODE_ATTRIB: u32 = 0x0004;
pub const KEVENT_INODE_CLOSE_WRITE: u32 = 0x0008;
pub const KEVENT_INODE_CLOSE_NOWRITE: u32 = 0x0010;
pub const KEVENT_INODE_OPEN: u32 = 0x0020;
pub const KEVENT_INODE_MOVED_FROM: u32 = 0x0040;
pub const KEVENT_INODE_MOVED_TO: u32 = 0x0080;
pub const KEVENT_INODE_CREATE: u32 = 0x0100;
pub const KEVENT_INODE_REMOVE: u32 = 0x0200;
pub const KEVENT_INODE_DELETE_SELF: u32 = 0x0400;
pub const KEVENT_INODE_MOVE_SELF: u32 = 0x0800;
pub const KEVENT_INODE_UNMOUNT: u32 = 0x2000;
pub const KEVENT_INODE_OVERFLOW: u32 = 0x4000;
pub const KEVENT_INODE_ISDIR: u32 = 0x4000_0000;

pub const KEVENT_TIMER_FIRED: u32 = 0x1;
pub const KEVENT_TIMER_CLOCK_SET: u32 = 0x2;

pub const KEVENT_SIGNAL_FIRED: u32 = 0x1;

pub const KEVENT_PROC_EXIT: u32 = 0x1;

pub const KEVENT_MESSAGE_RECEIVED: u32 = 0x1;

pub const KEVENT_RECV_DONE: u32 = 0x1;

pub const KEVENT_SEND_DONE: u32 = 0x1;

pub const KEVENT_HANDLE_CLOSED: u32 = 0x1;

pub const KEVENT_POOL_EMPTY: u32 = 0x1;

pub const KEVENT_RECV_END: u32 = 0x2;
pub const KEVENT_RECV_IDLE: u32 = 0x4;

pub const KEVENT_POOL_MAX_BUFFERS: u32 = 65536;

/// `ext[1]` of a `KEVENT_POOL` record.
#[allow(non_snake_case)]
pub const fn KEVENT_POOL_SHAPE(count: u32, size: u32) -> u64 {
    (count as u64) << 32 | size as u64
}

/// Where a pool's buffers start, after its slots.
#[allow(non_snake_case)]
pub const fn KEVENT_POOL_OFFSET(count: u32) -> u64 {
    (count as u64 * 4).next_multiple_of(64)
}

pub const KEVENT_RECV_TRUNCATED: u32 = 0x1;
pub const KEVENT_RECV_CONTROL_LOST: u32 = 0x2;

pub const KEVENT_MESSAGE_CLASS_SHIFT: u32 = 28;
pub const KEVENT_MESSAGE_CLASS_MASK: u32 = 0xf000_0000;

pub const KEVENT_WAIT_ABSTIME: u32 = 0x1;
pub const KEVENT_WAIT_BLOCK: u32 = 0x2;
pub const KEVENT_WAIT_EPOLL: u32 = 0x4;

pub const KEVENT_TIMEOUT_FOREVER: u64 = u64::MAX;

pub const KEVENT_RING_EAGER: u32 = 0x1;
pub const KEVENT_RING_MORE: u32 = 0x1;

pub const KEVENT_FD_CLOEXEC: u32 = 0x1;
pub const KEVENT_FD_NONBLOCK: u32 = 0x2;

pub const KEVENT_NAMES_OVERFLOW: u32 = 0x1;
pub const KEVENT_NAMES_MORE: u32 = 0x2;

pub const KEVENT_JOURNAL_OVERFLOW: u32 = 0x1;
pub const KEVENT_JOURNAL_MORE: u32 = 0x2;

pub const KEVENT_PATH_NOFOLLOW: u32 = 0x1;
pub const KEVENT_PATH_DIRECTORY: u32 = 0x2;

pub const KEVENT_BYTES: u32 = 15;
pub const KEVENT_FILE: u32 = 16;
pub const KEVENT_LIFECYCLE: u32 = 17;
pub const KEVENT_SIGNAL_COUNT: u32 = 18;
pub const KEVENT_LATCH: u32 = 19;
pub const KEVENT_INTERVAL: u32 = 20;

pub const KEVENT_REQ_INTERVAL_KEEP: u32 = 0x0000_0100;
pub const KEVENT_REQ_LATCH_SET: u32 = 0x0000_0200;
pub const KEVENT_REQ_LATCH_RESET: u32 = 0x0000_0400;

pub const KEVENT_BYTES_READ: u32 = 0x00001;
pub const KEVENT_BYTES_WRITE: u32 = 0x00004;
pub const KEVENT_BYTES_END: u32 = 0x00010;
pub const KEVENT_BYTES_UNCOUNTED: u32 = 0x20000;

pub const KEVENT_FILE_UNLINKED: u32 = 0x00001;
pub const KEVENT_FILE_WRITTEN: u32 = 0x00002;
pub const KEVENT_FILE_EXTENDED: u32 = 0x00004;
pub const KEVENT_FILE_ATTRIB: u32 = 0x00008;
pub const KEVENT_FILE_LINKS: u32 = 0x00010;
pub const KEVENT_FILE_RENAMED: u32 = 0x00020;
pub const KEVENT_FILE_UNMOUNTED: u32 = 0x00040;
pub const KEVENT_FILE_OPENED: u32 = 0x00080;
pub const KEVENT_FILE_CLOSED: u32 = 0x00100;
pub const KEVENT_FILE_CLOSED_WRITE: u32 = 0x00200;
pub const KEVENT_FILE_READ: u32 = 0x00400;
pub const KEVENT_FILE_UNREAD: u32 = 0x10000;
pub const KEVENT_FILE_ALWAYS: u32 = 0x20000;

pub const KEVENT_LIFECYCLE_EXIT: u32 = 0x1;
pub const KEVENT_LIFECYCLE_FORK: u32 = 0x2;
pub const KEVENT_LIFECYCLE_EXEC: u32 = 0x4;

pub const KEVENT_KQUEUE_RESTART: u32 = 0x1;
pub const KEVENT_KQUEUE_USER: u64 = 0x6b71_7565_7565_0000;
pub const KEVENT_IOC_KQUEUE: libc::Ioctl = libc::_IOW::<kevent_kqueue_args>(KEVENT_IOC_MAGIC, 11);

pub const KEVENT_IOC_MAGIC: u32 = 0xE9;

pub const KEVENT_IOC_INFO: libc::Ioctl = libc::_IOR::<kevent_info>(KEVENT_IOC_MAGIC, 0);
pub const KEVENT_IOC_CTL: libc::Ioctl = libc::_IOW::<kevent_ctl_args>(KEVENT_IOC_MAGIC, 1);
pub const KEVENT_IOC_GET_EVENTS: libc::Ioctl = libc::_IOWR::<kevent_get_args>(KEVENT_IOC_MAGIC, 2);
pub const KEVENT_IOC_RING_INIT: libc::Ioctl = libc::_IOWR::<kevent_ring_args>(KEVENT_IOC_MAGIC, 3);
pub const KEVENT_IOC_WAIT: libc::Ioctl = libc::_IOWR::<kevent_wait_args>(KEVENT_IOC_MAGIC, 4);
pub const KEVENT_IOC_CLONE: libc::Ioctl = libc::_IOW::<kevent_clone_args>(KEVENT_IOC_MAGIC, 5);
pub const KEVENT_IOC_NAMES: libc::Ioctl = libc::_IOWR::<kevent_names_args>(KEVENT_IOC_MAGIC, 6);
pub const KEVENT_IOC_SEND: libc::Ioctl = libc::_IOW::<kevent_send_args>(KEVENT_IOC_MAGIC, 7);
pub const KEVENT_IOC_HANDLE: libc::Ioctl = libc::_IOW::<kevent_handle_args>(KEVENT_IOC_MAGIC, 8);
pub const KEVENT_IOC_JOURNAL: libc::Ioctl = libc::_IOWR::<kevent_journal_args>(KEVENT_IOC_MAGIC, 9);
pub const KEVENT_IOC_ADD_PATHS: libc::Ioctl = libc::_IOW::<kevent_paths_args>(KEVENT_IOC_MAGIC, 10);

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct kevent_id {
    pub raw: [u32; 2],
}

impl kevent_id {
    /// The id of a descriptor, signal, pid or code.
    #[inline]
    pub const fn new(number: u32) -> Self {
        Self { raw: [number, 0] }
    }

    /// The id whose `raw_u64` is `value`.
    #[inline]
    pub const fn from_u64(value: u64) -> Self {
        let (low, high) = (value as u32, (value >> 32) as u32);
        let raw = if cfg!(target_endian = "little") {
            [low, high]
        } else {
            [high, low]
        };
        Self { raw }
    }

    /// The union's other member.
    #[inline]
    pub const fn raw_u64(self) -> u64 {
        let (first, second) = (self.raw[0] as u64, self.raw[1] as u64);
        if cfg!(target_endian = "little") {
            first | (second << 32)
        } else {
            second | (first << 32)
        }
    }
}

/// A change on its way in, or an event on its way out.
#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ukevent {
    pub id: kevent_id,
    pub type_: u32,
    pub event: u32,
    pub req_flags: u32,
    pub ret_flags: u32,
    pub ret_data: [u32; 2],
    pub user: u64,
    pub op: u8,
    pub priority: u8,
    pub group: u8,
    pub reserved: [u8; 5],
    pub ext: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_ctl_args {
    pub cmd: u32,
    pub num: u32,
    pub events: u64,
    pub reserved: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_get_args {
    pub min_nr: u32,
    pub max_nr: u32,
    pub timeout: u64,
    pub events: u64,
    pub flags: u32,
    pub ring_count: u32,
    pub nr_changes: u32,
    pub nr_broken: u32,
    pub changes: u64,
    pub sigmask: u64,
    pub ring_first: u64,
    pub reserved: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_wait_args {
    pub num: u32,
    pub flags: u32,
    pub timeout: u64,
    pub nr_changes: u32,
    pub nr_broken: u32,
    pub changes: u64,
    pub sigmask: u64,
    pub reserved: [u64; 3],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_ring_args {
    pub num: u32,
    pub flags: u32,
    pub size: u64,
    pub reserved: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_ring {
    pub ring_kidx: u64,
    pub ring_flags: u32,
    pub ring_num: u32,
    pub reserved1: [u64; 14],
    pub ring_uidx: u64,
    pub reserved2: [u64; 15],
    pub event: [ukevent; 0],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_clone_args {
    pub flags: u32,
    pub reserved: [u32; 3],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_handle_args {
    pub id: kevent_id,
    pub user: u64,
    pub flags: u32,
    pub reserved: [u32; 3],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_name {
    pub event: u32,
    pub cookie: u32,
    pub size: u16,
    pub len: u16,
    pub name: [u8; 0],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_names_args {
    pub id: kevent_id,
    pub user: u64,
    pub buf: u64,
    pub size: u32,
    pub ret_flags: u32,
    pub reserved: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_journal_entry {
    pub id: kevent_id,
    pub user: u64,
    pub event: u32,
    pub cookie: u32,
    pub size: u16,
    pub len: u16,
    pub reserved: u32,
    pub name: [u8; 0],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_journal_args {
    pub buf: u64,
    pub size: u32,
    pub flags: u32,
    pub ret_flags: u32,
    pub reserved: [u32; 7],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_paths_args {
    pub num: u32,
    pub flags: u32,
    pub events: u64,
    pub paths: u64,
    pub dirfd: i32,
    pub reserved: [u32; 5],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_message {
    pub pid: i32,
    pub code: u32,
    pub result: u32,
    pub reserved: u32,
    pub data: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_send_args {
    pub num: u32,
    pub flags: u32,
    pub messages: u64,
    pub reserved: [u64; 2],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_kqueue_record {
    pub ident: u64,
    pub filter: i16,
    pub flags: u16,
    pub fflags: u32,
    pub data: i64,
    pub udata: u64,
    pub ext: [u64; 4],
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_kqueue_args {
    pub changes: u64,
    pub events: u64,
    pub timeout: u64,
    pub nr_changes: u32,
    pub max_nr: u32,
    pub flags: u32,
    pub reserved: [u32; 5],
    pub deadline: i64,
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct kevent_info {
    pub abi_version: u32,
    pub req_flags: u32,
    pub types: u64,
    pub wait_flags: u32,
    pub ring_flags: u32,
    pub max_user_watches: u32,
    pub max_records: u32,
    pub max_ring: u32,
    pub max_backlog: u32,
    pub default_backlog: u32,
    pub name_log_bytes: u32,
    pub max_inode_watches: u32,
    pub max_depth: u32,
    pub journal_bytes: u32,
    pub path_flags: u32,
    pub reserved: [u32; 16],
}
