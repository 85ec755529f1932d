// SPDX-License-Identifier: MIT OR Apache-2.0
//! Followed names. Each directory on the way is watched for the entry that leads on, and the last
//! one reports for the file, so that no write to a new file is missed.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::{fs, io, mem};

use super::kernel::{ARRIVALS, DEPARTURES, ENDINGS, Entry, Key};
use super::place::{Identity, Place, is_absent};
use super::{PathId, Watcher};
use crate::InodeEvents as Events;
use crate::sys::kevent_id;

/// As the kernel has it.
const MAX_LINKS: usize = 40;

/// What can change where a path leads.
const TURNS: Events = ARRIVALS.union(DEPARTURES).union(Events::MOVE_SELF);

/// A watched directory. All the routes through it share the watch.
#[derive(Debug)]
pub(super) struct Crossing {
    id: kevent_id,
    identity: Identity,
    events: Events,
    /// Who goes on by each entry.
    routes: HashMap<OsString, BTreeSet<PathId>>,
}

#[derive(Debug)]
struct Step {
    key: Key,
    name: OsString,
    /// The entry is the file itself.
    is_last: bool,
    /// Journal entries before this number are older than the step.
    since: u64,
}

#[derive(Debug, Default)]
pub(super) struct Route {
    steps: Vec<Step>,
    /// As far as the changes reported so far tell.
    exists: bool,
    /// What is mounted on the name. Its directory does not hear of that.
    mounted: Option<Identity>,
    /// An error has been reported, and still stands.
    is_blocked: bool,
}

impl Route {
    pub fn is_mounted(&self) -> bool {
        self.mounted.is_some()
    }

    fn step(&self, key: Key, name: &OsStr) -> Option<&Step> {
        self.steps
            .iter()
            .rfind(|step| step.key == key && step.name == name)
    }

    fn last(&self) -> Option<(Key, &OsStr)> {
        let step = self.steps.last().filter(|step| step.is_last)?;
        Some((step.key, &step.name))
    }
}

fn reversed(path: &Path) -> impl Iterator<Item = OsString> {
    path.iter().rev().map(OsString::from)
}

impl Watcher {
    /// Gives up the steps of `old` that `new` does not have.
    pub(super) fn leave_route(&mut self, id: PathId, old: &Route, new: &Route) {
        for step in old
            .steps
            .iter()
            .filter(|step| new.step(step.key, &step.name).is_none())
        {
            let Some(Crossing { routes, .. }) = self.crossings.get_mut(&step.key) else {
                continue;
            };
            if routes
                .get_mut(&step.name)
                .is_some_and(|ids| ids.remove(&id) && ids.is_empty())
            {
                routes.remove(&step.name);
            }
            if routes.is_empty() {
                self.close_crossing(step.key);
            }
        }
    }

    fn close_crossing(&mut self, key: Key) {
        if let Some(crossing) = self.crossings.remove(&key) {
            self.crossing_keys.remove(&crossing.identity);
            self.kernel.unwatch(key, crossing.id);
        }
    }

    pub(super) fn on_crossing(&mut self, entry: &Entry) {
        let (routes, events) = (&self.crossings[&entry.key].routes, entry.events);
        if !entry.name.is_empty() {
            for id in routes.get(&entry.name).cloned().unwrap_or_default() {
                self.on_step(id, entry);
            }
        } else if events.intersects(ENDINGS | Events::OVERFLOW | Events::MOVE_SELF) {
            let ids = BTreeSet::from_iter(routes.values().flatten().copied());
            if events != Events::MOVE_SELF {
                self.close_crossing(entry.key);
            }
            for id in ids {
                self.report(id, PathBuf::new(), events & Events::OVERFLOW, false, 0);
                self.recheck_route(id);
            }
        }
    }

    fn on_step(&mut self, id: PathId, entry: &Entry) {
        let Some(route) = self.roots.get_mut(&id).map(|root| &mut root.route) else {
            return;
        };
        let step = route.step(entry.key, &entry.name);
        let Some(step) = step.filter(|step| step.since <= entry.number) else {
            return;
        };
        let events = entry.events;
        let may_turn = events.intersects(TURNS) || (route.is_blocked && events == Events::ATTRIB);
        let is_known = match route.exists {
            true => events == Events::CREATE,
            false => events.intersects(DEPARTURES),
        };
        if step.is_last && !is_known {
            route.exists = !events.intersects(DEPARTURES);
            self.report(id, PathBuf::new(), events, entry.is_dir, entry.cookie);
        }
        if may_turn {
            self.recheck_route(id);
        }
    }

    pub(super) fn recheck_route(&mut self, id: PathId) {
        let Some(root) = self.roots.get(&id).filter(|root| root.options.follow) else {
            return;
        };
        let was_blocked = root.route.is_blocked;
        if let Err(error) = self.reroute(id) {
            self.roots
                .entry(id)
                .and_modify(|root| root.route.is_blocked = true);
            if !was_blocked {
                self.report_error(id, PathBuf::new(), error);
            }
        }
    }

    /// Walks the path again, and keeps the watches that are still on the way.
    pub(super) fn reroute(&mut self, id: PathId) -> io::Result<()> {
        let Some(root) = self.roots.get_mut(&id) else {
            return Ok(());
        };
        let (old, mut new, top) = (mem::take(&mut root.route), Route::default(), root.top);
        let found = self.walk(id, &old, &mut new);
        new.exists = old.exists;
        // Otherwise the last directory tells of it, in order.
        if old.last().is_none() || new.last() != old.last() || new.mounted != old.mounted {
            new.exists = found.is_ok();
            match &found {
                Ok(_) if self.is_adding => {}
                Ok(place) => self.report_found(id, PathBuf::new(), place.status.file_type()),
                Err(error) if old.exists && is_absent(error) => {
                    let is_dir = top.is_some_and(|top| self.children(top).is_some());
                    self.report(id, PathBuf::new(), Events::REMOVE, is_dir, 0);
                }
                Err(_) => {}
            }
        }
        self.leave_route(id, &old, &new);
        let target = found
            .as_ref()
            .ok()
            .filter(|place| place.status.is_dir() || new.is_mounted());
        self.roots.entry(id).and_modify(|root| root.route = new);
        if target.map(Place::identity) != top.and_then(|top| Some(self.nodes.get(&top)?.identity)) {
            self.prune(top);
            target.map_or(Ok(()), |place| self.plant(id, place))?;
        }
        found
            .err()
            .filter(|error| !is_absent(error))
            .map_or(Ok(()), Err)
    }

    /// Has a directory report these events of an entry to a route.
    fn cross(&mut self, id: PathId, dir: &Place, name: &OsStr, events: Events) -> io::Result<Key> {
        let (identity, events) = (dir.identity(), events | TURNS | Events::ATTRIB);
        let key = match self.crossing_keys.get(&identity) {
            Some(&key) => key,
            None => {
                let ((key, id), routes) = (self.kernel.watch(dir, events)?, HashMap::new());
                self.crossings.insert(
                    key,
                    Crossing {
                        id,
                        identity,
                        events,
                        routes,
                    },
                );
                self.crossing_keys.insert(identity, key);
                key
            }
        };
        if let Some(crossing) = self.crossings.get_mut(&key) {
            crossing.routes.entry(name.into()).or_default().insert(id);
            if !crossing.events.contains(events) {
                crossing.events |= events;
                self.kernel.set_events(key, crossing.id, crossing.events);
            }
        }
        Ok(key)
    }

    /// Each directory is watched before its entry is looked at.
    fn walk(&mut self, id: PathId, old: &Route, new: &mut Route) -> io::Result<Place> {
        let (options, mut links) = (self.roots[&id].options, 0);
        let mut rest = Vec::from_iter(reversed(&self.roots[&id].start));
        let mut here = Place::at("/".as_ref(), true)?;
        while let Some(name) = rest.pop() {
            if name == "/" || name == "." || name == ".." {
                here = here.entry(&name)?;
                continue;
            }
            if !here.status.is_dir() {
                return Err(io::Error::from_raw_os_error(libc::ENOTDIR));
            }
            let is_last = rest.is_empty();
            let events = if is_last {
                options.events
            } else {
                Events::empty()
            };
            let key = match self.cross(id, &here, &name, events) {
                Ok(key) => key,
                // A directory in one that cannot be read tells of its own moves.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !is_last => {
                    let next = here.entry(&name).ok().filter(|next| next.status.is_dir());
                    here = next.ok_or(error)?;
                    continue;
                }
                Err(error) => return Err(error),
            };
            let kept = old.step(key, &name).map(|step| step.since);
            let read = if kept.is_none() {
                self.kernel.read_journal()
            } else {
                Ok(())
            };
            let since = kept.unwrap_or(self.kernel.backlog.count);
            new.steps.push(Step {
                key,
                name: name.clone(),
                is_last,
                since,
            });
            let next = read.and_then(|()| here.entry(&name))?;
            if !next.status.is_symlink() || (is_last && !options.dereference) {
                new.mounted = (is_last && next.mount() != here.mount()).then(|| next.identity());
                here = next;
                continue;
            }
            new.steps.iter_mut().for_each(|step| step.is_last = false);
            links += 1;
            // If it is no longer a link, news of that will come.
            let target = fs::read_link(here.path().join(name))
                .ok()
                .filter(|_| links <= MAX_LINKS);
            rest.extend(reversed(
                &target.ok_or(io::Error::from_raw_os_error(libc::ELOOP))?,
            ));
        }
        Ok(here)
    }
}
