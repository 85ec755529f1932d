// SPDX-License-Identifier: MIT OR Apache-2.0
//! The core of `poll` and `select`: a queue that lasts for one call.
//!
//! A queue kept from call to call would be faster, but the program could close
//! its descriptor, share it with a child, or change what the numbers in it mean.
//!
//! Some files, such as the mount table, report an event to one look alone. So
//! whatever the queue has seen is collected before it closes, even if it gives up.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use kevent::sys::*;
use libc::sigset_t;
use syscalls::Errno;

use crate::kernel::{self, Cancel, Result, SIGSET_SIZE};
use crate::notice::Notice;
use crate::timeout::Timeout;
use crate::{device, memory};

/// Records in each ioctl. They are on the stack, which may be a signal handler's.
const BATCH: usize = 16;
/// What a file that cannot be polled is ready for.
const ALWAYS: u32 = (libc::POLLIN | libc::POLLOUT | libc::POLLRDNORM | libc::POLLWRNORM) as u32;

#[derive(Clone, Copy)]
pub struct Interest {
    /// Its place in the set.
    pub key: u32,
    pub fd: c_int,
    /// The bits that count. `POLLNVAL` is always among them.
    pub bits: u32,
}

/// The descriptors of a call, and the place for its results.
pub trait Set {
    fn interests(&self) -> impl Iterator<Item = Interest>;

    /// Gives each interest a first result, and returns the call's result so far.
    /// The interests are not read after this.
    fn answer(&mut self, ready: impl Fn(Interest) -> u32) -> usize;

    fn clear(&mut self) {
        self.answer(|_| 0);
    }

    /// Notes that an interest in `wanted` found `ready`, and returns what that
    /// adds to the call's result.
    fn report(&mut self, key: u32, wanted: u32, ready: u32) -> usize;
}

/// Waits for `set`. `None` leaves the call to the kernel, and `set` untouched.
///
/// # Safety
///
/// No caller may hold a value with a destructor.
pub unsafe fn scan(
    set: &mut impl Set,
    timeout: &mut Timeout,
    mask: *const sigset_t,
) -> Option<Result> {
    // With nothing to watch, the call is a sleep.
    set.interests().next()?;
    if !mask.is_null() && !memory::readable(mask.cast::<u8>(), SIGSET_SIZE) {
        return None;
    }
    let queue = match device::open(libc::O_CLOEXEC) {
        Ok(queue) => Queue(queue?),
        Err(errno) if device::is_shortage(errno) => {
            give_up(errno);
            return None;
        }
        Err(errno) => return Some(Err(errno)),
    };
    let mut cleanup = MaybeUninit::uninit();
    // SAFETY: `cleanup` stays in place until it is popped, or until glibc leaves
    // this frame and pops it itself. `wait` has the caller's promise.
    unsafe {
        _pthread_cleanup_push(cleanup.as_mut_ptr(), close, queue.0 as usize as _);
        let result = match queue.watch(set) {
            Ok(()) => Some(queue.wait(set, timeout, mask)),
            Err(errno) => {
                give_up(errno);
                let ask_kernel = |interest: Interest| kernel::readiness(interest.fd, interest.bits);
                let found = queue.collect(set, ask_kernel).unwrap_or(0);
                (found > 0).then_some(Ok(found))
            }
        };
        _pthread_cleanup_pop(cleanup.as_mut_ptr(), 1);
        result
    }
}

/// For failures that `poll` and `select` have no way to report.
fn give_up(errno: Errno) {
    static NOTICE: Notice = Notice::new();

    NOTICE.print(
        "a queue cannot serve a poll or select",
        errno,
        "such calls go to the kernel",
    );
}

/// `struct _pthread_cleanup_buffer`.
type Cleanup = [usize; 4];

// glibc runs a handler of this older kind on `longjmp` as well as on cancellation.
unsafe extern "C" {
    fn _pthread_cleanup_push(at: *mut Cleanup, run: extern "C" fn(*mut c_void), with: *mut c_void);
    fn _pthread_cleanup_pop(at: *mut Cleanup, run: c_int);
}

extern "C" fn close(queue: *mut c_void) {
    // SAFETY: the descriptor is the one that `scan` opened, and this runs once.
    unsafe { kernel::close(queue as usize as c_int) };
}

/// A watch's `user` holds the key of its interest and, below that, the bits.
struct Queue(c_int);

impl Queue {
    /// Adds a watch for each interest.
    fn watch(&self, set: &impl Set) -> Result<()> {
        let mut records = set.interests().map(|interest| ukevent {
            // The queue may have got the number of a descriptor that is not open.
            id: kevent_id::new(if interest.fd == self.0 {
                c_int::MAX
            } else {
                interest.fd
            } as u32),
            type_: KEVENT_POLL,
            event: interest.bits & device::READINESS,
            // A hang-up that does not count must not be reported over and over.
            req_flags: KEVENT_REQ_ET,
            user: (u64::from(interest.key) << 32) | u64::from(interest.bits),
            ..Default::default()
        });
        let mut batch = [ukevent::default(); BATCH];
        loop {
            let slots = batch.iter_mut().zip(&mut records);
            let count = slots.map(|(slot, record)| *slot = record).count();
            if count == 0 {
                return Ok(());
            }
            if device::control(self.0, KEVENT_CTL_ADD, &mut batch[..count])? > 0 {
                batch[..count]
                    .iter()
                    .try_for_each(|record| self.mend(record))?;
            }
        }
    }

    /// If a watch broke, lets a user event report what `poll` would.
    fn mend(&self, record: &ukevent) -> Result<()> {
        let fd = record.id.raw[0] as c_int;
        let event = match device::error(record) {
            None => return Ok(()),
            Some(Errno::EBADF) => libc::POLLNVAL as u32,
            // An older module also refuses some files that can be polled.
            Some(Errno::EPERM) if kernel::readiness(fd, ALWAYS) == ALWAYS => ALWAYS,
            Some(errno) => return Err(errno),
        };
        let mut stand_in = [ukevent {
            type_: KEVENT_USER,
            event,
            user: record.user,
            ..Default::default()
        }];
        for cmd in [KEVENT_CTL_ADD, KEVENT_CTL_POST] {
            device::control(self.0, cmd, &mut stand_in)?;
            device::error(&stand_in[0]).map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// Waits for an event that counts, then reports all that are there.
    ///
    /// # Safety
    ///
    /// As for [`scan`].
    unsafe fn wait(
        &self,
        set: &mut impl Set,
        timeout: &mut Timeout,
        mask: *const sigset_t,
    ) -> Result {
        // SAFETY: the caller's promise.
        while unsafe { timeout.sleep(self.0, mask) }? {
            let found = self.collect(set, |_| 0)?;
            if found > 0 {
                return Ok(found);
            }
        }
        set.clear();
        Ok(0)
    }

    /// Reports the events that are there, on top of what `besides` finds. If none
    /// of them counts, the result is 0 and `set` is untouched.
    fn collect(&self, set: &mut impl Set, besides: impl Fn(Interest) -> u32) -> Result {
        let mut events = [ukevent::default(); BATCH];
        // Events are first in, first out, so this many of them cover every watch.
        let mut unseen = set.interests().count();
        let mut found = None;
        loop {
            let mut args = kevent_get_args {
                max_nr: BATCH as u32,
                events: events.as_mut_ptr() as u64,
                ..Default::default()
            };
            // SAFETY: `events` is writable for `max_nr` records.
            let count = unsafe { Cancel::Never.ioctl(self.0, KEVENT_IOC_GET_EVENTS, &mut args) };
            let count = count.or_else(|errno| found.map(|_| 0).ok_or(errno))?;
            for event in events.iter().take(count) {
                let (key, wanted) = ((event.user >> 32) as u32, event.user as u32);
                if event.event & wanted != 0 {
                    let before = found.unwrap_or_else(|| set.answer(&besides));
                    found = Some(before + set.report(key, wanted, event.event & wanted));
                }
            }
            unseen = unseen.saturating_sub(count);
            if count < BATCH || unseen == 0 {
                return Ok(found.unwrap_or(0));
            }
        }
    }
}
