// SPDX-License-Identifier: GPL-2.0

//! A misc device. `kernel::miscdevice` has no `poll` or `fasync`.
//!
//! The safety condition of each `extern` function is that of those in [`fops`](super::fops).

use super::{
    c,
    fasync::Fasync,
    file::{Backlink, File},
    fops::{self, data_of, Operations, Pollable},
    user::UserAddr,
};
use core::{marker::PhantomData, ptr::NonNull};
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

// bindgen cannot evaluate these. `glue/file.c` checks them.
const FMODE_NOWAIT: u32 = 1 << 27;
const IOCB_NOWAIT: u32 = 1 << 3;

/// What an open file of the device is.
///
/// # Safety
///
/// `backlink` gives the same one each time.
pub(crate) unsafe trait Device: Pollable {
    fn open() -> Result<Arc<Self>>;
    fn backlink(&self) -> &Backlink;
    fn ioctl(this: ArcBorrow<'_, Self>, file: &File, command: u32, at: UserAddr) -> Result<usize>;
    /// `may_wait` is false for a file that does not block, and for io_uring's first try.
    fn read(&self, to: &mut IovIterDest<'_>, may_wait: bool) -> Result<usize>;
    fn write(this: ArcBorrow<'_, Self>, from: &mut IovIterSource<'_>) -> Result<usize>;
    fn mmap(&self, vma: &VmaNew) -> Result;
    /// The list that `O_ASYNC` is about to change.
    fn fasync(&self) -> &Fasync;
    /// `is_full` says that the buffer has overflowed, and the caller will come back with more.
    fn show(&self, out: &SeqFile, is_full: &dyn Fn() -> bool);
}

/// # Invariants
///
/// Both are registered, with the operations of a `T`.
pub(crate) struct Registration<T> {
    misc: KBox<Opaque<bindings::miscdevice>>,
    /// Opens come through this, since the misc driver would hold its one lock around them.
    cdev: NonNull<bindings::cdev>,
    device: PhantomData<T>,
}

// SAFETY: Any thread may deregister the device.
unsafe impl<T> Send for Registration<T> {}
// SAFETY: A shared reference allows nothing.
unsafe impl<T> Sync for Registration<T> {}

impl<T: Device> Registration<T> {
    const OPERATIONS: &'static Operations = &{
        let mut operations = Operations::of::<T>();
        operations.gives_notice = false;
        operations.raw.open = Some(open::<T>);
        operations.raw.release = Some(release::<T>);
        operations.raw.unlocked_ioctl = Some(ioctl::<T>);
        operations.raw.compat_ioctl = bindings::compat_ptr_ioctl;
        operations.raw.read_iter = Some(read::<T>);
        operations.raw.write_iter = Some(write::<T>);
        operations.raw.mmap = Some(mmap::<T>);
        operations.raw.fasync = Some(fasync::<T>);
        operations.raw.show_fdinfo = Some(show_fdinfo::<T>);
        operations
    };

    pub(crate) fn new(name: &'static CStr, mode: u16) -> Result<Self> {
        let fops = core::ptr::from_ref(Self::OPERATIONS).cast();
        let misc = bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            name: name.as_char_ptr(),
            fops,
            mode,
            ..Default::default()
        };
        let misc = KBox::new(Opaque::new(misc), GFP_KERNEL)?;
        // SAFETY: The structure stays in its box until it has been deregistered, here or in `drop`.
        let cdev = unsafe {
            to_result(bindings::misc_register(misc.get()))?;
            let cdev = NonNull::new(c::kevent_cdev_add(fops.cast(), (*misc.get()).minor));
            cdev.ok_or(ENOMEM)
                .inspect_err(|_| bindings::misc_deregister(misc.get()))?
        };
        let device = PhantomData;
        Ok(Self { misc, cdev, device })
    }
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The invariant.
        unsafe {
            c::kevent_cdev_del(self.cdev.as_ptr());
            bindings::misc_deregister(self.misc.get());
        }
    }
}

fn returned(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.to_errno() as isize, |value| value as isize)
}

/// What is read and written may name descriptors and addresses, so a user must be behind it.
///
/// # Safety
///
/// `iter` is valid.
unsafe fn from_a_user(iter: *mut bindings::iov_iter) -> Result {
    // SAFETY: The caller's promise.
    match unsafe { (*iter).iter_type }.into() {
        bindings::iter_type_ITER_UBUF | bindings::iter_type_ITER_IOVEC => Ok(()),
        // The buffers that are registered with an io_uring.
        bindings::iter_type_ITER_BVEC if super::task::is_user() => Ok(()),
        _ => Err(EINVAL),
    }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn open<T: Device>(
    inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    from_result(|| {
        let data = T::open()?;
        // SAFETY: Nothing else uses the file yet. `stream_open` cannot fail, so `release` follows.
        unsafe {
            data.backlink().set(File::from_raw(file));
            (*file).private_data = data.into_foreign();
            (*file).f_mode |= FMODE_NOWAIT;
            Ok(bindings::stream_open(inode, file))
        }
    })
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn release<T: Device>(
    inode: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The file has a `T` until the release that every file of ours gets.
    unsafe {
        data_of::<T>(file).backlink().clear();
        fops::release::<T>(inode, file)
    }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn ioctl<T: Device>(
    file: *mut bindings::file,
    command: c_uint,
    argument: c_ulong,
) -> c_long {
    // SAFETY: The VFS holds the file for the call.
    let (data, file) = unsafe { (data_of(file), File::from_raw(file)) };
    returned(T::ioctl(
        data,
        file,
        command,
        UserAddr::new(argument as u64),
    ))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn read<T: Device>(
    call: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The VFS holds the file for the call, and lends it a destination.
    returned(unsafe {
        let (file, nowait) = ((*call).ki_filp, (*call).ki_flags as u32 & IOCB_NOWAIT != 0);
        let may_wait = !nowait && !File::from_raw(file).is_nonblocking();
        from_a_user(iter)
            .and_then(|()| data_of::<T>(file).read(IovIterDest::from_raw(iter), may_wait))
    })
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn write<T: Device>(
    call: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The VFS holds the file for the call, and lends it a source.
    returned(unsafe {
        from_a_user(iter)
            .and_then(|()| T::write(data_of((*call).ki_filp), IovIterSource::from_raw(iter)))
    })
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn mmap<T: Device>(
    file: *mut bindings::file,
    vma: *mut bindings::vm_area_struct,
) -> c_int {
    // SAFETY: The VFS holds the file for the call, and the area is being set up.
    let (data, vma) = unsafe { (data_of::<T>(file), VmaNew::from_raw(vma)) };
    from_result(|| data.mmap(vma).map(|()| 0))
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn fasync<T: Device>(fd: c_int, file: *mut bindings::file, on: c_int) -> c_int {
    // SAFETY: The file has not been released yet. It owns the data, which lends the list.
    unsafe { data_of::<T>(file).fasync().set(fd, file, on) }
}

/// # Safety
///
/// See the top of this file.
unsafe extern "C" fn show_fdinfo<T: Device>(
    out: *mut bindings::seq_file,
    file: *mut bindings::file,
) {
    // SAFETY: procfs holds the file, and lends the `seq_file` for the call.
    let (data, text) = unsafe { (data_of::<T>(file), SeqFile::from_raw(out)) };
    // SAFETY: As above.
    data.show(text, &|| unsafe { (*out).count == (*out).size });
}
