// SPDX-License-Identifier: MIT OR Apache-2.0
//! Kernel memory. None is reused within a schedule, so that a use after free shows, and each thread
//! has a region, so that its objects have the same addresses in every schedule.

use crate::cpu::{self, MAX_THREADS};
use std::{
    alloc::{self, Layout},
    cell::{Cell, RefCell},
    ptr::NonNull,
    slice,
};

const REGION: usize = 1 << 18;
const GRANULE: usize = 16;
/// No pointer made of these can be followed.
const POISON: u8 = 0xdb;

struct Heap {
    start: NonNull<u8>,
    used: [Cell<usize>; MAX_THREADS],
    /// A flag for each granule.
    freed: RefCell<Vec<bool>>,
}

thread_local! {
    static HEAP: Heap = {
        let layout = Layout::from_size_align(REGION * MAX_THREADS, GRANULE).unwrap();
        Heap {
            // SAFETY: The size is not 0.
            start: NonNull::new(unsafe { alloc::alloc(layout) }).unwrap(),
            used: Default::default(),
            freed: RefCell::new(vec![false; layout.size() / GRANULE]),
        }
    };
}

impl Heap {
    fn granule(&self, address: usize) -> Option<usize> {
        let offset = address.wrapping_sub(self.start.addr().get());
        (offset < REGION * MAX_THREADS).then_some(offset / GRANULE)
    }
}

pub(crate) fn contains(address: usize) -> bool {
    HEAP.with(|heap| heap.granule(address).is_some())
}

pub(crate) fn assert_live(address: usize) {
    let freed = HEAP.with(|heap| {
        heap.granule(address)
            .is_some_and(|at| heap.freed.borrow()[at])
    });
    assert!(!freed, "use after free");
}

/// Room for `count` values, which lasts until [`free`].
pub fn allocate<T>(count: usize) -> NonNull<T> {
    const { assert!(align_of::<T>() <= GRANULE) };
    HEAP.with(|heap| {
        let used = &heap.used[cpu::current()];
        let size = (size_of::<T>() * count).next_multiple_of(GRANULE);
        let offset = used.replace(used.get() + size);
        assert!(used.get() <= REGION, "out of memory");
        // SAFETY: The offset is within the thread's region.
        unsafe { heap.start.add(cpu::current() * REGION + offset) }.cast()
    })
}

/// # Safety
///
/// `start` and `size` are those of an allocation, whose contents nobody needs any more.
pub unsafe fn free(start: NonNull<u8>, size: usize) {
    let (address, granules) = (start.addr().get(), size.div_ceil(GRANULE));
    assert_live(address);
    HEAP.with(|heap| {
        let first = heap.granule(address).expect("not from the heap");
        heap.freed.borrow_mut()[first..][..granules].fill(true);
    });
    // SAFETY: An allocation is whole granules.
    unsafe { start.write_bytes(POISON, granules * GRANULE) };
}

/// Ends a schedule, in which everything must have been freed and left alone since.
pub(crate) fn check_and_reset() {
    HEAP.with(|heap| {
        for (thread, used) in heap.used.iter().enumerate() {
            let (offset, size) = (thread * REGION, used.take());
            let freed = &mut heap.freed.borrow_mut()[offset / GRANULE..][..size / GRANULE];
            assert!(!freed.contains(&false), "memory has leaked");
            freed.fill(false);
            // SAFETY: The bytes are in the region, and `free` has written them all.
            let bytes = unsafe { slice::from_raw_parts(heap.start.add(offset).as_ptr(), size) };
            let changed = bytes.iter().fold(0, |all, byte| all | byte ^ POISON);
            assert_eq!(changed, 0, "write after free");
        }
    });
}
