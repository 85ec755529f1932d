// SPDX-License-Identifier: GPL-2.0

//! An intrusive tree of deadlines. `kernel::rbtree` allocates its nodes.

use core::ptr::{self, NonNull};
use kernel::{bindings, types::Opaque};

/// The part of an item that a [`Deadlines`] uses.
#[repr(transparent)]
pub(crate) struct Branch(Opaque<bindings::rb_node>);

// SAFETY: Only the tree that it is in touches it, through a mutable reference to the tree.
unsafe impl Sync for Branch {}
// SAFETY: As above.
unsafe impl Send for Branch {}

impl Branch {
    pub(crate) fn new() -> Self {
        Self(Opaque::uninit())
    }
}

/// An item of a [`Deadlines`].
///
/// # Safety
///
/// `BRANCH` is the offset of a [`Branch`] in `Self`.
pub(crate) unsafe trait Timed: Sync + Sized {
    const BRANCH: usize;

    fn deadline(&self) -> i64;
}

/// Items in order of deadline, and among equals in order of insertion.
///
/// # Invariants
///
/// Every node of the tree is the branch of a live item. `first` and `last` are its ends, or null.
pub(crate) struct Deadlines<T: Timed> {
    root: bindings::rb_root,
    first: *mut bindings::rb_node,
    last: *mut bindings::rb_node,
    items: core::marker::PhantomData<NonNull<T>>,
}

// SAFETY: The tree is a set of shared references to items, which are `Sync`.
unsafe impl<T: Timed> Send for Deadlines<T> {}

impl<T: Timed> Deadlines<T> {
    pub(crate) fn new() -> Self {
        Self {
            root: bindings::rb_root::default(),
            first: ptr::null_mut(),
            last: ptr::null_mut(),
            items: core::marker::PhantomData,
        }
    }

    fn node(item: &T) -> *mut bindings::rb_node {
        ptr::from_ref(item)
            .wrapping_byte_add(T::BRANCH)
            .cast_mut()
            .cast()
    }

    /// # Safety
    ///
    /// `node` is in a tree of this type throughout `'a`.
    unsafe fn item<'a>(node: *mut bindings::rb_node) -> &'a T {
        // SAFETY: The invariant.
        unsafe { &*node.byte_sub(T::BRANCH).cast() }
    }

    pub(crate) fn first(&self) -> Option<&T> {
        // SAFETY: It is in the tree, which stays borrowed.
        (!self.first.is_null()).then(|| unsafe { Self::item(self.first) })
    }

    /// # Safety
    ///
    /// `item` is in no tree, and neither moves nor dies until it has been removed from this one.
    #[inline(always)]
    pub(crate) unsafe fn insert(&mut self, item: &T) {
        let (node, deadline) = (Self::node(item), item.deadline());
        // SAFETY: Every pointer that is followed is a node of the tree, and `node` is free to link.
        unsafe {
            let (mut parent, mut link) = (ptr::null_mut(), &raw mut self.root.rb_node);
            if self.last.is_null() {
                (self.first, self.last) = (node, node);
            } else if deadline >= Self::item(self.last).deadline() {
                // Timeouts of one length arrive in order, and need no search.
                (parent, link) = (self.last, &raw mut (*self.last).rb_right);
                self.last = node;
            } else if deadline < Self::item(self.first).deadline() {
                (parent, link) = (self.first, &raw mut (*self.first).rb_left);
                self.first = node;
            }
            while !(*link).is_null() {
                parent = *link;
                link = match deadline < Self::item(parent).deadline() {
                    true => &raw mut (*parent).rb_left,
                    false => &raw mut (*parent).rb_right,
                };
            }
            node.write(bindings::rb_node {
                __rb_parent_color: parent as usize,
                rb_right: ptr::null_mut(),
                rb_left: ptr::null_mut(),
            });
            *link = node;
            bindings::rb_insert_color(node, &mut self.root);
        }
    }

    /// # Safety
    ///
    /// `item` is in this tree.
    #[inline(always)]
    pub(crate) unsafe fn remove(&mut self, item: &T) {
        let node = Self::node(item);
        // SAFETY: The caller's promise.
        unsafe {
            if node == self.first {
                self.first = bindings::rb_next(node);
            }
            if node == self.last {
                self.last = bindings::rb_prev(node);
            }
            bindings::rb_erase(node, &mut self.root);
        }
    }
}
