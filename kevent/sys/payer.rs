// SPDX-License-Identifier: GPL-2.0

//! Memory that one task allocates and another's cgroup pays for.

use super::c;
use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::{alloc::Flags, bindings, prelude::*};

/// # Invariants
///
/// Owns a reference to a memory cgroup, or is null if there are none.
#[derive(PartialEq, Eq)]
pub(crate) struct Payer(*mut bindings::mem_cgroup);

// SAFETY: Any thread may charge the cgroup, and drop the reference.
unsafe impl Send for Payer {}
// SAFETY: As above.
unsafe impl Sync for Payer {}

impl Payer {
    pub(crate) fn current() -> Self {
        // SAFETY: No precondition. The result is a new reference or null.
        Self(unsafe { c::kevent_memcg_get() })
    }

    /// Lends flags with which an allocation is charged to the payer, and fails rather than sleep.
    pub(crate) fn at_once<R>(&self, allocate: impl FnOnce(Flags) -> R) -> R {
        // SAFETY: The cgroup outlives the call, and is active for no longer.
        let before = unsafe { c::kevent_memcg_swap(self.0) };
        let result = allocate(GFP_NOWAIT | (GFP_KERNEL_ACCOUNT & !GFP_KERNEL));
        // SAFETY: Whoever made that one active is further up this stack, and still holds it.
        unsafe { c::kevent_memcg_swap(before) };
        result
    }

    /// An empty vector, for which it reclaims the payer's memory if it must. It kills nobody.
    pub(crate) fn reclaim_for<const CAPACITY: usize>(&self) -> Option<KVec<u8>> {
        const { assert!(CAPACITY != 0) };
        // SAFETY: No precondition.
        let bytes = self.at_once(|_| unsafe { c::kevent_alloc_or_fail(CAPACITY) });
        // SAFETY: It is a new allocation of this size by `kmalloc`, which is that of a `KVec`.
        (!bytes.is_null()).then(|| unsafe { KVec::from_raw_parts(bytes.cast(), 0, CAPACITY) })
    }

    /// The same for a box.
    pub(crate) fn reclaim_box<T>(&self, value: T) -> Option<KBox<T>> {
        const { assert!(size_of::<T>() != 0 && align_of::<T>() <= align_of::<u64>()) };
        // SAFETY: No precondition.
        let place = self.at_once(|_| unsafe { c::kevent_alloc_or_fail(size_of::<T>()) });
        let place = NonNull::new(place)?.cast::<MaybeUninit<T>>();
        // SAFETY: It is a new allocation by `kmalloc`, with the size and the alignment of a `T`.
        let empty = unsafe { KBox::from_raw(place.as_ptr()) };
        Some(KBox::write(empty, value))
    }
}

impl Drop for Payer {
    fn drop(&mut self) {
        // SAFETY: The invariant. Null is allowed.
        unsafe { c::kevent_memcg_put(self.0) }
    }
}
