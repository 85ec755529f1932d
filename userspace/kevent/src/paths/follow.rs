// SPDX-License-Identifier: MIT OR Apache-2.0
//! Followed names. Each directory on the way is watched for the entry that leads on, and the last
//! one reports for the file, so that no write to a new file is missed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io, mem};

use super::kernel::{ARRIVALS, DEPARTURES, ENDINGS, Entry, Identity, Key, Place, is_absent};
use super::{PathId, Watcher};
use crate::InodeEvents as Events;
use crate::sys::kevent_id;

/// As the kernel has it.
const MAX_LINKS: usize = 40;

#[derive(Debug)]
struct Step {
    key: Key,
    id: kevent_id,
    dir: Identity,
    name: OsString,
    /// The entry is the file itself.
    is_last: bool,
    /// The watch asks for all that the user does.
    hears_all: bool,
}

#[derive(Debug, Default)]
pub(super) struct Route {
    steps: Vec<Step>,
    /// As far as the changes reported so far tell.
    exists: bool,
}

fn reversed(path: &Path) -> impl Iterator<Item = OsString> {
    path.iter().rev().map(OsString::from)
}

impl Watcher {
    pub(super) fn drop_route(&mut self, route: Route) {
        for step in route.steps {
            self.steps.remove(&step.key);
            self.kernel.unwatch(step.key, step.id);
        }
    }

    pub(super) fn on_step(&mut self, id: PathId, entry: &Entry) {
        let Some(root) = self.roots.get_mut(&id) else {
            return;
        };
        let route = &mut root.route;
        let Some(step) = route.steps.iter_mut().find(|step| step.key == entry.key) else {
            return;
        };
        let events = entry.events;
        if events.intersects(ENDINGS | Events::OVERFLOW) {
            // It matches no directory now, so the route is made anew.
            step.dir = (0, 0);
            self.report(id, PathBuf::new(), events & Events::OVERFLOW, false, 0);
            return self.recheck_route(id);
        }
        if entry.name != step.name {
            return;
        }
        let is_known = events
            == if route.exists {
                Events::CREATE
            } else {
                Events::REMOVE
            };
        if step.is_last && !is_known {
            route.exists = !events.intersects(DEPARTURES);
            self.report(id, PathBuf::new(), events, entry.is_dir, entry.cookie);
        }
        if events.intersects(ARRIVALS | DEPARTURES) {
            self.recheck_route(id);
        }
    }

    pub(super) fn recheck_route(&mut self, id: PathId) {
        if self.roots.get(&id).is_some_and(|root| root.options.follow) {
            if let Err(error) = self.reroute(id, true) {
                self.report_error(id, PathBuf::new(), error);
            }
        }
    }

    /// Walks the path again, and keeps the watches that are still on the way.
    pub(super) fn reroute(&mut self, id: PathId, aloud: bool) -> io::Result<()> {
        let Some(root) = self.roots.get_mut(&id) else {
            return Ok(());
        };
        let (mut old, mut new, top) = (mem::take(&mut root.route), Route::default(), root.top);
        let last = |route: &Route| {
            route
                .steps
                .last()
                .filter(|step| step.is_last)
                .map(|step| step.key)
        };
        let old_last = last(&old);
        let found = self.walk(id, &mut old, &mut new);
        let target = found
            .as_ref()
            .ok()
            .filter(|place| place.status.is_dir())
            .map(Place::identity);
        new.exists = old.exists;
        // Otherwise the last directory tells of it, in order.
        if old_last.is_none() || last(&new) != old_last {
            new.exists = found.is_ok();
            if aloud && (new.exists || old.exists) {
                let events = if new.exists {
                    Events::CREATE
                } else {
                    Events::REMOVE
                };
                self.report(id, PathBuf::new(), events, target.is_some(), 0);
            }
        }
        self.drop_route(old);
        self.roots.entry(id).and_modify(|root| root.route = new);
        let mut result = found.map(drop);
        if target != top.and_then(|top| Some(self.nodes.get(&top)?.identity)) {
            self.prune(top);
            if target.is_some() {
                result = self.plant(id);
            }
        }
        result.or_else(|error| {
            if is_absent(&error) {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// Each directory is watched before its entry is looked at.
    fn walk(&mut self, id: PathId, old: &mut Route, new: &mut Route) -> io::Result<Place> {
        let (options, mut links) = (self.roots[&id].options, 0);
        let mut rest = Vec::from_iter(reversed(&self.roots[&id].absolute));
        let mut here = Place::at("/".as_ref(), true)?;
        while let Some(name) = rest.pop() {
            let path = here.path().join(&name);
            if name == "/" || name == "." || name == ".." {
                here = Place::at(&path, true)?;
                continue;
            }
            if !here.status.is_dir() {
                return Err(io::Error::from_raw_os_error(libc::ENOTDIR));
            }
            let (dir, is_last) = (here.identity(), rest.is_empty());
            let kept = old.steps.iter().position(|step| {
                (step.dir, &step.name) == (dir, &name) && (step.hears_all || !is_last)
            });
            let step = match kept {
                Some(index) => Step {
                    is_last,
                    ..old.steps.remove(index)
                },
                None => {
                    let own = if is_last {
                        options.events
                    } else {
                        Events::empty()
                    };
                    let (key, watch) = self.kernel.watch(&here, own | ARRIVALS | DEPARTURES)?;
                    self.steps.insert(key, id);
                    Step {
                        key,
                        id: watch,
                        dir,
                        name,
                        is_last,
                        hears_all: is_last,
                    }
                }
            };
            new.steps.push(step);
            let next = Place::at(&path, false)?;
            if !next.status.is_symlink() || (is_last && !options.dereference) {
                here = next;
                continue;
            }
            new.steps.iter_mut().for_each(|step| step.is_last = false);
            links += 1;
            // If it is no longer a link, news of that will come.
            let target = fs::read_link(&path).ok().filter(|_| links <= MAX_LINKS);
            rest.extend(reversed(
                &target.ok_or(io::Error::from_raw_os_error(libc::ELOOP))?,
            ));
        }
        Ok(here)
    }
}
