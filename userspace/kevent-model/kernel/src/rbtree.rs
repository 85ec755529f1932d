// SPDX-License-Identifier: MIT OR Apache-2.0
//! An ordered map with the interface of the kernel's.

use std::{
    collections::{BTreeMap, btree_map},
    marker::PhantomData,
};

pub struct RBTree<K, V>(BTreeMap<K, V>);
pub struct RBTreeNode<K, V>(K, V);
pub struct RBTreeNodeReservation<K, V>(pub PhantomData<(K, V)>);
pub struct Cursor<'a, K, V>((&'a K, &'a V));
pub struct VacantEntry<'a, K, V>(btree_map::VacantEntry<'a, K, V>);

pub enum Entry<'a, K, V> {
    Occupied(btree_map::OccupiedEntry<'a, K, V>),
    Vacant(VacantEntry<'a, K, V>),
}

impl<K: Ord, V> RBTree<K, V> {
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    pub fn insert(&mut self, RBTreeNode(key, value): RBTreeNode<K, V>) -> Option<V> {
        self.0.insert(key, value)
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    pub fn cursor_lower_bound(&self, key: &K) -> Option<Cursor<'_, K, V>> {
        self.0.range(key..).next().map(Cursor)
    }

    pub fn entry(&mut self, key: K) -> Entry<'_, K, V> {
        match self.0.entry(key) {
            btree_map::Entry::Occupied(entry) => Entry::Occupied(entry),
            btree_map::Entry::Vacant(entry) => Entry::Vacant(VacantEntry(entry)),
        }
    }
}

impl<K, V> RBTreeNodeReservation<K, V> {
    pub fn into_node(self, key: K, value: V) -> RBTreeNode<K, V> {
        RBTreeNode(key, value)
    }
}

impl<K, V> Cursor<'_, K, V> {
    pub fn current(&self) -> (&K, &V) {
        self.0
    }
}

impl<K: Ord, V> VacantEntry<'_, K, V> {
    pub fn insert(self, value: V, _memory: RBTreeNodeReservation<K, V>) {
        self.0.insert(value);
    }
}
