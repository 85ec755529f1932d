// SPDX-License-Identifier: MIT OR Apache-2.0
//! `select` and `pselect`.

use std::ffi::{c_int, c_short, c_ulong};
use std::ptr;

use kevent::sys::KEVENT_TIMEOUT_FOREVER;
use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLPRI, fd_set, sigset_t, timespec, timeval};

use crate::scan::{self, Interest, Set};
use crate::{kernel, memory, next, options};

const WORD: u32 = c_ulong::BITS;

/// For each of the three sets: a bit that it alone asks for, and all that count.
const MEANINGS: [(c_short, c_short); 3] = [
    (
        POLLIN,
        POLLIN | libc::POLLRDNORM | libc::POLLRDBAND | POLLHUP | POLLERR,
    ),
    (
        POLLOUT,
        POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND | POLLERR,
    ),
    (POLLPRI, POLLPRI),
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
        (0..self.count).filter_map(|fd| {
            let asked = (0..3).filter(|&set| self.contains(set, fd));
            let bits = asked.fold(0, |bits, set| bits | MEANINGS[set].1 as u32);
            (bits != 0).then_some(Interest {
                key: fd,
                fd: fd as c_int,
                bits,
            })
        })
    }

    fn clear(&mut self) {
        for fd in (0..self.count).step_by(WORD as usize) {
            (0..3).for_each(|set| self.put(set, fd, 0));
        }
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
    deadline: u64,
    mask: *const sigset_t,
) -> Option<c_int> {
    // SAFETY: the caller lends us the sets, and nothing here has a destructor.
    let result = unsafe { scan::scan(&mut Sets::new(count, sets)?, deadline, mask) }?;
    Some(kernel::to_c(result) as c_int)
}

/// Linux lets the microseconds run past a second.
fn from_timeval(time: &timeval) -> Option<u64> {
    let seconds = u64::try_from(time.tv_sec).ok()?;
    let micros = u64::try_from(time.tv_usec).ok()?;
    Some(
        seconds
            .saturating_mul(1_000_000)
            .saturating_add(micros)
            .saturating_mul(1_000),
    )
}

/// [`serve`], leaving in `timeout` the time that was not slept.
unsafe fn serve_and_count_down(
    count: c_int,
    sets: [*mut fd_set; 3],
    timeout: Option<&mut timeval>,
) -> Option<c_int> {
    let nanos = timeout
        .as_deref()
        .map_or(Some(KEVENT_TIMEOUT_FOREVER), from_timeval)?;
    let deadline = scan::deadline(nanos);
    // SAFETY: the arguments are those of `select`.
    let result = unsafe { serve(count, sets, deadline, ptr::null()) }?;
    if let Some(timeout) = timeout.filter(|_| deadline != KEVENT_TIMEOUT_FOREVER) {
        let micros = deadline.saturating_sub(kernel::now()) / 1_000;
        (timeout.tv_sec, timeout.tv_usec) = ((micros / 1_000_000) as _, (micros % 1_000_000) as _);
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
        result.unwrap_or_else(|| next::select(count, read, write, except, timeout))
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
            let deadline = scan::deadline(kernel::from_timespec(timeout.as_ref().copied())?);
            serve(count, [read, write, except], deadline, mask)
        };
        let result = options::POLL.is_set().then(served).flatten();
        result.unwrap_or_else(|| next::pselect(count, read, write, except, timeout, mask))
    }
}
