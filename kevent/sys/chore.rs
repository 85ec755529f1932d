// SPDX-License-Identifier: GPL-2.0

//! Work that may sleep and take long, for a worker. `kernel::workqueue` cannot cancel its items.

use super::c;
use core::ops::Deref;
use kernel::{bindings, container_of, prelude::*, types::Opaque};

/// The target of a [`Chore`].
pub(crate) trait Run: Sync {
    fn run(&self);
}

/// An `R`, which it dereferences to, and the means to run it later. Dropping it may sleep.
///
/// # Invariants
///
/// It is pinned, and `work` is set up to call `run`.
#[pin_data(PinnedDrop)]
pub(crate) struct Chore<R: Run> {
    #[pin]
    work: Opaque<bindings::delayed_work>,
    #[pin]
    target: R,
}

// SAFETY: The work may be queued from any CPU, and the target is `Sync`.
unsafe impl<R: Run> Sync for Chore<R> {}
// SAFETY: Any thread may wait for it.
unsafe impl<R: Run + Send> Send for Chore<R> {}

impl<R: Run> Chore<R> {
    pub(crate) fn new(target: impl PinInit<R>) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is valid for writes.
            work <- Opaque::ffi_init(|slot| unsafe {
                c::kevent_delayed_work_init(slot, Some(Self::run))
            }),
            target <- target,
        })
    }

    /// Sees to it that a run starts within a tick. One run serves all who have asked by then.
    pub(crate) fn request(&self) {
        // SAFETY: The invariant, and `drop` cancels the work.
        unsafe { c::kevent_delayed_work_queue(self.work.get(), 1) };
    }

    /// # Safety
    ///
    /// `work` starts the `work` of a `Self`.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: The caller's promise. `drop` waits for this function.
        let this = unsafe {
            let delayed = container_of!(work, bindings::delayed_work, work);
            &*container_of!(Opaque::cast_from(delayed), Self, work)
        };
        this.target.run();
    }
}

impl<R: Run> Deref for Chore<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.target
    }
}

#[pinned_drop]
impl<R: Run> PinnedDrop for Chore<R> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The invariant.
        unsafe { bindings::cancel_delayed_work_sync(self.work.get()) };
    }
}
