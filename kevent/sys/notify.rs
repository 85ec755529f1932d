// SPDX-License-Identifier: GPL-2.0

//! Work that cannot be done under a source's lock, and `O_ASYNC`.

use super::c;
use core::ptr;
use kernel::{bindings, prelude::*, types::Opaque};

/// The target of an [`IrqWork`].
pub(crate) trait Work: Sync {
    /// Runs in interrupt context, with no lock held.
    fn run(&self);
}

#[repr(C)]
struct RawWork {
    work: bindings::irq_work,
    target: *const c_void,
}

/// An `irq_work`.
pub(crate) struct IrqWork(Opaque<RawWork>);

// SAFETY: An `irq_work` may be queued from any CPU, and `target` is only written by `bind`.
unsafe impl Sync for IrqWork {}
// SAFETY: As above.
unsafe impl Send for IrqWork {}

impl IrqWork {
    pub(crate) fn new() -> Self {
        Self(Opaque::zeroed())
    }

    /// # Safety
    ///
    /// No other thread is using `self`. It and `target` stay where they are until a call of
    /// [`Self::finish`] that follows the last [`Self::queue`].
    pub(crate) unsafe fn bind<W: Work>(&self, target: &W) {
        /// # Safety
        ///
        /// `work` was bound to a `W`.
        unsafe extern "C" fn run<W: Work>(work: *mut bindings::irq_work) {
            // SAFETY: `work` is the first field of a `RawWork` whose target is a live `W`.
            unsafe { &*(*work.cast::<RawWork>()).target.cast::<W>() }.run();
        }
        // SAFETY: The caller excludes others.
        unsafe {
            (*self.0.get()).target = ptr::from_ref(target).cast();
            c::kevent_work_init(self.0.get().cast(), Some(run::<W>));
        }
    }

    /// # Safety
    ///
    /// [`Self::bind`] has been called, and [`Self::finish`] has not.
    pub(crate) unsafe fn queue(&self) {
        // SAFETY: The work is initialised and will be waited for.
        unsafe { c::kevent_work_queue(self.0.get().cast()) }
    }

    pub(crate) fn finish(&self) {
        // SAFETY: This only reads the flags, which are valid when zeroed too.
        unsafe { c::kevent_work_sync(self.0.get().cast()) }
    }
}

/// The list that `fasync_helper` keeps.
pub(crate) struct Fasync(Opaque<*mut bindings::fasync_struct>);

// SAFETY: The fasync functions lock the list or read it under RCU.
unsafe impl Sync for Fasync {}
// SAFETY: As above.
unsafe impl Send for Fasync {}

impl Fasync {
    pub(crate) fn new() -> Self {
        Self(Opaque::new(ptr::null_mut()))
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        // SAFETY: The pointer is initialised, and the kernel updates it with single stores.
        !unsafe { self.0.get().read_volatile() }.is_null()
    }

    /// # Safety
    ///
    /// The arguments are those of the `fasync` operation of a file that owns `self`.
    pub(crate) unsafe fn set(&self, fd: c_int, file: *mut bindings::file, on: c_int) -> c_int {
        // SAFETY: The VFS takes the file off the list before it is released.
        unsafe { bindings::fasync_helper(fd, file, on, self.0.get()) }
    }

    /// Takes the owner's `siglock`.
    pub(crate) fn signal(&self) {
        let (signal, band) = (bindings::SIGIO as c_int, bindings::POLL_IN as c_int);
        // SAFETY: Only `fasync_helper` has written the list.
        unsafe { bindings::kill_fasync(self.0.get(), signal, band) }
    }
}
