// SPDX-License-Identifier: MIT OR Apache-2.0
//! A map that all threads share. Its lock needs no setting up, so all schedules begin alike.

use kernel::{
    prelude::*,
    rbtree::{RBTree, RBTreeNodeReservation},
};
use machine::lock::{self, Lock};
use std::{cell::RefCell, marker::PhantomData};

pub(crate) struct GlobalMap<K, V>(Lock, RefCell<RBTree<K, V>>);

// SAFETY: The machine and all that runs on it use one thread of the host.
unsafe impl<K, V> Sync for GlobalMap<K, V> {}

impl<K: Ord, V> GlobalMap<K, V> {
    pub(crate) const fn new(name: &'static CStr) -> Self {
        Self(Lock::new(name), RefCell::new(RBTree::new()))
    }

    pub(crate) fn reserve(&self) -> Result<RBTreeNodeReservation<K, V>> {
        lock::might_sleep();
        Ok(RBTreeNodeReservation(PhantomData))
    }

    pub(crate) fn with<R>(&self, locked: impl FnOnce(&mut RBTree<K, V>) -> R) -> R {
        self.0.spin(0);
        let result = locked(&mut self.1.borrow_mut());
        self.0.unlock();
        result
    }

    pub(crate) fn remove(&self, key: &K) -> Option<V> {
        self.with(|tree| tree.remove(key))
    }
}
