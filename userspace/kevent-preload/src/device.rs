// SPDX-License-Identifier: MIT OR Apache-2.0
//! Opens queues, and says so on standard error when that cannot be done.

use std::ffi::c_int;

use kevent::sys::{KEVENT_IOC_CTL, kevent_ctl_args, ukevent};
use syscalls::Errno;

use crate::kernel::{self, Cancel, Result};
use crate::notice::Notice;
use crate::{options, spare};

/// The readiness bits that a watch can ask for. epoll ignores all others.
pub const READINESS: u32 = (libc::EPOLLIN
    | libc::EPOLLPRI
    | libc::EPOLLOUT
    | libc::EPOLLERR
    | libc::EPOLLHUP
    | libc::EPOLLRDNORM
    | libc::EPOLLRDBAND
    | libc::EPOLLWRNORM
    | libc::EPOLLWRBAND
    | libc::EPOLLMSG
    | libc::EPOLLRDHUP) as u32;

/// Whether the process or the machine has merely run out of something.
pub fn is_shortage(errno: Errno) -> bool {
    matches!(errno, Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM)
}

/// A new queue, or `None` if the caller should fall back on the kernel's own call.
pub fn open(flags: c_int) -> Result<Option<c_int>> {
    static NOTICE: Notice = Notice::new();
    const TROUBLE: &str = "cannot open /dev/kevent";

    let queue = match kernel::open_device(flags) {
        Err(errno) if !is_shortage(errno) => spare::clone(flags).unwrap_or(Err(errno)),
        queue => queue,
    };
    match queue {
        Ok(fd) => Ok(Some(fd)),
        Err(errno) if is_shortage(errno) => Err(errno),
        Err(errno) if options::FALLBACK.is_set() => {
            NOTICE.print(TROUBLE, errno, "falling back on the kernel's epoll");
            Ok(None)
        }
        Err(errno) => {
            NOTICE.print(
                TROUBLE,
                errno,
                "`kevent run --fallback` would use the kernel's epoll",
            );
            Err(errno)
        }
    }
}

/// Applies `cmd` to POLL and USER records, and returns how many broke.
#[inline]
pub fn control(queue: c_int, cmd: u32, records: &mut [ukevent]) -> Result {
    let mut args = kevent_ctl_args {
        cmd,
        num: records.len() as u32,
        events: records.as_mut_ptr() as u64,
        ..Default::default()
    };
    // SAFETY: `events` is writable for `num` records, and this library makes
    // none that lends a buffer.
    unsafe { Cancel::Never.ioctl(queue, KEVENT_IOC_CTL, &mut args) }
}

/// The errno of a record that broke.
#[inline]
pub fn error(record: &ukevent) -> Option<Errno> {
    let broken = record.ret_flags & kevent::sys::KEVENT_RET_BROKEN != 0;
    broken.then(|| Errno::new(record.ret_data[0] as i32))
}
