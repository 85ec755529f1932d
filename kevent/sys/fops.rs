// SPDX-License-Identifier: GPL-2.0

//! The files that this module makes, each of which owns an `Arc` of some type.
//!
//! Each `extern` function is only for the VFS to call, on an open file with the operations that it
//! is among, as `struct file_operations` describes. That is the safety condition of them all.

use super::{
    anchor, c,
    file::{File, FileRef, NewFile},
    wait::{Pollers, Waitable},
};
use core::{any::TypeId, mem, ptr};
use kernel::{
    bindings,
    prelude::*,
    sync::{Arc, ArcBorrow},
    types::ForeignOwnable,
};

/// What a file of ours can be.
pub(crate) trait Pollable: Send + Sync + Sized + 'static {
    fn pollers(&self) -> &Pollers;
    /// Called when the poller has joined [`Self::pollers`].
    fn poll(&self) -> u32;
    /// The last close.
    fn release(&self);
}

/// # Invariants
///
/// Every table of operations that this module owns is one of these. The `private_data` of an open
/// file is an `Arc` of the type that `data_type` gives.
#[repr(C)]
pub(super) struct Operations {
    pub(super) raw: bindings::file_operations,
    pub(super) data_type: fn() -> TypeId,
    /// The release begins with [`anchor::closing`].
    pub(super) gives_notice: bool,
}

const OWNER: *mut bindings::module = super::compat::THIS_MODULE;

impl Operations {
    /// Those that every file of ours has.
    pub(super) const fn of<T: Pollable>() -> Self {
        let raw = bindings::file_operations {
            owner: OWNER,
            poll: Some(poll::<T>),
            release: Some(release::<T>),
            // SAFETY: Zero is "none" for every other field.
            ..unsafe { mem::zeroed() }
        };
        Self {
            raw,
            data_type: TypeId::of::<T>,
            gives_notice: true,
        }
    }
}

fn ours(file: &File) -> Option<&Operations> {
    let raw = file.operations();
    // SAFETY: The invariant of `Operations`. The code is a module, so its address is not null.
    (raw.owner == OWNER).then(|| unsafe { &*ptr::from_ref(raw).cast() })
}

pub(super) fn gives_notice(file: &File) -> bool {
    ours(file).is_some_and(|operations| operations.gives_notice)
}

impl File {
    /// What the file is, if it is one of ours and of this type.
    #[inline]
    pub(crate) fn data<T: Pollable>(&self) -> Option<ArcBorrow<'_, T>> {
        let typed = (ours(self)?.data_type)() == TypeId::of::<T>();
        // SAFETY: The file is open, and has a `T`.
        typed.then(|| unsafe { data_of(self.as_ptr()) })
    }
}

impl NewFile {
    /// A new anonymous file, which can be polled and closed.
    pub(crate) fn anonymous<T: Pollable>(
        name: &'static CStr,
        data: Arc<T>,
        flags: u32,
    ) -> Result<Self> {
        let operations: &'static Operations = const { &Operations::of::<T>() };
        let (name, data) = (name.as_char_ptr(), data.into_foreign());
        // SAFETY: The name and operations are static, and those expect this data. The file owns
        // it if the result is a new reference, and it is still ours if that is an error.
        unsafe {
            let operations = ptr::from_ref(operations).cast();
            FileRef::adopt(c::kevent_file_anon(name, operations, data, flags as c_int))
                .map(Self)
                .inspect_err(|_| drop(Arc::<T>::from_foreign(data)))
        }
    }
}

/// # Safety
///
/// `file` is one of ours with a `T`, and is not released during `'a`.
pub(super) unsafe fn data_of<'a, T: 'static>(file: *mut bindings::file) -> ArcBorrow<'a, T> {
    // SAFETY: The invariant of `Operations`; only `release` takes the `Arc` away.
    unsafe { Arc::<T>::borrow((*file).private_data) }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn poll<T: Pollable>(
    file: *mut bindings::file,
    table: *mut bindings::poll_table,
) -> u32 {
    // SAFETY: The poller holds the file. The data, and so the wait queue, last until its release.
    unsafe {
        let data = data_of::<T>(file);
        bindings::poll_wait(file, data.pollers().wait_queue().as_ptr(), table);
        data.poll()
    }
}

/// # Safety
///
/// See the top of this file.
pub(super) unsafe extern "C" fn release<T: Pollable>(
    _inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The file has `Operations` and a `T`, and this is the last operation.
    let (operations, data) = unsafe {
        let operations = &*(*file).f_op.cast::<Operations>();
        (operations, Arc::<T>::from_foreign((*file).private_data))
    };
    if operations.gives_notice {
        anchor::closing(file.addr());
    }
    data.release();
    0
}
