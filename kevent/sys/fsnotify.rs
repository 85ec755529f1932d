// SPDX-License-Identifier: GPL-2.0

//! fsnotify marks. An object takes one mark of a group, so all its users share it.

use super::{
    c,
    cell::Unguarded,
    lock::{Class, Lock},
    path::Path,
    to_result,
};
use core::{any::TypeId, ops::Deref, ptr::NonNull, slice};
use kernel::{
    prelude::*,
    sync::{global_lock, GlobalGuard, SpinLock},
};

global_lock! {
    /// Orders finding a mark against its last user's leaving. Nothing is charged under it.
    // SAFETY: `Groups::new` initialises it before there can be a mark.
    unsafe(uninit) static MARKS: Mutex<()> = ();
}

type Marks = GlobalGuard<MARKS>;

/// The module's fsnotify groups.
pub(super) struct Groups(());

impl Groups {
    /// # Safety
    ///
    /// Called once, and the result outlives every [`Mark`].
    pub(super) unsafe fn new() -> Result<Self> {
        // SAFETY: This is the only call.
        unsafe {
            MARKS.init();
            to_result(c::kevent_marks_init()).map(Self)
        }
    }
}

impl Drop for Groups {
    fn drop(&mut self) {
        // SAFETY: The groups exist, and every mark has been destroyed.
        unsafe { c::kevent_marks_exit() }
    }
}

/// The events that change nothing. They slow every reader, so a mark has them only on request.
pub(crate) const READS: u32 =
    c::KEVENT_INODE_OPEN | c::KEVENT_INODE_ACCESS | c::KEVENT_INODE_CLOSE_NOWRITE;

/// What fsnotify reported.
pub(crate) struct Event<'a> {
    pub(crate) mask: u32,
    pub(crate) cookie: u32,
    /// The directory entry concerned, if any.
    pub(crate) name: Option<&'a [u8]>,
    /// The entry had been removed, and was still open.
    pub(crate) unlinked: bool,
    /// The address of the file that is closing, in `KEVENT_SCOPE_CLOSES`.
    pub(super) closed: usize,
}

/// What a mark calls. The calls may sleep. Each scope is for one type of observer.
pub(crate) trait Observer: Send + Sync + Sized + 'static {
    const SCOPE: c::kevent_scope;
    const MASK: u32;

    fn new() -> impl PinInit<Self>;
    fn event(&self, event: &Event<'_>);
    /// The mark has left its inode.
    fn detached(&self) {}
}

/// An observer is never called from an interrupt, so its lock can leave them on.
// SAFETY: It is a lock.
unsafe impl Lock for SpinLock<()> {
    fn new(class: Class) -> impl PinInit<Self> {
        Self::new((), class.0, class.1)
    }

    #[inline]
    fn hold<R>(&self, locked: impl FnOnce() -> R) -> R {
        let _held = self.lock();
        locked()
    }
}

#[pin_data]
#[repr(C)]
struct Owner<T> {
    /// That of `T`.
    kind: TypeId,
    /// Under `MARKS`.
    users: Unguarded<u64>,
    #[pin]
    observer: T,
}

/// One user's share in the mark on an object. Dereferences to the observer.
///
/// # Invariants
///
/// Owns a reference to a mark whose owner this is, and is counted in its `users`.
pub(crate) struct Mark<T: Observer>(NonNull<Owner<T>>);

// SAFETY: Marks have their own locks, and the observer is `Send` and `Sync`.
unsafe impl<T: Observer> Send for Mark<T> {}
// SAFETY: As above.
unsafe impl<T: Observer> Sync for Mark<T> {}

impl<T: Observer> Mark<T> {
    const OPERATIONS: &'static c::kevent_mark_ops = &c::kevent_mark_ops {
        event: Some(Self::on_event),
        detached: Some(Self::on_detached),
        drop: Some(Self::on_drop),
    };

    /// Finds or makes the mark on the path's inode or superblock, as `T::SCOPE` says.
    pub(crate) fn on(path: &Path) -> Result<Self> {
        const { assert!(T::SCOPE <= c::KEVENT_SCOPE_UNMOUNTS) };
        let mark = Self::find_or_add(path)?;
        if T::SCOPE == c::KEVENT_SCOPE_INODE {
            // SAFETY: The path is held, and the mark has been added to its inode.
            unsafe { c::kevent_mark_include_children(mark.as_ptr(), path.as_ptr()) };
        }
        Ok(mark)
    }

    fn find_or_add(path: &Path) -> Result<Self> {
        // SAFETY: The path is held.
        if !unsafe { c::kevent_mark_is_absent(T::SCOPE, path.as_ptr()) } {
            if let Some(found) = Self::find(path, &MARKS.lock())? {
                return Ok(found);
            }
        }
        let new = Self::allocate()?;
        let marks = MARKS.lock();
        if let Some(found) = Self::find(path, &marks)? {
            drop(marks);
            return Ok(found);
        }
        // SAFETY: The mark is new, and the path is held.
        let added = unsafe { c::kevent_mark_add(new.as_ptr(), T::SCOPE, path.as_ptr(), T::MASK) };
        drop(marks);
        to_result(added).map(|()| new)
    }

    fn find(path: &Path, marks: &Marks) -> Result<Option<Self>> {
        // SAFETY: The path is held. What is found has a new reference.
        let found = unsafe { c::kevent_mark_find(T::SCOPE, path.as_ptr()) };
        let Some(owner) = NonNull::new(found) else {
            return Ok(None);
        };
        // SAFETY: Every owner starts with its type. A mark that was found has a user, who needs
        // the lock to leave.
        unsafe {
            if *found.cast::<TypeId>() != TypeId::of::<T>() {
                c::kevent_mark_put(found);
                return Err(EINVAL);
            }
        }
        Ok(Some(Self(owner.cast()).counted(marks)))
    }

    fn counted(self, _marks: &Marks) -> Self {
        self.owner().users.set(self.owner().users.get() + 1);
        self
    }

    /// A mark that is on nothing yet.
    fn allocate() -> Result<Self> {
        const { assert!(align_of::<Owner<T>>() <= align_of::<u64>()) };
        let init = pin_init!(Owner {
            kind: TypeId::of::<T>(),
            users: Unguarded::new(1),
            observer <- T::new(),
        });
        // SAFETY: `OPERATIONS` expect an owner of this type, which is there before any is called.
        let owner =
            unsafe { c::kevent_mark_new(T::SCOPE, Self::OPERATIONS, size_of::<Owner<T>>()) };
        let owner = NonNull::new(owner).ok_or(ENOMEM)?.cast();
        // SAFETY: The place has the size and the alignment, and stays until `on_drop` has run.
        unsafe { super::compat::init_in_place(owner.as_ptr(), init) };
        Ok(Self(owner))
    }

    fn as_ptr(&self) -> *mut c_void {
        self.0.as_ptr().cast()
    }

    fn owner(&self) -> &Owner<T> {
        // SAFETY: The invariant; the owner lives as long as the mark.
        unsafe { self.0.as_ref() }
    }

    /// Turns the events in [`READS`] on or off, for all the users of a mark on an inode.
    pub(crate) fn set_reads(&self, wanted: u32) {
        if matches!(T::SCOPE, c::KEVENT_SCOPE_INODE | c::KEVENT_SCOPE_FILE) {
            // SAFETY: A mark that has been lent out was added, and so keeps its connector.
            // Its inode may go, but only the first mask to include children visits that, and `on`
            // has set and applied that one.
            unsafe { c::kevent_mark_change_mask(self.as_ptr(), READS & wanted, READS & !wanted) };
        }
    }

    /// Whether this is the mark on the path's object.
    pub(crate) fn is_on(&self, path: &Path) -> bool {
        // SAFETY: The path is held, and the reference that comes with a result is put.
        unsafe {
            let found = c::kevent_mark_find(T::SCOPE, path.as_ptr());
            if !found.is_null() {
                c::kevent_mark_put(found);
            }
            found == self.as_ptr()
        }
    }

    /// # Safety
    ///
    /// `owner` is a live `Owner<T>`, and `event` and its name are valid for the call.
    unsafe extern "C" fn on_event(owner: *mut c_void, event: *const c::kevent_fs_event) {
        // SAFETY: The caller's promise.
        let (owner, event) = unsafe { (&*owner.cast::<Owner<T>>(), &*event) };
        // SAFETY: As above.
        let name = || unsafe { slice::from_raw_parts(event.name, event.len) };
        owner.observer.event(&Event {
            mask: event.mask,
            cookie: event.cookie,
            name: (!event.name.is_null()).then(name),
            unlinked: event.unlinked,
            closed: event.closed as usize,
        });
    }

    /// # Safety
    ///
    /// `owner` is a live `Owner<T>`.
    unsafe extern "C" fn on_detached(owner: *mut c_void) {
        // SAFETY: The caller's promise.
        unsafe { &*owner.cast::<Owner<T>>() }.observer.detached();
    }

    /// # Safety
    ///
    /// `owner` is from `allocate`, and is not used again.
    unsafe extern "C" fn on_drop(owner: *mut c_void) {
        // SAFETY: The caller's promise.
        unsafe { owner.cast::<Owner<T>>().drop_in_place() };
    }
}

impl<T: Observer> Clone for Mark<T> {
    fn clone(&self) -> Self {
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_mark_get(self.as_ptr()) };
        Self(self.0).counted(&MARKS.lock())
    }
}

impl<T: Observer> Deref for Mark<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.owner().observer
    }
}

impl<T: Observer> Drop for Mark<T> {
    fn drop(&mut self) {
        let marks = MARKS.lock();
        let users = &self.owner().users;
        users.set(users.get() - 1);
        if users.get() == 0 {
            // SAFETY: `self` owns a reference. Destroying a mark that is on nothing does nothing.
            unsafe { c::kevent_mark_destroy(self.as_ptr()) };
        }
        // The last put can evict the inode, which may take as long as its filesystem likes.
        drop(marks);
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_mark_put(self.as_ptr()) };
    }
}
