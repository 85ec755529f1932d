// SPDX-License-Identifier: MIT OR Apache-2.0
//! The ring functions, and the table by which a descriptor leads to its ring.

use std::collections::BTreeMap;
use std::ffi::{c_int, c_uint};
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::{Arc, PoisonError, RwLock};

use kevent::raw::Ring;
use kevent::sys::{kevent_ring, ukevent};

use crate::consumer::Consumer;
use crate::{borrow, c_call, error};

type Table = BTreeMap<RawFd, Vec<Arc<Consumer>>>;

/// The open rings, oldest first, by the descriptor that each was mapped through.
static RINGS: RwLock<Table> = RwLock::new(Table::new());

fn read<T>(look: impl FnOnce(&Table) -> T) -> T {
    look(&RINGS.read().unwrap_or_else(PoisonError::into_inner))
}

fn write<T>(change: impl FnOnce(&mut Table) -> T) -> T {
    change(&mut RINGS.write().unwrap_or_else(PoisonError::into_inner))
}

pub fn for_each(fd: RawFd, visit: impl Fn(&Consumer)) {
    read(|rings| rings.get(&fd).into_iter().flatten().for_each(|c| visit(c)));
}

pub fn newest(fd: RawFd) -> Option<Arc<Consumer>> {
    read(|rings| rings.get(&fd)?.last().cloned())
}

/// Notes that `fd` no longer names the queue that it once may have.
pub fn forget(fd: RawFd) {
    write(|rings| rings.remove(&fd));
}

/// Maps a ring and gives C a reference to it.
///
/// # Safety
///
/// `out` must be null or writable.
unsafe fn hand_out(
    fd: c_int,
    out: *mut *const Consumer,
    map: impl FnOnce(BorrowedFd<'_>) -> io::Result<Ring>,
) -> c_int {
    c_call(|| {
        if out.is_null() {
            return Err(error(libc::EFAULT));
        }
        // SAFETY: the C caller keeps its descriptor open during the call.
        let consumer = Arc::new(Consumer::new(map(unsafe { borrow(fd) }?)?));
        write(|rings| rings.entry(fd).or_default().push(consumer.clone()));
        // SAFETY: it is not null, so it is writable.
        unsafe { out.write(Arc::into_raw(consumer)) };
        Ok(0)
    })
}

/// # Safety
///
/// `ring` must be null or writable.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_ring_init(
    fd: c_int,
    ring: *mut *const Consumer,
    num: c_uint,
    flags: c_uint,
) -> c_int {
    let create = |queue: BorrowedFd<'_>| Ring::new(queue, num, flags).inspect(|_| forget(fd));
    // SAFETY: as the caller promises.
    unsafe { hand_out(fd, ring, create) }
}

/// # Safety
///
/// `ring` must be null or writable.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_ring_attach(fd: c_int, ring: *mut *const Consumer) -> c_int {
    // SAFETY: as the caller promises.
    unsafe { hand_out(fd, ring, Ring::attach) }
}

/// # Safety
///
/// `buf` must have room for `max_nr` records.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_ring_take(
    ring: &Consumer,
    buf: *mut ukevent,
    max_nr: c_uint,
) -> c_uint {
    // SAFETY: as the caller promises.
    unsafe { ring.take(buf, max_nr as usize) as c_uint }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_ring_header(ring: &Consumer) -> *mut kevent_ring {
    ring.header()
}

/// # Safety
///
/// `ring` must be null, or open and never used again.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_ring_close(ring: *const Consumer) {
    if ring.is_null() {
        return;
    }
    // SAFETY: this is the reference that `hand_out` gave away.
    let closing = unsafe { Arc::from_raw(ring) };
    write(|rings| {
        rings.retain(|_, consumers| {
            consumers.retain(|consumer| !Arc::ptr_eq(consumer, &closing));
            !consumers.is_empty()
        });
    });
}
