// SPDX-License-Identifier: GPL-2.0

//! The misc device and its file operations. `kernel::miscdevice` has no `poll` or `fasync`.
//!
//! Each operation is only for the VFS to call, on an open file of this device, with the arguments
//! that `struct file_operations` describes. That is the safety condition of them all.

use crate::{
    calls,
    queue::{Queue, Readable},
    sys::{
        file::{File, Operations},
        user::UserAddr,
        wait::poll,
    },
};
use core::mem;
use kernel::{
    bindings,
    error::{from_result, to_result},
    iov::{IovIterDest, IovIterSource},
    mm::virt::VmaNew,
    prelude::*,
    seq_file::SeqFile,
    sync::{Arc, ArcBorrow},
    types::{ForeignOwnable, Opaque},
};

static OPERATIONS: Operations = Operations(bindings::file_operations {
    owner: kernel::module::this_module::<crate::LocalModule>().as_ptr(),
    open: Some(open),
    release: Some(release),
    unlocked_ioctl: Some(ioctl),
    compat_ioctl: bindings::compat_ptr_ioctl,
    read_iter: Some(read),
    write_iter: Some(write),
    poll: Some(poll),
    mmap: Some(mmap),
    fasync: Some(fasync),
    show_fdinfo: Some(show_fdinfo),
    // SAFETY: Zero is "none" for every other field.
    ..unsafe { mem::zeroed() }
});

/// # Invariants
///
/// The device is registered.
pub(crate) struct Registration(KBox<Opaque<bindings::miscdevice>>);

// SAFETY: Any thread may deregister the device.
unsafe impl Send for Registration {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Registration {}

impl Registration {
    pub(crate) fn new() -> Result<Self> {
        let device = bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            name: c"kevent".as_char_ptr(),
            fops: &OPERATIONS.0,
            mode: 0o600,
            ..Default::default()
        };
        let device = KBox::new(Opaque::new(device), GFP_KERNEL)?;
        // SAFETY: The structure stays in its box until `drop` has deregistered it.
        to_result(unsafe { bindings::misc_register(device.get()) })?;
        Ok(Self(device))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe { bindings::misc_deregister(self.0.get()) }
    }
}

/// The queue that a file is, if it is one.
pub(crate) fn queue_of(file: &File) -> Option<ArcBorrow<'_, Queue>> {
    let data = file.data_if(&OPERATIONS)?;
    // SAFETY: `open` put the queue there, and only `release` takes it away.
    Some(unsafe { Arc::<Queue>::borrow(data) })
}

/// # Safety
///
/// `file` is an open file of this device throughout `'a`.
#[inline]
unsafe fn parts<'a>(file: *mut bindings::file) -> (&'a File, &'a Queue) {
    // SAFETY: `open` put the queue there, and it outlives the file's last reference.
    unsafe {
        let queue: *const Queue = &*Arc::<Queue>::borrow((*file).private_data);
        (File::from_raw(file), &*queue)
    }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    from_result(|| {
        let queue = Queue::open()?;
        // SAFETY: Nothing else uses the file yet. `stream_open` cannot fail, so `release` follows.
        unsafe {
            (*file).private_data = queue.into_foreign();
            Ok(bindings::stream_open(inode, file))
        }
    })
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn release(_inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: `open` put the queue there, and this is the last operation.
    unsafe { Arc::<Queue>::from_foreign((*file).private_data) }.close();
    0
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn ioctl(
    file: *mut bindings::file,
    command: c_uint,
    argument: c_ulong,
) -> c_long {
    // SAFETY: The VFS holds the file for the call.
    let (file, queue) = unsafe { parts(file) };
    returned(calls::ioctl(
        file,
        queue,
        command,
        UserAddr::new(argument as u64),
    ))
}

#[inline]
fn returned(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |value| value as isize)
}

/// Records name descriptors and addresses of the caller, so the kernel must not be the caller.
///
/// # Safety
///
/// `iter` is valid.
unsafe fn from_a_user(iter: *mut bindings::iov_iter) -> Result {
    // SAFETY: The caller's promise.
    match unsafe { (*iter).iter_type }.into() {
        bindings::iter_type_ITER_UBUF | bindings::iter_type_ITER_IOVEC => Ok(()),
        _ => Err(EINVAL),
    }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn read(call: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> isize {
    // SAFETY: The VFS holds the file for the call, and lends it a destination.
    let ((file, queue), user, to) = unsafe {
        (
            parts((*call).ki_filp),
            from_a_user(iter),
            IovIterDest::from_raw(iter),
        )
    };
    returned(user.and_then(|()| calls::read(file, queue, to)))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn write(call: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> isize {
    // SAFETY: The VFS holds the file for the call, and lends it a source.
    let ((file, queue), user, from) = unsafe {
        (
            parts((*call).ki_filp),
            from_a_user(iter),
            IovIterSource::from_raw(iter),
        )
    };
    returned(user.and_then(|()| calls::write(file, queue, from)))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn poll(file: *mut bindings::file, table: *mut bindings::poll_table) -> u32 {
    // SAFETY: The poller holds the file. The wait queue lasts until the file's release.
    let queue = unsafe {
        let (_, queue) = parts(file);
        bindings::poll_wait(file, queue.wait_queue().as_ptr(), table);
        queue
    };
    match queue.readable(0) {
        Readable::Yes(_) => poll::READ,
        Readable::ForOthers | Readable::No => 0,
    }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn mmap(file: *mut bindings::file, vma: *mut bindings::vm_area_struct) -> c_int {
    // SAFETY: The VFS holds the file for the call, and the area is being set up.
    let ((_, queue), vma) = unsafe { (parts(file), VmaNew::from_raw(vma)) };
    from_result(|| queue.ring_memory().ok_or(ENXIO)?.map(vma).map(|()| 0))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn fasync(fd: c_int, file: *mut bindings::file, on: c_int) -> c_int {
    // SAFETY: The file has not been released yet.
    let (_, queue) = unsafe { parts(file) };
    queue.observe();
    // SAFETY: The file owns the queue, which owns the list.
    unsafe { queue.fasync().set(fd, file, on) }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn show_fdinfo(out: *mut bindings::seq_file, file: *mut bindings::file) {
    // SAFETY: procfs holds the file, and lends the `seq_file` for the call.
    let ((_, queue), text) = unsafe { (parts(file), SeqFile::from_raw(out)) };
    // SAFETY: As above.
    let is_full = || unsafe { (*out).count == (*out).size };
    // It only fails if the reader is being killed.
    let _ = queue.show(text, is_full);
}
