// SPDX-License-Identifier: MIT OR Apache-2.0
//! A model of each tree, which the journal is replayed on.
//!
//! A listing can run ahead of the journal, so the model drops news that it already has.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::{io, iter};

use super::kernel::{ARRIVALS, DEPARTURES, ENDINGS, Entry, Key, READS};
use super::place::{Home, Identity, Place};
use super::{Options, PathId, Watcher};
use crate::InodeEvents as Events;
use crate::sys::kevent_id;

/// A watched inode.
#[derive(Debug)]
pub(super) struct Node {
    pub root: PathId,
    id: kevent_id,
    pub identity: Identity,
    is_dir: bool,
    parent: Option<(Key, OsString)>,
    /// Kept in a tree, and in a followed directory.
    pub children: Option<BTreeMap<OsString, Child>>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Child {
    pub is_dir: bool,
    pub node: Option<Key>,
}

/// What the watch of a directory with a model asks for.
fn model_events(options: Options) -> Events {
    options.events | ARRIVALS | DEPARTURES | Events::ATTRIB | Events::MOVE_SELF
}

impl Watcher {
    /// Watches the inode that a root names.
    pub(super) fn plant(&mut self, id: PathId, place: &Place) -> io::Result<()> {
        let top = self.attach(id, place, None)?;
        let has_model = self.children(top).is_some();
        if let Some(root) = self.roots.get_mut(&id) {
            root.top = Some(top);
            if has_model {
                root.home = Home::of(place, &root.start);
                self.checks.insert((top, None));
            }
        }
        Ok(())
    }

    pub(super) fn attach(
        &mut self,
        root: PathId,
        place: &Place,
        parent: Option<(Key, OsString)>,
    ) -> io::Result<Key> {
        let (options, is_dir) = (self.roots[&root].options, place.status.is_dir());
        let has_model = is_dir && (options.recursive || options.follow);
        let events = match has_model {
            true if self.is_adding => model_events(options) - READS,
            true => model_events(options),
            false => options.events,
        };
        let (key, id) = self.kernel.watch(place, events)?;
        let (identity, children) = (place.identity(), has_model.then(BTreeMap::new));
        self.nodes.insert(
            key,
            Node {
                root,
                id,
                identity,
                is_dir,
                parent,
                children,
            },
        );
        Ok(key)
    }

    /// Asks for the reads that were left out while a new tree was listed.
    pub(super) fn hear_reads(&self, id: PathId) {
        let root = &self.roots[&id];
        if root.options.events.intersects(READS) {
            for key in self.subtree(root.top) {
                let node = &self.nodes[&key];
                if node.children.is_some() {
                    self.kernel
                        .set_events(key, node.id, model_events(root.options));
                }
            }
        }
    }

    /// A node and all below it.
    pub(super) fn subtree(&self, top: Option<Key>) -> Vec<Key> {
        let (mut keys, mut rest) = (Vec::new(), Vec::from_iter(top));
        while let Some(key) = rest.pop() {
            if let Some(node) = self.nodes.get(&key) {
                keys.push(key);
                rest.extend(
                    node.children
                        .iter()
                        .flatten()
                        .filter_map(|(_, child)| child.node),
                );
            }
        }
        keys
    }

    /// Stops watching a directory and all below it.
    pub(super) fn prune(&mut self, top: Option<Key>) {
        for key in self.subtree(top) {
            if let Some(node) = self.nodes.remove(&key) {
                self.kernel.unwatch(key, node.id);
            }
        }
    }

    pub(super) fn children(&self, key: Key) -> Option<&BTreeMap<OsString, Child>> {
        self.nodes.get(&key)?.children.as_ref()
    }

    pub(super) fn child(&self, key: Key, name: &OsStr) -> Option<Child> {
        self.children(key)?.get(name).copied()
    }

    /// Returns what had the name before.
    pub(super) fn set_child(
        &mut self,
        key: Key,
        name: &OsStr,
        child: Option<Child>,
    ) -> Option<Child> {
        let children = self.nodes.get_mut(&key)?.children.as_mut()?;
        match child {
            Some(child) => children.insert(name.into(), child),
            None => {
                self.refused.remove(&(key, Some(name.into())));
                children.remove(name)
            }
        }
    }

    /// The node's parent and its name there, then the parent's, up to the top.
    fn lineage(&self, key: Key) -> impl Iterator<Item = &(Key, OsString)> {
        let parent = |key: &Key| self.nodes.get(key)?.parent.as_ref();
        iter::successors(parent(&key), move |(key, _)| parent(key))
    }

    /// The way from the root to an entry, or to the directory if `name` is empty.
    pub(super) fn name_of(&self, key: Key, name: &OsStr) -> PathBuf {
        let mut parts = Vec::from_iter(Some(name).filter(|name| !name.is_empty()));
        parts.extend(self.lineage(key).map(|(_, name)| name.as_os_str()));
        parts.into_iter().rev().collect()
    }

    fn is_within(&self, key: Key, top: Key) -> bool {
        key == top || self.lineage(key).any(|(parent, _)| *parent == top)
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

    pub(super) fn on_node(&mut self, entry: &Entry) -> io::Result<()> {
        let Some(node) = self.nodes.get(&entry.key) else {
            return Ok(());
        };
        let events = entry.events;
        self.should_retry |= entry.is_dir && events.intersects(Events::ATTRIB | Events::MOVE_SELF);
        if entry.name.is_empty() {
            self.on_itself(entry);
        } else if node.children.is_none() {
            self.pass_on(entry);
        } else if events == Events::CREATE {
            if self.note(entry.key, &entry.name, entry.is_dir) {
                self.pass_on(entry);
            }
            self.checks
                .extend(entry.is_dir.then(|| (entry.key, Some(entry.name.clone()))));
        } else if events == Events::MOVED_TO {
            self.arrive(entry, None);
        } else if events.intersects(DEPARTURES) {
            self.depart(entry)?;
        } else if self.child(entry.key, &entry.name).is_some() {
            self.pass_on(entry);
        }
        Ok(())
    }

    fn on_itself(&mut self, entry: &Entry) {
        let (key, events) = (entry.key, entry.events);
        let node = &self.nodes[&key];
        let (id, parent, device) = (node.root, node.parent.clone(), node.identity.0);
        let root = &self.roots[&id];
        let is_followed = root.options.follow;
        // Otherwise the directory above reports it.
        let is_own = match is_followed {
            true => root.route.is_mounted() && !events.intersects(ENDINGS | Events::MOVE_SELF),
            false => true,
        };
        if events == Events::OVERFLOW && node.children.is_some() {
            self.checks.insert((key, None));
        }
        if events == Events::OVERFLOW || (parent.is_none() && is_own) {
            self.tell(key, &entry.name, events, node.is_dir, 0);
        }
        match parent {
            _ if !events.intersects(ENDINGS) => {}
            // The top of the mount speaks for all of it.
            Some((parent, _))
                if events == Events::UNMOUNT && self.nodes[&parent].identity.0 == device => {}
            Some((parent, name)) => {
                self.vacate(parent, &name);
                self.checks.insert((parent, Some(name)));
            }
            None if is_followed => {
                self.prune(Some(key));
                self.recheck_route(id);
            }
            None => self.forget(id),
        }
    }

    /// Notes that an entry exists, and says whether that is news.
    pub(super) fn note(&mut self, key: Key, name: &OsStr, is_dir: bool) -> bool {
        let is_news = self
            .child(key, name)
            .is_none_or(|child| child.is_dir != is_dir);
        if is_news {
            self.lost(key, name);
            self.set_child(key, name, Some(Child { is_dir, node: None }));
        }
        is_news
    }

    pub(super) fn lost(&mut self, key: Key, name: &OsStr) {
        if let Some(child) = self.set_child(key, name, None) {
            self.prune(child.node);
            self.tell(key, name, Events::REMOVE, child.is_dir, 0);
        }
    }

    /// The directory that was watched under this name is no longer there.
    pub(super) fn vacate(&mut self, key: Key, name: &OsStr) {
        if let Some(Child {
            is_dir,
            node: Some(node),
        }) = self.child(key, name)
        {
            self.set_child(key, name, Some(Child { is_dir, node: None }));
            let names = self.children(node).into_iter().flat_map(BTreeMap::keys);
            for name in Vec::from_iter(names.cloned()) {
                self.lost(node, &name);
            }
            self.prune(Some(node));
        }
    }

    fn depart(&mut self, entry: &Entry) -> io::Result<()> {
        let Some(child) = self.child(entry.key, &entry.name) else {
            return Ok(());
        };
        if entry.events == Events::REMOVE || child.is_dir != entry.is_dir {
            self.lost(entry.key, &entry.name);
            return Ok(());
        }
        let mut other_half = self.other_half(entry, child);
        if other_half.is_none() && child.node.is_some() {
            self.await_rename(entry.key)?;
            other_half = self.other_half(entry, child);
        }
        self.set_child(entry.key, &entry.name, None);
        self.pass_on(entry);
        match other_half {
            Some(other) => self.arrive(&other, child.node),
            None => self.prune(child.node),
        }
        Ok(())
    }

    /// Takes it out of turn. Both directories were locked until then, so nothing is overtaken.
    fn other_half(&mut self, entry: &Entry, child: Child) -> Option<Entry> {
        let root = self.nodes[&entry.key].root;
        let index = self.kernel.backlog.find_arrival(entry.cookie, |other| {
            self.nodes
                .get(&other.key)
                .is_some_and(|node| node.root == root)
                && child
                    .node
                    .is_none_or(|moved| !self.is_within(other.key, moved))
        })?;
        self.kernel.backlog.remove(index)
    }

    fn arrive(&mut self, entry: &Entry, node: Option<Key>) {
        let (key, name, is_dir) = (entry.key, &entry.name, entry.is_dir);
        let old = self.set_child(key, name, Some(Child { is_dir, node }));
        self.prune(old.and_then(|old| old.node));
        // An exchange looks like a rename over an entry and back.
        if is_dir || old.is_some() {
            self.checks.insert((key, Some(name.clone())));
        }
        if let Some(moved) = node.and_then(|node| self.nodes.get_mut(&node)) {
            moved.parent = Some((key, name.clone()));
        }
        let root = &self.roots[&self.nodes[&key].root];
        // A directory that brings no watches is listed anew, so nobody may carry its contents over.
        let is_new = is_dir && node.is_none() && root.options.recursive;
        if root.filter.is_some() {
            self.doubt_directories(node);
        }
        self.tell(
            key,
            name,
            entry.events,
            is_dir,
            if is_new { 0 } else { entry.cookie },
        );
    }
}
