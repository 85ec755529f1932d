// SPDX-License-Identifier: GPL-2.0

//! An entry, and what it shares its allocation with.

use super::{Registry, Schema};
use crate::sys::list::Link;
use core::{
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::AtomicPtr,
};

/// What the registry knows of an entry.
///
/// # Invariants
///
/// It starts a [`Node`] that `owner` owns and outlives, so it never moves. `body` is that node, and
/// is set before the entry is lent out. `link` is retired before the entry is freed.
#[repr(C)]
pub(crate) struct Entry<K: Schema> {
    /// Under the owner's spinlock.
    pub(super) link: Link,
    pub(super) owner: NonNull<Registry<K>>,
    pub(super) body: Option<NonNull<K::Body>>,
    pub(super) chain: AtomicPtr<Self>,
    pub(super) name: [u64; 2],
    pub(super) head: K::Head,
}

// SAFETY: `link` is used under a lock, and the pointers lead to `Sync` values that outlive `self`.
unsafe impl<K: Schema> Sync for Entry<K> {}
// SAFETY: As above.
unsafe impl<K: Schema> Send for Entry<K> {}

impl<K: Schema> Entry<K> {
    pub(crate) fn owner(&self) -> &Registry<K> {
        // SAFETY: The invariant.
        unsafe { self.owner.as_ref() }
    }

    pub(crate) fn body(&self) -> &K::Body {
        // SAFETY: The invariant.
        unsafe { self.body.unwrap_unchecked().as_ref() }
    }

    pub(crate) fn name(&self) -> [u64; 2] {
        self.name
    }

    /// Tells it from every other live entry.
    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    pub(super) fn is_in(&self, registry: &Registry<K>) -> bool {
        ptr::eq(self.owner.as_ptr(), registry)
    }
}

impl<K: Schema> Deref for Entry<K> {
    type Target = K::Head;

    fn deref(&self) -> &K::Head {
        &self.head
    }
}

/// A whole entry. Only a registry makes one, so a reference to it shows that it is pinned, and
/// that its binding will be cut before any of it is dropped.
#[repr(C)]
pub(crate) struct Node<K: Schema, T, B> {
    pub(super) entry: Entry<K>,
    pub(super) binding: B,
    pub(super) data: T,
}

impl<K: Schema, T, B> Node<K, T, B> {
    pub(in crate::sys) const BINDING: usize = core::mem::offset_of!(Self, binding);

    pub(crate) fn entry(&self) -> &Entry<K> {
        &self.entry
    }

    pub(crate) fn binding(&self) -> &B {
        &self.binding
    }
}

impl<K: Schema, T, B> Deref for Node<K, T, B> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.data
    }
}

/// The way by which something outside the registry reaches a node of type `N`.
pub(crate) trait Binding<N> {
    /// When this returns, nothing is using the node through `self`, and nothing will.
    ///
    /// # Safety
    ///
    /// `self` is in the binding of `node`, which is being freed.
    unsafe fn cut(&self, node: &N);
}

impl<N> Binding<N> for () {
    unsafe fn cut(&self, _node: &N) {}
}

impl<N, A: Binding<N>, B: Binding<N>> Binding<N> for (A, B) {
    unsafe fn cut(&self, node: &N) {
        // SAFETY: The caller's promise.
        unsafe {
            self.0.cut(node);
            self.1.cut(node);
        }
    }
}

/// A node, whatever its type.
///
/// # Safety
///
/// Only [`Node`] implements it.
pub(crate) unsafe trait Erased {
    /// # Safety
    ///
    /// The node is being freed.
    unsafe fn cut_binding(&self);
}

// SAFETY: This is that implementation.
unsafe impl<K: Schema, T, B: Binding<Self>> Erased for Node<K, T, B> {
    unsafe fn cut_binding(&self) {
        // SAFETY: The caller's promise.
        unsafe { self.binding.cut(self) }
    }
}

/// The one chance to connect a new node's binding.
///
/// # Invariants
///
/// `binding` is in the binding of `node`, and has not been connected or cut.
pub(crate) struct Unbound<'a, N, B> {
    node: &'a N,
    binding: &'a B,
}

impl<'a, K: Schema, T, B> Unbound<'a, Node<K, T, B>, B> {
    /// # Safety
    ///
    /// This is the only call for a node that has just been made.
    pub(super) unsafe fn new(node: &'a Node<K, T, B>) -> Self {
        let binding = &node.binding;
        Self { node, binding }
    }
}

impl<'a, N, B> Unbound<'a, N, B> {
    pub(crate) fn node(&self) -> &'a N {
        self.node
    }

    pub(in crate::sys) fn binding(&self) -> &'a B {
        self.binding
    }
}

impl<'a, N, A, B> Unbound<'a, N, (A, B)> {
    pub(crate) fn split(self) -> (Unbound<'a, N, A>, Unbound<'a, N, B>) {
        let (node, (first, second)) = (self.node, self.binding);
        let first = Unbound {
            node,
            binding: first,
        };
        let second = Unbound {
            node,
            binding: second,
        };
        (first, second)
    }
}
