// SPDX-License-Identifier: GPL-2.0

//! An intrusive tree. `kernel::rbtree` allocates its nodes.

use super::cell::Unguarded;
use core::ptr::{self, NonNull};
use kernel::{bindings, types::Opaque};

/// The part of an item that a [`Tree`] uses.
#[repr(C)]
pub(super) struct Branch {
    node: Opaque<bindings::rb_node>,
    /// Changing it while the item is in a tree spoils the order, and nothing else.
    pub(super) key: Unguarded<i64>,
}

// SAFETY: Only the tree that it is in touches `node`, through a reference to the tree.
unsafe impl Sync for Branch {}
// SAFETY: As above.
unsafe impl Send for Branch {}

impl Branch {
    pub(super) fn new(key: i64) -> Self {
        Self {
            node: Opaque::uninit(),
            key: Unguarded::new(key),
        }
    }
}

/// Branches in order of key, and among equals in order of insertion.
///
/// # Invariants
///
/// Every node of the tree is that of a live branch. `first` and `last` are its ends, or null.
pub(super) struct Tree {
    root: bindings::rb_root,
    first: *mut bindings::rb_node,
    last: *mut bindings::rb_node,
}

// SAFETY: The tree is a set of shared references to branches, which are `Sync`.
unsafe impl Send for Tree {}

/// # Safety
///
/// `node` is that of a live branch.
unsafe fn key_of(node: *mut bindings::rb_node) -> i64 {
    // SAFETY: The node starts its branch.
    unsafe { (*node.cast::<Branch>()).key.get() }
}

impl Tree {
    pub(super) const fn new() -> Self {
        let none = ptr::null_mut();
        Self {
            root: bindings::rb_root { rb_node: none },
            first: none,
            last: none,
        }
    }

    pub(super) fn first(&self) -> Option<NonNull<Branch>> {
        NonNull::new(self.first.cast())
    }

    pub(super) fn last(&self) -> Option<NonNull<Branch>> {
        NonNull::new(self.last.cast())
    }

    pub(super) fn find(&self, key: i64) -> Option<NonNull<Branch>> {
        let mut node = self.root.rb_node;
        // SAFETY: Every pointer that is followed is a node of the tree.
        unsafe {
            while !node.is_null() && key_of(node) != key {
                node = match key < key_of(node) {
                    true => (*node).rb_left,
                    false => (*node).rb_right,
                };
            }
        }
        NonNull::new(node.cast())
    }

    /// # Safety
    ///
    /// `branch` is in no tree, and neither moves nor dies until it has been removed from this one.
    pub(super) unsafe fn insert(&mut self, branch: &Branch) {
        let (node, key) = (branch.node.get(), branch.key.get());
        // SAFETY: Every pointer that is followed is a node of the tree, and `node` is free to link.
        unsafe {
            let (mut parent, mut link) = (ptr::null_mut(), &raw mut self.root.rb_node);
            if self.last.is_null() {
                (self.first, self.last) = (node, node);
            } else if key >= key_of(self.last) {
                // Keys that arrive in order need no search.
                (parent, link) = (self.last, &raw mut (*self.last).rb_right);
            }
            while !(*link).is_null() {
                parent = *link;
                link = match key < key_of(parent) {
                    true => &raw mut (*parent).rb_left,
                    false => &raw mut (*parent).rb_right,
                };
            }
            if link == &raw mut (*self.last).rb_right {
                self.last = node;
            } else if link == &raw mut (*self.first).rb_left {
                self.first = node;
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
    /// `branch` is in this tree.
    pub(super) unsafe fn remove(&mut self, branch: &Branch) {
        let node = branch.node.get();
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
