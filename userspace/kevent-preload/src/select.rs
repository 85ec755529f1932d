// SPDX-License-Identifier: MIT OR Apache-2.0
//! `select` and `pselect`.

use std::ffi::{c_int, c_short, c_ulong};
use std::ptr;

use libc::{POLLERR, POLLHUP, POLLIN, POLLNVAL, POLLOUT, POLLPRI};
use libc::{fd_set, sigset_t, timespec, timeval};

use crate::scan::{self, Interest, Set};
use crate::timeout::Timeout;
use crate::{kernel, memory, next, options};

next::hidden! {
    fn select(
        count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set,
        timeout: *mut timeval
    ) -> c_int;
    fn pselect(
        count: c_int, read: *mut fd_set, write: *mut fd_set, except: *mut fd_set,
        timeout: *const timespec, mask: *const sigset_t
    ) -> c_int;
}

const WORD: u32 = c_ulong::BITS;

/// For each of the three sets: a bit that it alone asks for, and all that count.
/// `POLLNVAL` is what an `O_PATH` descriptor reports.
const MEANINGS: [(c_short, c_short); 3] = [
    (
        POLLIN,
        POLLIN | libc::POLLRDNORM | libc::POLLRDBAND | POLLHUP | POLLERR | POLLNVAL,
    ),
    (
        POLLOUT,
        POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND | POLLERR | POLLNVAL,
    ),
    (POLLPRI, POLLPRI | POLLNVAL),
];

/// Three sets, of which some may be one and the same.
///
/// # Invariants
///
/// Each is null, or aligned and writable for `count` bits.
struct Sets {
    sets: [*mut c_ulong; 3],
    count: u32,
}

impl Sets {
    /// # Safety
    ///
    /// The sets must be the caller's to change while the result lives.
    unsafe fn new(count: c_int, sets: [*mut fd_set; 3]) -> Option<Self> {
        let count = u32::try_from(count).ok()?;
        let sets = sets.map(|set| set.cast::<c_ulong>());
        let words = count.div_ceil(WORD) as usize;
        let valid =
            |set: &*mut c_ulong| set.is_null() || set.is_aligned() && memory::writable(*set, words);
        sets.iter().all(valid).then_some(Self { sets, count })
    }

    /// The word of a set that holds `fd`.
    fn word(&self, set: usize, fd: u32) -> Option<*mut c_ulong> {
        let set = self.sets[set];
        (!set.is_null() && fd < self.count).then(|| set.wrapping_add((fd / WORD) as usize))
    }

    fn get(&self, set: usize, fd: u32) -> c_ulong {
        // SAFETY: the word is inside the set, so the invariant covers it.
        self.word(set, fd).map_or(0, |word| unsafe { *word })
    }

    fn contains(&self, set: usize, fd: u32) -> bool {
        self.get(set, fd) & (1 << (fd % WORD)) != 0
    }

    fn interest(&self, fd: u32) -> Option<Interest> {
        let asked = (0..3).filter(|&set| self.contains(set, fd));
        let bits = asked.fold(0, |bits, set| bits | MEANINGS[set].1 as u32);
        (bits != 0).then_some(Interest {
            key: fd,
            fd: fd as c_int,
            bits,
        })
    }

    /// Some programs pass a count far beyond their sets, which the kernel cuts
    /// down to the open descriptors. So a word is written only to change it.
    fn put(&mut self, set: usize, fd: u32, bits: c_ulong) {
        if let Some(word) = self.word(set, fd).filter(|_| self.get(set, fd) != bits) {
            // SAFETY: the word is inside the set, so the invariant covers it.
            unsafe { *word = bits };
        }
    }
}

impl Set for Sets {
    fn interests(&self) -> impl Iterator<Item = Interest> {
        (0..self.count).filter_map(|fd| self.interest(fd))
    }

    fn answer(&mut self, ready: impl Fn(Interest) -> u32) -> usize {
        let mut found = 0;
        for first in (0..self.count).step_by(WORD as usize) {
            let mut wanted = [0; WORD as usize];
            for (fd, bits) in (first..).zip(&mut wanted) {
                *bits = self.interest(fd).map_or(0, |interest| interest.bits as u16);
            }
            (0..3).for_each(|set| self.put(set, first, 0));
            for (key, bits) in (first..).zip(wanted).filter(|(_, bits)| *bits != 0) {
                let (fd, bits) = (key as c_int, bits.into());
                found += self.report(key, bits, ready(Interest { key, fd, bits }));
            }
        }
        found
    }

    fn report(&mut self, fd: u32, wanted: u32, ready: u32) -> usize {
        let mut added = 0;
        for (set, (own, counting)) in MEANINGS.into_iter().enumerate() {
            if wanted & own as u32 != 0 && ready & counting as u32 != 0 && !self.contains(set, fd) {
                self.put(set, fd, self.get(set, fd) | (1 << (fd % WORD)));
                added += 1;
            }
        }
        added
    }
}

/// Serves a call, unless it is one for the kernel.
///
/// # Safety
///
/// As for `pselect`.
unsafe fn serve(
    count: c_int,
    sets: [*mut fd_set; 3],
    timeout: &mut Timeout,
    mask: *const sigset_t,
) -> Option<c_int> {
    // SAFETY: the caller lends us the sets.
    let mut sets = unsafe { Sets::new(count, sets) }?;
    // The kernel refuses such a call before it polls a file, and so takes no event from one.
    let is_closed = |interest: Interest| kernel::fcntl(interest.fd, libc::F_GETFD, 0).is_err();
    if sets.interests().any(is_closed) {
        return None;
    }
    // SAFETY: nothing here has a destructor.
    let result = unsafe { scan::scan(&mut sets, timeout, mask) }?;
    Some(kernel::to_c(result) as c_int)
}

/// Linux lets the microseconds run past a second.
fn from_timeval(time: &timeval) -> Option<Timeout> {
    (time.tv_sec >= 0 && time.tv_usec >= 0).then(|| {
        Timeout::Left(timespec {
            tv_sec: time.tv_sec.saturating_add(time.tv_usec / 1_000_000),
            tv_nsec: time.tv_usec % 1_000_000 * 1_000,
        })
    })
}

/// [`serve`], leaving in `timeout` the time that was not slept.
unsafe fn serve_and_count_down(
    count: c_int,
    sets: [*mut fd_set; 3],
    timeout: Option<&mut timeval>,
) -> Option<c_int> {
    let mut time = timeout
        .as_deref()
        .map_or(Some(Timeout::Never), from_timeval)?;
    // SAFETY: the arguments are those of `select`.
    let result = unsafe { serve(count, sets, &mut time, ptr::null()) }?;
    if let (Some(timeout), Timeout::Left(left)) = (timeout, time) {
        (timeout.tv_sec, timeout.tv_usec) = (left.tv_sec, left.tv_nsec / 1_000);
    }
    Some(result)
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn select(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *mut timeval,
) -> c_int {
    // SAFETY: the arguments are the caller's, and libc too accesses the timeout itself.
    unsafe {
        let served = || serve_and_count_down(count, [read, write, except], timeout.as_mut());
        let result = options::POLL.is_set().then(served).flatten();
        result.unwrap_or_else(|| hidden::select(count, read, write, except, timeout))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn pselect(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the arguments are the caller's, and libc too reads the timeout itself.
    unsafe {
        let served = || {
            let mut time = Timeout::from_timespec(timeout.as_ref().copied())?;
            serve(count, [read, write, except], &mut time, mask)
        };
        let result = options::POLL.is_set().then(served).flatten();
        result.unwrap_or_else(|| hidden::pselect(count, read, write, except, timeout, mask))
    }
}
