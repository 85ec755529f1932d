// SPDX-License-Identifier: GPL-2.0

//! The ways to be called at the last close of a file, before its release.

use super::closing;
use crate::sys::{
    c,
    file::File,
    fsnotify::{Event, Mark, Observer},
};
use core::{mem::ManuallyDrop, ptr::NonNull};
use kernel::prelude::*;

/// An entry among the byte-range locks of a file's inode, which is yet to be set.
///
/// It costs other files nothing. But it can be displaced, which calls [`closing`] early.
///
/// # Invariants
///
/// Owns the entry, which was made for `file`.
pub(super) struct Tripwire<'a> {
    wire: NonNull<c::file_lock>,
    file: &'a File,
}

impl<'a> Tripwire<'a> {
    /// Gives `None` for a file that cannot have one.
    pub(super) fn new(file: &'a File) -> Result<Option<Self>> {
        // SAFETY: The file is open, and the result is a new entry or null.
        let wire = unsafe {
            if !c::kevent_file_takes_tripwire(file.as_ptr()) {
                return Ok(None);
            }
            NonNull::new(c::kevent_tripwire_new(file.as_ptr())).ok_or(ENOMEM)?
        };
        Ok(Some(Self { wire, file }))
    }

    pub(super) fn set(self, tag: *const c_void) {
        let this = ManuallyDrop::new(self);
        // SAFETY: The invariant. The entry passes to the inode.
        unsafe { c::kevent_tripwire_set(this.wire.as_ptr(), this.file.as_ptr(), tag) };
    }

    /// # Safety
    ///
    /// One has been set on the file.
    pub(super) unsafe fn clear(file: &File, tag: *const c_void) {
        // SAFETY: The file is open, and by the caller's promise its inode has lists of locks.
        unsafe { c::kevent_tripwire_clear(file.as_ptr(), tag) };
    }
}

impl Drop for Tripwire<'_> {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { c::kevent_tripwire_free(self.wire.as_ptr()) }
    }
}

#[no_mangle]
extern "C" fn kevent_rs_tripped(file: *const c_void) {
    closing(file.addr());
}

/// Hears of every last close on a superblock. A mark on the inode would not do: it can be
/// destroyed while the file is still open.
#[pin_data]
pub(super) struct Closes {}

impl Closes {
    /// Has the close of this file heard of, for as long as the result lasts.
    pub(super) fn of(file: &File) -> Result<Mark<Self>> {
        let mark = Mark::on(file.path())?;
        // SAFETY: The file is open.
        unsafe { c::kevent_file_notify(file.as_ptr()) };
        Ok(mark)
    }
}

impl Observer for Closes {
    const SCOPE: c::kevent_scope = c::KEVENT_SCOPE_CLOSES;
    const MASK: u32 = 0;

    fn new() -> impl PinInit<Self> {
        Self {}
    }

    fn event(&self, event: &Event<'_>) {
        closing(event.closed);
    }
}
