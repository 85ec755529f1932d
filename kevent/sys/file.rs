// SPDX-License-Identifier: GPL-2.0

//! Files, and two ways to refer to one: for a moment, and weakly.

use super::{c, path::Path, wait::Head};
use core::{
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{
    bindings, error::from_err_ptr, fs::file::FileDescriptorReservation, prelude::*,
    sync::aref::ARef, types::Opaque,
};

/// # Invariants
///
/// A `&File` lasts no longer than some counted reference to the open file.
#[repr(transparent)]
pub(crate) struct File(Opaque<bindings::file>);

// SAFETY: Nothing here touches the file position, the one thing that needs exclusion.
unsafe impl Sync for File {}

/// A poll table that passes each wait queue to a closure.
#[repr(C)]
struct Registrar<'a> {
    table: bindings::poll_table,
    each: &'a mut dyn FnMut(Head<'_>),
}

impl File {
    /// # Safety
    ///
    /// `file` has a counted reference throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(file: *mut bindings::file) -> &'a Self {
        // SAFETY: The caller's promise, and `File` is transparent.
        unsafe { &*file.cast() }
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::file {
        self.0.get()
    }

    /// Tells this file from every other that is open.
    pub(crate) fn address(&self) -> usize {
        self.as_ptr() as usize
    }

    pub(super) fn operations(&self) -> &bindings::file_operations {
        // SAFETY: An open file pins its operations.
        unsafe { &*(*self.as_ptr()).f_op }
    }

    pub(crate) fn is_nonblocking(&self) -> bool {
        // SAFETY: The file is open, and `fcntl` changes the flags with a single store.
        let flags = unsafe { (&raw const (*self.as_ptr()).f_flags).read_volatile() };
        flags & bindings::O_NONBLOCK != 0
    }

    pub(crate) fn is_open_for_reading(&self) -> bool {
        const FMODE_READ: u32 = 1;
        // SAFETY: The file is open, and this bit never changes.
        unsafe { (&raw const (*self.as_ptr()).f_mode).read_volatile() & FMODE_READ != 0 }
    }

    /// Whether it was opened with `O_PATH`.
    pub(crate) fn is_path_only(&self) -> bool {
        // SAFETY: The file is open, and this bit never changes.
        unsafe { (&raw const (*self.as_ptr()).f_flags).read_volatile() & bindings::O_PATH != 0 }
    }

    pub(crate) fn path(&self) -> &Path {
        // SAFETY: An open file holds its path, which never changes.
        unsafe { Path::from_raw(c::kevent_file_path(self.as_ptr())) }
    }

    /// The `S_IFMT` bits of its mode.
    pub(crate) fn format(&self) -> u32 {
        // SAFETY: An open file pins its inode, whose format never changes.
        let mode = unsafe { (&raw const (*(*self.as_ptr()).f_inode).i_mode).read_volatile() };
        u32::from(mode) & bindings::S_IFMT
    }

    /// Whether it is an anonymous file of this name.
    pub(crate) fn is_anon(&self, name: &CStr) -> bool {
        // SAFETY: The file is open, and `name` ends in a NUL.
        unsafe { c::kevent_file_is_anon(self.as_ptr(), name.as_char_ptr()) }
    }

    /// The bits that its `poll` reports once, to whoever asks first.
    pub(crate) fn consumed_bits(&self) -> u32 {
        // SAFETY: The file is open.
        unsafe { c::kevent_file_consumed_bits(self.as_ptr()) }
    }

    pub(crate) fn can_poll(&self) -> bool {
        self.operations().poll.is_some()
    }

    /// Its readiness. `key` says which bits are of interest; others may be set too. May sleep.
    #[inline]
    pub(crate) fn poll(&self, key: u32) -> u32 {
        let mut table = bindings::poll_table {
            _qproc: None,
            _key: key,
        };
        // SAFETY: A table without a function is complete.
        unsafe { self.poll_table(&mut table) }
    }

    /// Like [`Self::poll`], but first shows `each` the wait queues that announce changes. They
    /// are valid until the file is released or they get `wake_up_pollfree`.
    #[inline]
    pub(super) fn poll_and_register(&self, key: u32, each: &mut dyn FnMut(Head<'_>)) -> u32 {
        /// # Safety
        ///
        /// `table` is that of a live `Registrar`.
        unsafe extern "C" fn register(
            _file: *mut bindings::file,
            head: *mut bindings::wait_queue_head,
            table: *mut bindings::poll_table,
        ) {
            if !head.is_null() {
                // SAFETY: This function is only ever in the table of a `Registrar`, whose file is
                // open and has named the wait queue.
                unsafe { ((*table.cast::<Registrar<'_>>()).each)(Head::new(head)) }
            }
        }
        let table = bindings::poll_table {
            _qproc: Some(register),
            _key: key,
        };
        let mut registrar = Registrar { table, each };
        // SAFETY: The table is the first field of the `Registrar` that its function expects.
        unsafe { self.poll_table((&raw mut registrar).cast()) }
    }

    /// # Safety
    ///
    /// `table` is valid, also for its own function.
    #[inline]
    unsafe fn poll_table(&self, table: *mut bindings::poll_table) -> u32 {
        match self.operations().poll {
            // SAFETY: The file is open, and the operation is its own.
            Some(poll) => unsafe { poll(self.as_ptr(), table) },
            None => 0,
        }
    }

    /// Opens the same node again, by the right of its first opener.
    pub(crate) fn reopen(&self, flags: u32) -> Result<NewFile> {
        // SAFETY: The file is open, and the result is a new reference or an error.
        unsafe { FileRef::adopt(c::kevent_file_reopen(self.as_ptr(), flags as c_int)) }.map(NewFile)
    }
}

/// A short-lived reference. If it turns out to be the last, a worker closes the file, so it can be
/// dropped under any mutex and before any sleep. It must not be dropped with interrupts off.
///
/// # Invariants
///
/// Owns a counted reference.
pub(crate) struct FileRef(NonNull<bindings::file>);

impl FileRef {
    #[inline]
    pub(crate) fn from_fd(fd: u32) -> Result<Self> {
        // SAFETY: Any number may be looked up, and the result is a new reference or null.
        let file = unsafe { bindings::fget(fd) };
        NonNull::new(file).map(Self).ok_or(EBADF)
    }

    /// Takes an `O_PATH` descriptor too. Such a file has no operations.
    pub(crate) fn from_any_fd(fd: u32) -> Result<Self> {
        // SAFETY: Any number may be looked up, and the result is a new reference or null.
        let file = unsafe { bindings::fget_raw(fd) };
        NonNull::new(file).map(Self).ok_or(EBADF)
    }

    /// # Safety
    ///
    /// `file` is a reference that the caller gives up, or an error pointer.
    pub(super) unsafe fn adopt(file: *mut bindings::file) -> Result<Self> {
        NonNull::new(from_err_ptr(file)?).map(Self).ok_or(EINVAL)
    }

    /// Takes a reference through a pointer that does not hold one.
    ///
    /// # Safety
    ///
    /// `weak` is valid, and changes only to null: before the file that it points to is freed.
    #[inline]
    pub(super) unsafe fn upgrade(weak: *mut *mut bindings::file) -> Option<Self> {
        // SAFETY: The caller's promise. The result is a new reference or null.
        NonNull::new(unsafe { c::kevent_file_get(weak) }).map(Self)
    }
}

/// A file that no descriptor has named.
pub(crate) struct NewFile(pub(super) FileRef);

impl NewFile {
    pub(crate) fn file(&self) -> &File {
        &self.0
    }

    /// Gives the file to the caller's process and returns its descriptor.
    pub(crate) fn install(self, slot: FileDescriptorReservation) -> usize {
        let fd = slot.reserved_fd();
        let file = core::mem::ManuallyDrop::new(self.0).0;
        // SAFETY: The reference passes to the `ARef`. No descriptor has named the file, so no
        // `fdget_pos` on it is under way.
        slot.fd_install(unsafe { ARef::from_raw(file.cast()) });
        fd as usize
    }
}

impl Deref for FileRef {
    type Target = File;

    fn deref(&self) -> &File {
        // SAFETY: `self` owns a reference.
        unsafe { File::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for FileRef {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_file_put(self.0.as_ptr()) }
    }
}

/// Lends the file of one of the caller's descriptors. A lone thread takes no reference for that.
#[inline(always)]
pub(crate) fn with_descriptor<R>(fd: u32, use_it: impl FnOnce(&File) -> Result<R>) -> Result<R> {
    with_optional_descriptor(
        Some(fd),
        #[inline(always)]
        |file| use_it(file.ok_or(EBADF)?),
    )
}

/// The same, for a caller that may have none.
#[inline(always)]
pub(crate) fn with_optional_descriptor<R>(
    fd: Option<u32>,
    use_it: impl FnOnce(Option<&File>) -> Result<R>,
) -> Result<R> {
    // SAFETY: Any number may be looked up.
    let word = fd.map_or(0, |fd| unsafe { bindings::fdget(fd) }.word);
    let counted = word & bindings::FDPUT_FPUT as usize;
    let file = NonNull::new((word - counted) as *mut bindings::file);
    if fd.is_some() && file.is_none() {
        return Err(EBADF);
    }
    let _reference = file.filter(|_| counted != 0).map(FileRef);
    // SAFETY: Either there is that reference, or no other thread shares the descriptor. This one
    // cannot close it in here, as that takes a system call or `unsafe`.
    use_it(file.map(|file| unsafe { File::from_raw(file.as_ptr()) }))
}

/// A pointer to a file that does not keep it open.
///
/// # Invariants
///
/// Cleared before the file is freed.
pub(super) struct WeakFile(AtomicPtr<bindings::file>);

impl WeakFile {
    /// # Safety
    ///
    /// If the result is used after the file's release has ended, it was cleared before that.
    pub(super) unsafe fn new(file: &File) -> Self {
        Self(AtomicPtr::new(file.as_ptr()))
    }

    pub(super) fn clear(&self) {
        self.0.store(ptr::null_mut(), Ordering::SeqCst);
    }

    pub(super) fn is_clear(&self) -> bool {
        self.0.load(Ordering::Relaxed).is_null()
    }

    pub(super) fn upgrade(&self) -> Option<FileRef> {
        // SAFETY: The invariant.
        unsafe { FileRef::upgrade(self.0.as_ptr()) }
    }
}

/// Lets the data of a file tell whether that has references left. Its release can come later.
///
/// # Invariants
///
/// Cleared before the file is freed.
pub(crate) struct Backlink(WeakFile);

impl Backlink {
    pub(crate) fn new() -> Self {
        Self(WeakFile(AtomicPtr::default()))
    }

    /// # Safety
    ///
    /// It is cleared during the release of `file`.
    pub(super) unsafe fn set(&self, file: &File) {
        self.0 .0.store(file.as_ptr(), Ordering::Release);
    }

    pub(super) fn clear(&self) {
        self.0.clear();
    }

    /// Works in any context.
    pub(crate) fn is_open(&self) -> bool {
        // SAFETY: The invariant.
        unsafe { c::kevent_file_is_open(self.0 .0.as_ptr()) }
    }
}
