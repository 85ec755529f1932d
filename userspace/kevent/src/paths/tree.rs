// SPDX-License-Identifier: MIT OR Apache-2.0
//! A model of each tree, which the journal is replayed on.
//!
//! A listing runs ahead of the journal, so the model drops news that it already has. The disk
//! runs ahead of the model, so a path is trusted only if it leads to the inode that is watched.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::{fs, io};

use super::kernel::{ARRIVALS, DEPARTURES, ENDINGS, Entry, Identity, Key, Place, is_absent};
use super::{PathId, Watcher};
use crate::InodeEvents as Events;
use crate::sys::kevent_id;

/// How many entries of other tasks may come between the halves of a rename.
const RENAME_REACH: usize = 64;

/// A watched inode.
#[derive(Debug)]
pub(super) struct Node {
    root: PathId,
    id: kevent_id,
    pub identity: Identity,
    parent: Option<(Key, OsString)>,
    /// Kept only in a tree.
    children: Option<BTreeMap<OsString, Child>>,
}

#[derive(Clone, Copy, Debug)]
struct Child {
    is_dir: bool,
    node: Option<Key>,
}

/// A directory, and the entry to look at, or `None` to list them all.
pub(super) type Check = (Key, Option<OsString>);

impl Watcher {
    /// Watches the inode that a root names now.
    pub(super) fn plant(&mut self, id: PathId) -> io::Result<()> {
        let root = &self.roots[&id];
        let place = Place::at(&root.absolute, root.options.dereference)?;
        let top = self.attach(id, &place, None)?;
        self.roots.entry(id).and_modify(|root| root.top = Some(top));
        Ok(())
    }

    fn attach(
        &mut self,
        root: PathId,
        place: &Place,
        parent: Option<(Key, OsString)>,
    ) -> io::Result<Key> {
        let options = self.roots[&root].options;
        let is_tree = options.recursive && place.status.is_dir();
        let needed = if is_tree {
            ARRIVALS | DEPARTURES | Events::ATTRIB
        } else {
            Events::empty()
        };
        let (key, id) = self.kernel.watch(place, options.events | needed)?;
        let (identity, children) = (place.identity(), is_tree.then(BTreeMap::new));
        self.nodes.insert(
            key,
            Node {
                root,
                id,
                identity,
                parent,
                children,
            },
        );
        self.checks.extend(is_tree.then_some((key, None)));
        Ok(key)
    }

    /// Stops watching a directory and all below it.
    pub(super) fn prune(&mut self, top: Option<Key>) {
        let mut keys = Vec::from_iter(top);
        while let Some(key) = keys.pop() {
            if let Some(node) = self.nodes.remove(&key) {
                self.kernel.unwatch(key, node.id);
                keys.extend(
                    node.children
                        .iter()
                        .flatten()
                        .filter_map(|(_, child)| child.node),
                );
            }
        }
    }

    fn children(&mut self, key: Key) -> Option<&mut BTreeMap<OsString, Child>> {
        self.nodes.get_mut(&key)?.children.as_mut()
    }

    fn child(&mut self, key: Key, name: &OsStr) -> Option<Child> {
        self.children(key)?.get(name).copied()
    }

    /// The way from the root to an entry, or to the directory if `name` is empty.
    fn name_of(&self, mut key: Key, name: &OsStr) -> PathBuf {
        let mut parts = vec![name];
        while let Some((parent, name)) = self.nodes.get(&key).and_then(|node| node.parent.as_ref())
        {
            parts.push(name);
            key = *parent;
        }
        parts
            .into_iter()
            .rev()
            .filter(|part| !part.is_empty())
            .collect()
    }

    fn is_within(&self, key: Key, top: Option<Key>) -> bool {
        let parent = |key: &Key| Some(self.nodes.get(key)?.parent.as_ref()?.0);
        std::iter::successors(Some(key), parent).any(|key| Some(key) == top)
    }

    fn tell(&mut self, key: Key, name: &OsStr, events: Events, is_dir: bool, cookie: u32) {
        if let Some(node) = self.nodes.get(&key) {
            self.report(node.root, self.name_of(key, name), events, is_dir, cookie);
        }
    }

    fn pass_on(&mut self, entry: &Entry) {
        self.tell(
            entry.key,
            &entry.name,
            entry.events,
            entry.is_dir,
            entry.cookie,
        );
    }

    pub(super) fn on_node(&mut self, entry: &Entry, later: &mut VecDeque<Entry>) {
        let Entry {
            key,
            events,
            is_dir,
            ref name,
            ..
        } = *entry;
        let Some(node) = self.nodes.get(&key) else {
            return;
        };
        if name.is_empty() {
            self.on_itself(entry);
        } else if node.children.is_none() {
            self.pass_on(entry);
        } else if events == Events::CREATE {
            self.found(key, name, is_dir, true);
        } else if events == Events::MOVED_TO {
            self.arrive(entry, None);
        } else if events.intersects(DEPARTURES) {
            self.depart(entry, later);
        } else if let Some(child) = self.child(key, name) {
            if events == Events::ATTRIB && child.is_dir {
                // It may have become readable.
                self.checks.insert((key, Some(name.clone())));
                self.checks.extend(child.node.map(|node| (node, None)));
            }
            self.pass_on(entry);
        }
    }

    fn on_itself(&mut self, entry: &Entry) {
        let node = &self.nodes[&entry.key];
        let (root, parent) = (node.root, node.parent.clone());
        let is_followed = self.roots[&root].options.follow;
        if entry.events == Events::OVERFLOW {
            self.checks
                .extend(node.children.is_some().then_some((entry.key, None)));
        }
        // The directory above reports the rest.
        if entry.events == Events::OVERFLOW || (parent.is_none() && !is_followed) {
            self.pass_on(entry);
        }
        match parent {
            _ if !entry.events.intersects(ENDINGS) => {}
            Some((parent, name)) => {
                self.vacate(parent, &name);
                self.checks.insert((parent, Some(name)));
            }
            None if is_followed => {
                self.prune(Some(entry.key));
                self.recheck_route(root);
            }
            None => self.forget(root),
        }
    }

    /// Notes that an entry exists.
    fn found(&mut self, key: Key, name: &OsStr, is_dir: bool, aloud: bool) {
        if self
            .child(key, name)
            .is_none_or(|child| child.is_dir != is_dir)
        {
            self.lost(key, name);
            let child = Child { is_dir, node: None };
            self.children(key)
                .map(|children| children.insert(name.into(), child));
            if aloud {
                self.tell(key, name, Events::CREATE, is_dir, 0);
            }
        }
        self.checks.extend(is_dir.then(|| (key, Some(name.into()))));
    }

    fn lost(&mut self, key: Key, name: &OsStr) {
        if let Some(child) = self
            .children(key)
            .and_then(|children| children.remove(name))
        {
            self.prune(child.node);
            self.tell(key, name, Events::REMOVE, child.is_dir, 0);
        }
    }

    /// The directory that was watched under this name is no longer there.
    fn vacate(&mut self, key: Key, name: &OsStr) {
        let child = self
            .children(key)
            .and_then(|children| children.get_mut(name));
        if let Some(node) = child.and_then(|child| child.node.take()) {
            let names = Vec::from_iter(
                self.children(node)
                    .into_iter()
                    .flat_map(|all| all.keys().cloned()),
            );
            names.iter().for_each(|name| self.lost(node, name));
            self.prune(Some(node));
        }
    }

    fn depart(&mut self, entry: &Entry, later: &mut VecDeque<Entry>) {
        let Some(child) = self.child(entry.key, &entry.name) else {
            return;
        };
        if entry.events == Events::REMOVE || child.is_dir != entry.is_dir {
            return self.lost(entry.key, &entry.name);
        }
        self.children(entry.key)
            .map(|children| children.remove(&entry.name));
        self.pass_on(entry);
        let root = self.nodes[&entry.key].root;
        let other_half = later.iter().take(RENAME_REACH).position(|other| {
            (other.events, other.cookie) == (Events::MOVED_TO, entry.cookie)
                && self
                    .nodes
                    .get(&other.key)
                    .is_some_and(|node| node.root == root)
                && !self.is_within(other.key, child.node)
        });
        if let Some(other) = other_half.and_then(|index| later.remove(index)) {
            return self.arrive(&other, child.node);
        }
        self.prune(child.node);
    }

    fn arrive(&mut self, entry: &Entry, node: Option<Key>) {
        let (child, place) = (
            Child {
                is_dir: entry.is_dir,
                node,
            },
            (entry.key, entry.name.clone()),
        );
        let old = self
            .children(entry.key)
            .and_then(|all| all.insert(entry.name.clone(), child));
        self.prune(old.and_then(|old| old.node));
        // An exchange looks like a rename over an entry and back.
        if entry.is_dir || old.is_some() {
            self.checks.insert((entry.key, Some(entry.name.clone())));
        }
        if let Some(moved) = node.and_then(|node| self.nodes.get_mut(&node)) {
            moved.parent = Some(place);
        }
        // A directory that brings no watches is listed anew, so nobody may carry its contents over.
        let is_new = entry.is_dir && node.is_none();
        let cookie = if is_new { 0 } else { entry.cookie };
        self.tell(entry.key, &entry.name, entry.events, entry.is_dir, cookie);
    }

    pub(super) fn doubt_directories(&mut self) {
        for (&key, node) in &self.nodes {
            let dirs = node
                .children
                .iter()
                .flatten()
                .filter(|(_, child)| child.is_dir);
            self.checks
                .extend(dirs.map(|(name, _)| (key, Some(name.clone()))));
        }
    }

    /// Carries out the checks, but for those whose directory has moved. News of that will come.
    pub(super) fn settle(&mut self, aloud: bool) {
        let mut put_off = Vec::new();
        while let Some((key, name)) = self.checks.pop_first() {
            let Some(node) = self.nodes.get(&key) else {
                continue;
            };
            let (root, identity) = (node.root, node.identity);
            let path = self.roots[&root]
                .absolute
                .join(self.name_of(key, "".as_ref()));
            let result = match (Place::at(&path, true), &name) {
                (Ok(dir), None) if dir.identity() == identity => self.list(key, &dir, aloud),
                (Ok(dir), Some(name)) if dir.identity() == identity => {
                    self.look(key, &dir, name, aloud)
                }
                (Err(error), _) if !is_absent(&error) => Err(error),
                _ => {
                    put_off.push((key, name));
                    continue;
                }
            };
            if let Some(error) = result.err().filter(|error| !is_absent(error)) {
                self.report_error(root, self.name_of(key, &name.unwrap_or_default()), error);
            }
        }
        self.checks.extend(put_off);
    }

    fn list(&mut self, key: Key, dir: &Place, aloud: bool) -> io::Result<()> {
        let mut listing = BTreeMap::new();
        for entry in fs::read_dir(dir.path())? {
            let entry = entry?;
            listing.extend(
                entry
                    .file_type()
                    .map(|kind| (entry.file_name(), kind.is_dir())),
            );
        }
        let known = self
            .children(key)
            .into_iter()
            .flat_map(|children| children.keys());
        let gone = Vec::from_iter(known.filter(|name| !listing.contains_key(*name)).cloned());
        gone.iter().for_each(|name| self.lost(key, name));
        for (name, is_dir) in listing {
            self.found(key, &name, is_dir, aloud);
        }
        Ok(())
    }

    /// Sees to it that the entry is known and, if it is a directory, that the right one is watched.
    fn look(&mut self, key: Key, dir: &Place, name: &OsStr, aloud: bool) -> io::Result<()> {
        let place = Place::at(&dir.path().join(name), false)?;
        self.found(key, name, place.status.is_dir(), aloud);
        self.checks.remove(&(key, Some(name.into())));
        let watched = self
            .child(key, name)
            .and_then(|child| self.nodes.get(&child.node?));
        if place.status.is_dir() && watched.is_none_or(|node| node.identity != place.identity()) {
            self.vacate(key, name);
            let node =
                Some(self.attach(self.nodes[&key].root, &place, Some((key, name.into())))?);
            self.children(key)
                .map(|all| all.insert(name.into(), Child { is_dir: true, node }));
        }
        Ok(())
    }
}
