// SPDX-License-Identifier: GPL-2.0

//! Lists of registry nodes, kept by something that they share.

use super::{
    list::Link,
    lock::{Class, Lock},
    registry::{Binding, Unbound},
};
use core::{
    cell::{Cell, UnsafeCell},
    marker::PhantomData,
    ops::{Deref, DerefMut},
    ptr,
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};
use kernel::prelude::*;

/// A reference to something that has a roster.
pub(crate) trait Club: Sized + 'static {
    type Node: Sync;
    type Lock: Lock;
    /// What else the lock guards.
    type Data: Send;

    fn roster(&self) -> &Roster<Self>;
}

/// One of a roster's two lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Row {
    Main,
    Other,
}

/// # Invariants
///
/// It is pinned, `rows` are heads, and only [`Member`]s whose `roster` it is are on them.
#[pin_data]
pub(crate) struct Roster<C: Club> {
    #[pin]
    lock: C::Lock,
    #[pin]
    rows: [Link; 2],
    data: UnsafeCell<C::Data>,
}

// SAFETY: `rows` and `data` are used under `lock`, and lead to nodes, which are `Sync`.
unsafe impl<C: Club> Sync for Roster<C> {}
// SAFETY: As above.
unsafe impl<C: Club> Send for Roster<C> {}

impl<C: Club> Roster<C> {
    pub(crate) fn new(data: C::Data, class: Class) -> impl PinInit<Self> {
        let roster = pin_init!(Self {
            lock <- C::Lock::new(class),
            rows: [Link::new(), Link::new()],
            data: UnsafeCell::new(data),
        });
        roster.pin_chain(|roster| {
            for head in &roster.rows {
                // SAFETY: The link is new and pinned, and each member keeps the roster borrowed.
                unsafe { head.make_head() };
            }
            Ok(())
        })
    }

    #[inline]
    pub(crate) fn with<R>(&self, locked: impl FnOnce(&mut Members<'_, C>) -> R) -> R {
        self.lock.hold(|| locked(&mut Members(self, PhantomData)))
    }
}

/// A roster whose lock is held. The nodes that it lends last until that is dropped.
pub(crate) struct Members<'a, C: Club>(&'a Roster<C>, PhantomData<*const Cell<&'a ()>>);

impl<C: Club> Deref for Members<'_, C> {
    type Target = C::Data;

    fn deref(&self) -> &C::Data {
        // SAFETY: The lock is held, and `self` is the only way to the data.
        unsafe { &*self.0.data.get() }
    }
}

impl<C: Club> DerefMut for Members<'_, C> {
    fn deref_mut(&mut self) -> &mut C::Data {
        // SAFETY: As in `deref`.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<'a, C: Club> Members<'a, C> {
    pub(crate) fn row(&self, row: Row) -> impl Iterator<Item = &'a C::Node> + use<'_, 'a, C> {
        // SAFETY: No row changes while `self` is borrowed.
        let links = unsafe { self.0.rows[row as usize].members() };
        // SAFETY: A link starts its member, whose node must take this lock before it is freed.
        links.map(|link| unsafe { &*(*link.cast::<Member<C>>()).node.get() })
    }

    pub(crate) fn first(&self) -> Option<&'a C::Node> {
        self.row(Row::Main).next()
    }

    /// Sends one of this roster's members to the back of a row.
    pub(crate) fn move_to(&mut self, row: Row, member: &Member<C>) {
        if ptr::eq(member.roster.load(Relaxed), self.0) && member.link.is_linked() {
            member.link.unlink();
            // SAFETY: The lock is held, and `cut` has yet to take it.
            unsafe { member.link.insert_before(&self.0.rows[row as usize]) };
        }
    }
}

/// A node's place in a roster. Dereferences to the club.
///
/// # Invariants
///
/// `roster` is null, or was lent by `club`, which is never moved or borrowed mutably after that.
/// Then `node` is the node that this is in the binding of.
#[repr(C)]
pub(crate) struct Member<C: Club> {
    link: Link,
    node: Cell<*const C::Node>,
    roster: AtomicPtr<Roster<C>>,
    club: C,
}

// SAFETY: `link` and `node` are used under the roster's lock.
unsafe impl<C: Club + Sync> Sync for Member<C> {}
// SAFETY: As above.
unsafe impl<C: Club + Send> Send for Member<C> {}

impl<C: Club> Member<C> {
    pub(crate) fn new(club: C) -> Self {
        Self {
            link: Link::new(),
            node: Cell::new(ptr::null()),
            roster: AtomicPtr::default(),
            club,
        }
    }
}

impl<C: Club> Deref for Member<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.club
    }
}

impl<C: Club> Unbound<'_, C::Node, Member<C>> {
    /// Joins the row that `admit` names, in the same hold of the lock.
    pub(crate) fn join(self, admit: impl FnOnce(&mut Members<'_, C>) -> Result<Row>) -> Result {
        let member = self.binding();
        let roster = member.club.roster();
        roster.with(|members| {
            let row = admit(members)?;
            member.node.set(self.node());
            member
                .roster
                .store(ptr::from_ref(roster).cast_mut(), Relaxed);
            // SAFETY: The lock is held. The link is new and pinned, and `cut` unlinks it.
            unsafe { member.link.insert_before(&roster.rows[row as usize]) };
            Ok(())
        })
    }
}

impl<C: Club> Binding<C::Node> for Member<C> {
    unsafe fn cut(&self, _node: &C::Node) {
        // SAFETY: The invariant.
        if let Some(roster) = unsafe { self.roster.load(Relaxed).as_ref() } {
            roster.with(|_| self.link.unlink());
        }
    }
}
