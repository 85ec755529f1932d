// SPDX-License-Identifier: GPL-2.0

//! fsnotify marks. An object takes one mark of a group, so all its users share it.

use super::{c, cell::Unguarded, file::File};
use core::{any::TypeId, marker::PhantomData, ops::Deref, ptr::NonNull, slice};
use kernel::{
    alloc::Flags,
    error::to_result,
    prelude::*,
    sync::{global_lock, GlobalGuard},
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

/// What fsnotify reported.
pub(crate) struct Event<'a> {
    pub(crate) mask: u32,
    pub(crate) cookie: u32,
    /// The directory entry concerned, if any.
    pub(crate) name: Option<&'a [u8]>,
    /// [`File::address`] of the file that is closing, in `KEVENT_SCOPE_CLOSES`.
    pub(super) closed: usize,
}

/// What a mark calls. The calls may sleep. Each scope is for one type of observer.
pub(crate) trait Observer: Send + Sync + Sized + 'static {
    const SCOPE: c::kevent_scope;
    const MASK: u32;
    /// How the observer is allocated.
    const MEMORY: Flags;

    fn new() -> impl PinInit<Self>;
    fn event(&self, event: &Event<'_>);
    /// The mark has left its inode.
    fn detached(&self) {}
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
/// Owns a reference to a mark whose owner is an `Owner<T>`, and is counted in its `users`.
pub(crate) struct Mark<T: Observer>(NonNull<c::kevent_mark>, PhantomData<T>);

// SAFETY: Marks have their own locks, and the observer is `Send` and `Sync`.
unsafe impl<T: Observer> Send for Mark<T> {}
// SAFETY: As above.
unsafe impl<T: Observer> Sync for Mark<T> {}

impl<T: Observer> Mark<T> {
    const OPERATIONS: &'static c::kevent_mark_ops = &c::kevent_mark_ops {
        event: Some(Self::on_event),
        detached: Some(Self::on_detached),
        free: Some(Self::on_free),
    };

    /// Finds or makes the mark on the file's inode or superblock, as `T::SCOPE` says.
    pub(crate) fn on(file: &File) -> Result<Self> {
        let mark = Self::find_or_add(file)?;
        if T::SCOPE == c::KEVENT_SCOPE_INODE {
            // SAFETY: The file is open, and the mark has been added to its inode.
            unsafe { c::kevent_mark_include_children(mark.0.as_ptr(), file.as_ptr()) };
        }
        Ok(mark)
    }

    fn find_or_add(file: &File) -> Result<Self> {
        if let Some(found) = Self::find(file, &MARKS.lock())? {
            return Ok(found);
        }
        let new = Self::allocate()?;
        let marks = MARKS.lock();
        if let Some(found) = Self::find(file, &marks)? {
            drop(marks);
            return Ok(found);
        }
        // SAFETY: The mark is new, and the file is open.
        let added = unsafe { c::kevent_mark_add(new.0.as_ptr(), T::SCOPE, file.as_ptr(), T::MASK) };
        drop(marks);
        to_result(added).map(|()| new)
    }

    fn find(file: &File, _marks: &Marks) -> Result<Option<Self>> {
        // SAFETY: The file is open. What is found has a new reference.
        let found = unsafe { c::kevent_mark_find(T::SCOPE, file.as_ptr()) };
        let Some(mark) = NonNull::new(found) else {
            return Ok(None);
        };
        // SAFETY: Every owner starts with its type. A mark that was found has a user, who needs
        // the lock to leave.
        unsafe {
            if *c::kevent_mark_owner(found).cast::<TypeId>() != TypeId::of::<T>() {
                c::kevent_mark_put(found);
                return Err(EINVAL);
            }
        }
        let mark = Self(mark, PhantomData);
        mark.owner().users.set(mark.owner().users.get() + 1);
        Ok(Some(mark))
    }

    /// A mark that is on nothing yet.
    fn allocate() -> Result<Self> {
        let owner = pin_init!(Owner {
            kind: TypeId::of::<T>(),
            users: Unguarded::new(1),
            observer <- T::new(),
        });
        let owner = KBox::pin_init(owner, T::MEMORY)?;
        // SAFETY: The box is only ever turned back to be dropped, so nothing moves.
        let owner = KBox::into_raw(unsafe { Pin::into_inner_unchecked(owner) }).cast();
        // SAFETY: `OPERATIONS` expect this owner, which the mark's last put frees.
        let mark = unsafe { c::kevent_mark_new(T::SCOPE, Self::OPERATIONS, owner) };
        if mark.is_null() {
            // SAFETY: Without a mark, the owner is still ours.
            unsafe { Self::on_free(owner) };
        }
        let mark = NonNull::new(mark).ok_or(ENOMEM)?;
        Ok(Self(mark, PhantomData))
    }

    fn owner(&self) -> &Owner<T> {
        // SAFETY: The invariant; the owner lives as long as the mark.
        unsafe { &*c::kevent_mark_owner(self.0.as_ptr()).cast() }
    }

    /// Whether this is the mark on the file's object.
    pub(crate) fn is_on(&self, file: &File) -> bool {
        // SAFETY: The file is open, and the reference that comes with a result is put.
        unsafe {
            let found = c::kevent_mark_find(T::SCOPE, file.as_ptr());
            if !found.is_null() {
                c::kevent_mark_put(found);
            }
            found == self.0.as_ptr()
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
    /// `owner` is the box from `allocate`, and is not used again.
    unsafe extern "C" fn on_free(owner: *mut c_void) {
        // SAFETY: The caller's promise.
        drop(unsafe { KBox::from_raw(owner.cast::<Owner<T>>()) });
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
            unsafe { c::kevent_mark_destroy(self.0.as_ptr()) };
        }
        // The last put can evict the inode, which may take as long as its filesystem likes.
        drop(marks);
        // SAFETY: `self` owns a reference.
        unsafe { c::kevent_mark_put(self.0.as_ptr()) };
    }
}
