// SPDX-License-Identifier: MIT OR Apache-2.0
//! An allocator that lets the tests see what the crate does with memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

struct Observed;

#[global_allocator]
static ALLOCATOR: Observed = Observed;

/// The tracked block, until it is freed.
static TRACKED: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

// SAFETY: the system allocator does all the work.
unsafe impl GlobalAlloc for Observed {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let _ = TRACKED.compare_exchange(block, ptr::null_mut(), SeqCst, SeqCst);
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(block, layout) }
    }
}

/// How many blocks this thread has allocated or resized.
pub fn allocations() -> u64 {
    ALLOCATIONS.get()
}

/// An empty buffer for [`is_freed`] to ask after.
pub fn tracked_buffer() -> Vec<u8> {
    let mut buffer = Vec::with_capacity(64);
    TRACKED.store(buffer.as_mut_ptr(), SeqCst);
    buffer
}

pub fn is_freed() -> bool {
    TRACKED.load(SeqCst).is_null()
}
