// SPDX-License-Identifier: GPL-2.0

//! Listening to the wait queues of any file without keeping it open.
//!
//! All who listen to one open file share an anchor. Either the last of them unhooks it, with the
//! file kept open for that moment, or the file's last close does. So a close never waits for a
//! listener, and a wait queue is never freed with our entry in it.

mod hold;
mod hooks;
mod notice;

use self::{
    hold::Hold,
    hooks::Hooks,
    notice::{Closes, Tripwire},
};
use super::{
    cell::Under,
    file::{File, FileRef},
    fops,
    fsnotify::Mark,
    global::Global,
    lock::{class, KillableMutex},
    tree::{Branch, Tree},
    wait::{poll, Head, Wake},
};
use core::{any::TypeId, cell::Cell, marker::PhantomData, ops::Deref, ptr::NonNull};
use kernel::prelude::*;

/// The anchors, by [`File::address`]. One whose file has closed without notice may linger.
static ANCHORS: Global<Tree> = Global::new(c"kevent.anchors", Tree::new());

/// What an anchor's users keep in it.
pub(crate) trait Listener: Wake + Send + 'static {
    /// The file has closed. Called in any context, and not for every kind of file.
    fn closed(&self);
}

/// The kinds of file whose wake-ups are known to have no other cause than the file itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sort {
    /// A socket with no wait queue but its own.
    Socket,
    Eventfd,
    Other,
}

/// The part of an anchor that does not depend on its listener.
///
/// # Invariants
///
/// It starts a boxed `Whole<L>`, for the `L` that `listener_type` and the functions are of. That is
/// freed when it has no user and is not in `ANCHORS`, after `attached` has been detached.
#[pin_data]
#[repr(C)]
struct Core {
    branch: Branch,
    listed: Under<Tree, bool>,
    users: Under<Tree, u64>,
    hold: Hold,
    has_tripwire: bool,
    /// Never held across an allocation.
    #[pin]
    attached: KillableMutex<Attached>,
    listener_type: TypeId,
    tell_closed: unsafe fn(NonNull<Core>),
    free: unsafe fn(NonNull<Core>),
}

struct Attached {
    hooks: Hooks,
    mark: Cell<Option<Mark<Closes>>>,
    /// The close has been noticed, and nothing may be hooked any more.
    closed: Cell<bool>,
}

#[pin_data]
#[repr(C)]
struct Whole<L> {
    #[pin]
    core: Core,
    #[pin]
    listener: L,
}

impl<L: Listener> Whole<L> {
    /// # Safety
    ///
    /// `core` is that of a live `Self`.
    unsafe fn tell_closed(core: NonNull<Core>) {
        // SAFETY: The caller's promise.
        unsafe { core.cast::<Self>().as_ref() }.listener.closed();
    }

    /// # Safety
    ///
    /// `core` is that of a boxed `Self`, which is not used again.
    unsafe fn free(core: NonNull<Core>) {
        // SAFETY: The caller's promise.
        drop(unsafe { KBox::from_raw(core.cast::<Self>().as_ptr()) });
    }
}

impl<L: Listener> Wake for Whole<L> {
    fn wake(&self, key: u32) {
        match &self.core.hold {
            Hold::Eventfd { file, .. } if key & poll::HUP != 0 => {
                file.clear();
                self.listener.closed();
            }
            _ if self.has_ended() => self.listener.closed(),
            _ => self.listener.wake(key),
        }
    }

    /// A terminal's release wakes its wait queues, and then waits until they are empty.
    fn has_ended(&self) -> bool {
        matches!(self.core.hold, Hold::Master(_)) && self.core.hold.is_closed()
    }
}

/// # Invariants
///
/// It is counted in the anchor's `users`.
struct Share(NonNull<Core>);

impl Share {
    /// A share in the anchor that is listed for an address.
    fn find(anchors: &Tree, address: usize) -> Option<Self> {
        let core = anchors.find(address as i64)?.cast::<Core>();
        // SAFETY: A branch starts its anchor, which is not freed while it is listed.
        let users = &unsafe { core.as_ref() }.users;
        users.set(anchors, users.get(anchors) + 1);
        Some(Self(core))
    }

    fn unlist(&self, anchors: &mut Tree) {
        if self.listed.get(anchors) {
            self.listed.set(anchors, false);
            // SAFETY: It is listed, and there is only one such tree.
            unsafe { anchors.remove(&self.branch) };
        }
    }
}

impl Deref for Share {
    type Target = Core;

    fn deref(&self) -> &Core {
        // SAFETY: It has a user.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let last = ANCHORS.with(|anchors| {
            self.users.set(anchors, self.users.get(anchors) - 1);
            if self.users.get(anchors) != 0 {
                return None;
            }
            let file = match &self.hold {
                // If the file is closing, the anchor stays listed and `closing` frees it.
                Hold::Notice(file) if self.listed.get(anchors) => Some(file.upgrade()?),
                _ => None,
            };
            self.unlist(anchors);
            Some(file)
        });
        let Some(file) = last else { return };
        self.attached.lock_unkillable().hooks.detach();
        if let Some(file) = file.filter(|_| self.has_tripwire) {
            // SAFETY: A listed anchor's tripwire was set before its first user left.
            unsafe { Tripwire::clear(&file, self.0.as_ptr().cast()) };
        }
        // SAFETY: It has no user, is not listed, and is in no wait queue.
        unsafe { (self.free)(self.0) };
    }
}

/// Called, where it may sleep, at the last close of a file or when its tripwire is displaced.
pub(super) fn closing(address: usize) {
    let Some(anchor) = ANCHORS.with(|anchors| Share::find(anchors, address)) else {
        return;
    };
    let Hold::Notice(weak) = &anchor.hold else {
        return;
    };
    // A file that is still open gets a mark instead. Failing that, it has to count as closed.
    let file = weak.upgrade();
    if let Some(Ok(mark)) = file.as_deref().map(Closes::of) {
        let old = anchor.attached.lock_unkillable().mark.replace(Some(mark));
        return drop(old);
    }
    weak.clear();
    let attached = anchor.attached.lock_unkillable();
    attached.closed.set(true);
    attached.hooks.detach();
    drop(attached);
    ANCHORS.with(|anchors| anchor.unlist(anchors));
    // SAFETY: The invariant of `Core`.
    unsafe { (anchor.tell_closed)(anchor.0) };
}

/// One user's share in the anchor of a file. Dereferences to the listener.
///
/// # Invariants
///
/// The anchor is a `Whole<L>`.
pub(crate) struct Anchor<L>(Share, PhantomData<L>);

// SAFETY: The anchor's fields are `Send` and `Sync`, or under its locks.
unsafe impl<L: Listener> Send for Anchor<L> {}
// SAFETY: As above.
unsafe impl<L: Listener> Sync for Anchor<L> {}

impl<L: Listener> Anchor<L> {
    /// Finds the file's anchor, or makes one with this `listener`.
    pub(crate) fn of<I: PinInit<L>>(file: &File, listener: impl Fn(Sort) -> I) -> Result<Self> {
        loop {
            let found = ANCHORS.with(|anchors| Share::find(anchors, file.address()));
            match found {
                Some(old) if old.hold.is_closed() => ANCHORS.with(|anchors| old.unlist(anchors)),
                Some(other) if other.listener_type != TypeId::of::<L>() => return Err(EBUSY),
                Some(share) => return Ok(Self(share, PhantomData)),
                None => {
                    if let Some(anchor) = Self::new(file, &listener)? {
                        return Ok(anchor);
                    }
                }
            }
        }
    }

    /// Gives `None` if another thread was quicker.
    fn new<I: PinInit<L>>(file: &File, listener: impl Fn(Sort) -> I) -> Result<Option<Self>> {
        // SAFETY: The caller keeps the file open until this returns. By then the anchor has been
        // dropped, or is hooked to an eventfd, or is listed and has a way to get notice.
        let hold = unsafe { Hold::of(file) };
        let (sort, needs_notice) = match hold {
            Hold::Socket(_) => (Sort::Socket, false),
            Hold::Eventfd { .. } => (Sort::Eventfd, false),
            Hold::Master(_) => (Sort::Other, false),
            Hold::Notice(_) => (Sort::Other, !fops::gives_notice(file)),
        };
        let tripwire = needs_notice
            .then(|| Tripwire::new(file))
            .transpose()?
            .flatten();
        let mark = (needs_notice && tripwire.is_none()).then(|| Closes::of(file));
        let attached = Attached {
            hooks: Hooks::new(),
            mark: Cell::new(mark.transpose()?),
            closed: Cell::new(false),
        };
        let has_tripwire = tripwire.is_some();
        let whole = pin_init!(Whole::<L> {
            core <- pin_init!(Core {
                branch: Branch::new(file.address() as i64),
                listed: Under::new(false),
                users: Under::new(1),
                hold,
                has_tripwire,
                attached <- KillableMutex::new(attached, class!(c"kevent.hooks")),
                listener_type: TypeId::of::<L>(),
                tell_closed: Whole::<L>::tell_closed,
                free: Whole::<L>::free,
            }),
            listener <- listener(sort),
        });
        let whole = KBox::pin_init(whole, GFP_KERNEL_ACCOUNT)?;
        // SAFETY: The box is only ever turned back to be dropped, so nothing moves.
        let whole = KBox::leak(unsafe { Pin::into_inner_unchecked(whole) });
        let anchor = Self(Share(NonNull::from(whole).cast()), PhantomData);
        if sort == Sort::Eventfd {
            anchor.hook_and_poll(file, poll::HUP)?;
        }
        let listed = ANCHORS.with(|anchors| {
            let vacant = anchors.find(file.address() as i64).is_none();
            if vacant {
                anchor.0.listed.set(anchors, true);
                // SAFETY: It is new and pinned, and is not freed while it is listed.
                unsafe { anchors.insert(&anchor.0.branch) };
            }
            vacant
        });
        if let Some(tripwire) = tripwire.filter(|_| listed) {
            tripwire.set(anchor.0 .0.as_ptr().cast());
        }
        Ok(listed.then_some(anchor))
    }

    fn whole(&self) -> &Whole<L> {
        // SAFETY: The invariants.
        unsafe { self.0 .0.cast().as_ref() }
    }

    /// The file, unless it has closed.
    pub(crate) fn file(&self) -> Option<FileRef> {
        self.0.hold.file()
    }

    /// Works in any context.
    pub(crate) fn is_closed(&self) -> bool {
        self.0.hold.is_closed()
    }

    pub(crate) fn is_on(&self, file: &File) -> bool {
        self.0.branch.key.get() == file.address() as i64 && !self.is_closed()
    }

    /// Polls the anchor's file, and hooks the wait queues that are new. Which ones a file names
    /// may depend on the key, and on the caller.
    pub(crate) fn hook_and_poll(&self, file: &File, key: u32) -> Result<u32> {
        let mut hooked = self.is_on(file).then_some(()).ok_or(EBADF);
        let mut hook = |head: Head<'_>| hooked = hooked.and_then(|()| self.hook(head));
        let polled = file.poll_and_register(key, &mut hook);
        hooked.map(|()| polled)
    }

    /// `head` has been named by the anchor's file, which is open.
    fn hook(&self, head: Head<'_>) -> Result {
        let mut more = None;
        while self.0.hold.covers(head) {
            let attached = self.0.attached.lock()?;
            if let Some(more) = more.take() {
                attached.hooks.extend(more);
            }
            // SAFETY: The anchor is pinned, and is detached before it is freed. Either the hold
            // covers the wait queue, or `closing` detaches the anchor and has yet to do so.
            if attached.closed.get() || unsafe { attached.hooks.attach(head, self.whole()) } {
                break;
            }
            drop(attached);
            more = Some(KBox::new(Hooks::new(), GFP_KERNEL_ACCOUNT)?);
        }
        Ok(())
    }
}

impl<L: Listener> Deref for Anchor<L> {
    type Target = L;

    fn deref(&self) -> &L {
        &self.whole().listener
    }
}
