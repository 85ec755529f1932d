// SPDX-License-Identifier: MIT OR Apache-2.0
//! Looks at the disk, for what the journal cannot tell of a tree.
//!
//! The disk runs ahead of the model, so a path is trusted only if it leads to the watched inode.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, FileType};
use std::{io, mem};

use super::Watcher;
use super::kernel::Key;
use super::place::{Place, is_absent};
use super::tree::Child;
use crate::InodeEvents as Events;

/// A directory, and the entry to look at, or `None` to list them all.
pub(super) type Check = (Key, Option<OsString>);

impl Watcher {
    /// Has every directory below this one looked at again.
    pub(super) fn doubt_directories(&mut self, top: Option<Key>) {
        for key in self.subtree(top) {
            let children = self.nodes[&key].children.iter().flatten();
            let dirs = children.filter(|(_, child)| child.is_dir);
            self.checks
                .extend(dirs.map(|(name, _)| (key, Some(name.clone()))));
        }
    }

    /// Returns when any rename out of this directory has both its halves in the backlog.
    pub(super) fn await_rename(&mut self, key: Key) -> io::Result<()> {
        // A rename keeps the directory locked until it has told of both, and reading takes the lock.
        if let Ok(Some(dir)) = self.reach(key) {
            let _ = fs::read_dir(dir.path()).map(|mut entries| entries.next());
        }
        self.kernel.read_journal()
    }

    /// A node's directory, or `None` if it has moved and news of that will come.
    fn reach(&mut self, key: Key) -> io::Result<Option<Place>> {
        let (node, way) = (&self.nodes[&key], self.name_of(key, "".as_ref()));
        let Some(root) = self.roots.get_mut(&node.root) else {
            return Ok(None);
        };
        let open = |home| match Place::below(home, &way) {
            Ok(dir) => Ok(Some(dir).filter(|dir| dir.identity() == node.identity)),
            Err(error) if is_absent(&error) => Ok(None),
            Err(error) => Err(error),
        };
        let home = root.home.path.clone();
        let first = open(&home);
        let top = root.top.and_then(|top| self.nodes.get(&top));
        match (first, top) {
            (first @ Ok(Some(_)), _) | (first, None) => first,
            (first, _) if root.options.follow => first,
            (_, Some(top)) if root.home.find(top.identity) => open(&root.home.path),
            (first, _) => {
                // It may have been deleted instead.
                self.kernel.read_journal()?;
                match first {
                    Ok(_) if self.kernel.backlog.is_empty() => Err(io::Error::new(
                        io::ErrorKind::NotFound,
                        "the top of the tree has been moved out of reach",
                    )),
                    first => first,
                }
            }
        }
    }

    /// Carries out the checks, but for those that must wait for news.
    pub(super) fn settle(&mut self) {
        if mem::take(&mut self.should_retry) {
            self.refused.retain(|(key, _)| self.nodes.contains_key(key));
            self.checks.extend(self.refused.iter().cloned());
        }
        let mut put_off = Vec::new();
        while let Some(check) = self.checks.pop_first() {
            if !self.nodes.contains_key(&check.0) {
                continue;
            }
            let result = match (self.reach(check.0), &check.1) {
                (Ok(None), _) => {
                    put_off.push(check);
                    continue;
                }
                (Ok(Some(dir)), None) => self.list(check.0, &dir),
                (Ok(Some(dir)), Some(name)) => self.look(check.0, &dir, name),
                (Err(error), _) => Err(error),
            };
            self.conclude(check, result);
        }
        self.checks.extend(put_off);
    }

    /// A check that fails is reported once, and kept for when something has changed.
    fn conclude(&mut self, check: Check, result: io::Result<()>) {
        let Some(error) = result.err().filter(|error| !is_absent(error)) else {
            self.refused.remove(&check);
            return;
        };
        let (key, name) = (check.0, check.1.clone().unwrap_or_default());
        let is_missed = name.is_empty()
            || self
                .child(key, &name)
                .is_some_and(|child| child.is_dir && child.node.is_none());
        if self.refused.insert(check) && is_missed {
            self.report_error(self.nodes[&key].root, self.name_of(key, &name), error);
        }
    }

    fn found(&mut self, key: Key, name: &OsStr, kind: FileType) {
        if self.note(key, name, kind.is_dir()) && !self.is_adding {
            self.report_found(self.nodes[&key].root, self.name_of(key, name), kind);
        }
    }

    fn list(&mut self, key: Key, dir: &Place) -> io::Result<()> {
        let mut listing = BTreeMap::new();
        for entry in fs::read_dir(dir.path())? {
            let entry = entry?;
            listing.extend(entry.file_type().map(|kind| (entry.file_name(), kind)));
        }
        let known = self.children(key).into_iter().flat_map(BTreeMap::keys);
        for name in Vec::from_iter(known.filter(|name| !listing.contains_key(*name)).cloned()) {
            self.lost(key, &name);
        }
        // What the watch saw being made is left to the journal, which has its whole story in order.
        let start = self.kernel.backlog.count;
        if !self.is_adding && !listing.is_empty() {
            self.kernel.read_journal()?;
        }
        let seen = self.kernel.backlog.since(start);
        let seen = seen.filter(|entry| (entry.key, entry.events) == (key, Events::CREATE));
        let seen: HashSet<_> = seen.map(|entry| entry.name.clone()).collect();
        for (name, kind) in listing.into_iter().filter(|(name, _)| !seen.contains(name)) {
            self.found(key, &name, kind);
            self.checks
                .extend(kind.is_dir().then_some((key, Some(name))));
        }
        Ok(())
    }

    /// Sees to it that the entry is known and, if it is a directory, that the right one is watched.
    fn look(&mut self, key: Key, dir: &Place, name: &OsStr) -> io::Result<()> {
        let (place, id) = (dir.entry(name)?, self.nodes[&key].root);
        self.found(key, name, place.status.file_type());
        if !place.status.is_dir() {
            return Ok(());
        }
        let root = &self.roots[&id];
        let is_wanted = root.options.recursive
            && root
                .filter
                .as_ref()
                .is_none_or(|filter| filter.0(&self.name_of(key, name)));
        let watched = self
            .child(key, name)
            .and_then(|child| self.nodes.get(&child.node?));
        if is_wanted && watched.is_some_and(|node| node.identity == place.identity()) {
            return Ok(());
        }
        self.vacate(key, name);
        if is_wanted {
            let node = self.attach(id, &place, Some((key, name.into())))?;
            self.set_child(
                key,
                name,
                Some(Child {
                    is_dir: true,
                    node: Some(node),
                }),
            );
            let listed = self.list(node, &place);
            self.conclude((node, None), listed);
        }
        Ok(())
    }
}
