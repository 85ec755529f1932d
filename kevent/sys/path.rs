// SPDX-License-Identifier: GPL-2.0

//! Places in the file system, which need not be open.

use super::{c, to_result, user::UserAddr};
use core::{mem::MaybeUninit, ops::Deref};
use kernel::{bindings, prelude::*};

/// # Invariants
///
/// A `&Path` lasts no longer than counted references to its mount and its positive dentry.
#[repr(transparent)]
pub(crate) struct Path(bindings::path);

impl Path {
    /// # Safety
    ///
    /// `path` is positive, held and unchanged throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(path: *const bindings::path) -> &'a Self {
        // SAFETY: The caller's promise, and `Path` is transparent.
        unsafe { &*path.cast() }
    }

    pub(super) fn as_ptr(&self) -> *const bindings::path {
        &raw const self.0
    }

    /// The `S_IFMT` bits of its mode.
    pub(crate) fn format(&self) -> u32 {
        // SAFETY: The invariant.
        unsafe { c::kevent_path_format(self.as_ptr()) }
    }

    /// The directory that it is in. The root of a filesystem is its own.
    pub(crate) fn parent(&self) -> PathRef {
        let mut parent = MaybeUninit::uninit();
        // SAFETY: The invariant. The call fills in a positive path, with references.
        unsafe {
            c::kevent_path_parent(self.as_ptr(), parent.as_mut_ptr());
            PathRef(Path(parent.assume_init()))
        }
    }

    /// Tells its mount from every other that is held.
    pub(crate) fn mount_address(&self) -> usize {
        self.0.mnt.addr()
    }

    pub(crate) fn is_unmounted(&self) -> bool {
        // SAFETY: The invariant.
        unsafe { c::kevent_path_is_unmounted(self.as_ptr()) }
    }

    /// Fails unless the caller has the right to read it. May sleep.
    pub(crate) fn check_readable(&self) -> Result {
        // SAFETY: The invariant.
        to_result(unsafe { c::kevent_path_may_read(self.as_ptr()) })
    }
}

/// # Invariants
///
/// Owns the references of its path.
pub(crate) struct PathRef(Path);

impl PathRef {
    /// Looks up the caller's string as `openat` would, with `KEVENT_PATH_*` flags.
    #[inline]
    pub(crate) fn find(dirfd: i32, name: UserAddr, flags: u32) -> Result<Self> {
        let (name, mut found) = (name.as_ptr().cast(), MaybeUninit::uninit());
        // SAFETY: The name is treated as the user's, and `found` is valid for writes.
        to_result(unsafe { c::kevent_path_find(dirfd, name, flags, found.as_mut_ptr()) })?;
        // SAFETY: A look-up that succeeds gives a positive path, with references.
        Ok(Self(Path(unsafe { found.assume_init() })))
    }
}

impl Deref for PathRef {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Drop for PathRef {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { bindings::path_put(self.as_ptr()) }
    }
}
