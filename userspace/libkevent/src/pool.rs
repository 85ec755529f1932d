// SPDX-License-Identifier: MIT OR Apache-2.0
//! The memory of a `KEVENT_POOL`, and handing its buffers in.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::{io, process, ptr};

use kevent::sys::*;
use memmap2::{MmapMut, MmapRaw};

use crate::{address, borrow, c_call, c_value, cancel, changes, error, events, required};

/// `struct kevent_pool`.
pub struct Pool {
    /// A descriptor of its own, so that the watch can always be removed before the memory goes.
    queue: OwnedFd,
    record: ukevent,
    /// In a child of `fork` the watch is still the parent's.
    owner: u32,
    memory: MmapRaw,
    size: usize,
    /// For each buffer, whether the program has it.
    lent: Box<[AtomicBool]>,
    handed_in: AtomicU64,
}

impl Pool {
    pub fn open(queue: BorrowedFd<'_>, record: &ukevent) -> io::Result<Arc<Self>> {
        let (count, size) = ((record.ext[1] >> 32) as u32, record.ext[1] as u32);
        if record.type_ != KEVENT_POOL
            || !(1..=KEVENT_POOL_MAX_BUFFERS).contains(&count)
            || !(1..=c_int::MAX as u32).contains(&size)
        {
            return Err(error(libc::EINVAL));
        }
        let length = KEVENT_POOL_OFFSET(count) + u64::from(count) * u64::from(size);
        let length = isize::try_from(length).map_err(|_| error(libc::ENOMEM))?;
        let memory = MmapRaw::from(MmapMut::map_anon(length as usize)?);
        let queue = queue.try_clone_to_owned()?;
        let mut record = *record;
        record.ext[0] = address(memory.as_ptr());
        // SAFETY: the memory lasts until `drop` has removed the watch.
        unsafe { changes::one(queue.as_raw_fd(), KEVENT_CTL_ADD, &mut record) }?;
        let pool = Self {
            queue,
            record,
            owner: process::id(),
            memory,
            size: size as usize,
            lent: (0..count).map(|_| AtomicBool::new(false)).collect(),
            handed_in: AtomicU64::new(0),
        };
        (0..count as usize).for_each(|number| pool.hand_in(number));
        Ok(Arc::new(pool))
    }

    /// Hands in the buffer of an event that the program will never see.
    pub fn discard(&self, event: &ukevent) {
        if let Some(number) = self.number_in(event) {
            self.hand_in(number);
        }
    }

    fn number_in(&self, event: &ukevent) -> Option<usize> {
        let filled = event.type_ == KEVENT_RECV_POOLED
            && event.event & KEVENT_RECV_DONE != 0
            && !events::is_broken(event)
            && event.ext[1] == self.record.id.raw_u64();
        (filled && event.ext[0] < self.lent.len() as u64).then_some(event.ext[0] as usize)
    }

    /// There is a slot for each buffer, so the next one is free.
    fn hand_in(&self, number: usize) {
        let slot = self.handed_in.fetch_add(1, Ordering::AcqRel) % self.lent.len() as u64;
        let slots = self.memory.as_mut_ptr().cast::<u32>();
        // SAFETY: the mapping starts with that many aligned slots, atomic for all parties.
        let slot = unsafe { AtomicU32::from_ptr(slots.add(slot as usize)) };
        slot.store(number as u32 + 1, Ordering::Release);
    }

    fn first_buffer(&self) -> *mut u8 {
        let offset = KEVENT_POOL_OFFSET(self.lent.len() as u32);
        self.memory.as_mut_ptr().wrapping_add(offset as usize)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.owner == process::id() {
            // It fails only if the program has removed the watch itself.
            let _ = changes::remove(self.queue.as_raw_fd(), self.record);
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn kevent_pool_open(fd: c_int, record: Option<&ukevent>) -> *const Pool {
    c_value(ptr::null(), || {
        // SAFETY: the C caller keeps its descriptor open during the call.
        let queue = unsafe { borrow(fd) }?;
        cancel::held_off(|| Pool::open(queue, required(record)?)).map(Arc::into_raw)
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_pool_take(pool: &Pool, event: &ukevent) -> *mut c_void {
    c_value(ptr::null_mut(), || {
        let number = pool.number_in(event).ok_or(error(libc::ENODATA))?;
        pool.lent[number].store(true, Ordering::Relaxed);
        Ok(pool.first_buffer().wrapping_add(number * pool.size).cast())
    })
}

#[unsafe(no_mangle)]
extern "C" fn kevent_pool_release(pool: &Pool, buf: *mut c_void) -> c_int {
    c_call(|| {
        let number = buf.addr().wrapping_sub(pool.first_buffer().addr()) / pool.size;
        match pool.lent.get(number) {
            Some(lent) if lent.swap(false, Ordering::Relaxed) => pool.hand_in(number),
            _ => return Err(error(libc::EINVAL)),
        }
        Ok(0)
    })
}

/// # Safety
///
/// `pool` must be null, or open and never used again.
#[unsafe(no_mangle)]
unsafe extern "C" fn kevent_pool_close(pool: *const Pool) {
    if !pool.is_null() {
        // SAFETY: this is the reference that opening gave away.
        let pool = unsafe { Arc::from_raw(pool) };
        cancel::held_off(|| drop(pool));
    }
}
