// SPDX-License-Identifier: MIT OR Apache-2.0
//! Changes to files by path: single inodes, whole trees and followed names.
//!
//! ```standalone_crate
//! use kevent::paths::{Options, Watcher};
//! use std::fs;
//!
//! # let dir = std::env::temp_dir().join(format!("kevent-paths-{}", std::process::id()));
//! # fs::create_dir(&dir)?;
//! let mut watcher = Watcher::new()?;
//! watcher.add(&dir, Options::new().recursive(true))?;
//! fs::create_dir_all(dir.join("a/b"))?;
//!
//! assert_eq!(watcher.wait()?.path(), dir.join("a"));
//! assert_eq!(watcher.wait()?.path(), dir.join("a/b"));
//! # fs::remove_dir_all(dir)?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Following a name
//!
//! ```standalone_crate
//! use kevent::InodeEvents;
//! use kevent::paths::{Options, Watcher};
//! use std::fs;
//!
//! # let dir = std::env::temp_dir().join(format!("kevent-follow-{}", std::process::id()));
//! # fs::create_dir(&dir)?;
//! let (mut watcher, settings) = (Watcher::new()?, dir.join("settings"));
//! let saved = InodeEvents::CLOSE_WRITE | InodeEvents::MOVED_TO;
//! watcher.add(&settings, Options::new().follow(true).events(saved))?;
//!
//! fs::write(dir.join("draft"), "colour = blue")?;
//! fs::rename(dir.join("draft"), &settings)?;
//! assert_eq!(watcher.wait()?.events, InodeEvents::MOVED_TO);
//! fs::write(&settings, "colour = red")?;
//! assert_eq!(watcher.wait()?.events, InodeEvents::CLOSE_WRITE);
//! # fs::remove_dir_all(dir)?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # What is found, not seen
//!
//! A new directory can be filled before it is watched, and so can the target of a swapped link.
//! Whatever is there by then is reported once, as `CREATE`, with [`Change::is_found`]. If `CREATE`
//! was not asked for, a regular file is reported as `CLOSE_WRITE` or else `MODIFY`, so that waiting
//! for writes misses no file. Its writer may not have finished; then its own events follow.
//!
//! Trees and followed names need `/proc`.

mod disk;
mod follow;
mod kernel;
mod place;
mod tree;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::fs::FileType;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::path::{self, Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fmt, io, mem};

use crate::InodeEvents;
use kernel::{EVERY_KEY, Entry, Kernel, Key, READS};
use place::{Home, Identity, Place};

/// How a path is watched.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Options {
    events: InodeEvents,
    recursive: bool,
    follow: bool,
    dereference: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// Every change to the inode that the path names now, and to its entries.
    pub fn new() -> Self {
        Self {
            events: InodeEvents::all() - READS,
            recursive: false,
            follow: false,
            dereference: true,
        }
    }

    /// Reports only these. The default is all but `OPEN`, `ACCESS` and `CLOSE_NOWRITE`.
    /// Overflows and errors are always reported.
    pub fn events(self, events: InodeEvents) -> Self {
        Self { events, ..self }
    }

    /// Watches all directories below too, across mounts but not symbolic links. What a new
    /// directory holds by the time it is watched is reported as created, once.
    pub fn recursive(self, recursive: bool) -> Self {
        Self { recursive, ..self }
    }

    /// Watches whatever has the name, which need not exist. If a directory or a link on the way
    /// is swapped, the name is reported as created or removed. The directories that hold the name,
    /// a link or a part that is missing must be readable.
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// With `false`, a symbolic link at the end of the path is watched itself.
    pub fn dereference(self, dereference: bool) -> Self {
        Self {
            dereference,
            ..self
        }
    }
}

/// A path that has been added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathId(u64);

/// Something that happened. Names can hold any bytes, so print them with `{:?}`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Change {
    /// What [`Watcher::add`] returned.
    pub id: PathId,
    /// The path that was added.
    pub root: PathBuf,
    /// The way from there, which is empty for the root itself.
    pub name: PathBuf,
    /// What happened. A directory that is removed or moved takes all below it along. After
    /// `OVERFLOW`, a tree reports the names that came and went, but writes are lost.
    pub events: InodeEvents,
    /// Whether it is a directory.
    pub is_dir: bool,
    /// Equal in the two halves of a rename, and otherwise 0. It is 0 too where a directory arrives
    /// in a tree with its contents unknown. They follow, as created.
    pub cookie: u32,
    /// It was [found on the disk](self#what-is-found-not-seen), so earlier writes went unreported.
    pub is_found: bool,
    /// Why this place cannot be watched. Then `events` is empty, and the rest goes on.
    pub error: Option<io::Error>,
}

impl Change {
    /// The root and the name together.
    pub fn path(&self) -> PathBuf {
        self.root.iter().chain(&self.name).collect()
    }
}

/// Says which directories of a tree to enter.
struct Filter(Box<dyn Fn(&Path) -> bool + Send + Sync>);

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Filter")
    }
}

#[derive(Debug)]
struct Root {
    given: PathBuf,
    /// The same, but absolute if it is followed.
    start: PathBuf,
    options: Options,
    filter: Option<Filter>,
    /// The watch of the inode that it names.
    top: Option<Key>,
    home: Home,
    route: follow::Route,
}

/// Watches paths, on a queue of its own. Its descriptor can be put in an event loop: when
/// that is readable, call [`Watcher::try_next`] until it gives `None`.
#[derive(Debug)]
pub struct Watcher {
    kernel: Kernel,
    roots: BTreeMap<PathId, Root>,
    nodes: HashMap<Key, tree::Node>,
    /// The directories on the way to followed names.
    crossings: HashMap<Key, follow::Crossing>,
    crossing_keys: HashMap<Identity, Key>,
    /// Looks at the disk, which wait until the journal has been replayed.
    checks: BTreeSet<disk::Check>,
    /// The checks that have failed, and whether they may now succeed.
    refused: BTreeSet<disk::Check>,
    should_retry: bool,
    /// What is found was there before the path was added.
    is_adding: bool,
    ready: VecDeque<Change>,
}

impl Watcher {
    /// Opens a queue.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            kernel: Kernel::open()?,
            roots: BTreeMap::new(),
            nodes: HashMap::new(),
            crossings: HashMap::new(),
            crossing_keys: HashMap::new(),
            checks: BTreeSet::new(),
            refused: BTreeSet::new(),
            should_retry: false,
            is_adding: false,
            ready: VecDeque::new(),
        })
    }

    /// Starts to watch a path. What is there already is not reported. Paths are independent: if
    /// two overlap, each reports the change.
    ///
    /// # Errors
    ///
    /// `NotFound` if nothing has the name, unless it is [followed](Options::follow). As with
    /// [`std::fs`], the error does not name the path. Trouble further down a tree comes as a
    /// [`Change::error`], so look at that field of each change.
    pub fn add(&mut self, path: impl AsRef<Path>, options: Options) -> io::Result<PathId> {
        self.add_root(path.as_ref(), options, None)
    }

    /// Like [`Watcher::add`], but a tree takes in only the directories whose [`Change::name`]
    /// `enter` accepts. The others cost no watch, and are reported like files.
    pub fn add_filtered(
        &mut self,
        path: impl AsRef<Path>,
        options: Options,
        enter: impl Fn(&Path) -> bool + Send + Sync + 'static,
    ) -> io::Result<PathId> {
        self.add_root(path.as_ref(), options, Some(Filter(Box::new(enter))))
    }

    fn add_root(
        &mut self,
        path: &Path,
        options: Options,
        filter: Option<Filter>,
    ) -> io::Result<PathId> {
        if options.recursive || options.follow {
            self.kernel.watch_mounts()?;
        }
        let root = Root {
            given: path.into(),
            start: if options.follow {
                path::absolute(path)?
            } else {
                path.into()
            },
            options,
            filter,
            top: None,
            home: Home::default(),
            route: follow::Route::default(),
        };
        let id = PathId(self.kernel.new_key());
        self.roots.insert(id, root);
        // Earlier checks must not be carried out in silence along with this path's.
        let earlier = (
            mem::take(&mut self.checks),
            mem::take(&mut self.should_retry),
        );
        self.is_adding = true;
        let mut result = match options.follow {
            true => self.reroute(id),
            false => Place::at(path, options.dereference).and_then(|top| self.plant(id, &top)),
        };
        self.settle();
        self.hear_reads(id);
        self.is_adding = false;
        self.checks.extend(earlier.0);
        self.should_retry = earlier.1;
        if !self.ready.is_empty() || !self.kernel.backlog.is_empty() {
            result = result.and(self.kernel.ring_bell());
        }
        result.map(|()| id).inspect_err(|_| self.remove(id))
    }

    /// Stops watching a path, and takes back its changes.
    pub fn remove(&mut self, id: PathId) {
        self.forget(id);
        self.ready.retain(|change| change.id != id);
    }

    fn forget(&mut self, id: PathId) {
        if let Some(root) = self.roots.remove(&id) {
            self.leave_route(id, &root.route, &follow::Route::default());
            self.prune(root.top);
        }
    }

    /// Whether nothing more can come: every path has been removed, deleted or unmounted.
    pub fn is_finished(&self) -> bool {
        self.roots.is_empty() && self.ready.is_empty()
    }

    /// The next change, if there is one already.
    pub fn try_next(&mut self) -> io::Result<Option<Change>> {
        self.wait_timeout(Duration::ZERO)
    }

    /// Waits for the next change. Fails with `NotFound` if the watcher
    /// [is finished](Watcher::is_finished), as none could come.
    pub fn wait(&mut self) -> io::Result<Change> {
        let none = || io::Error::new(io::ErrorKind::NotFound, "no path is left to watch");
        self.wait_timeout(Duration::MAX)?.ok_or_else(none)
    }

    /// Waits for the next change. Gives `None` after this time, or when the watcher is finished.
    pub fn wait_timeout(&mut self, timeout: Duration) -> io::Result<Option<Change>> {
        let start = Instant::now();
        while self.ready.is_empty() {
            let left = timeout.saturating_sub(start.elapsed());
            let may_sleep = self.kernel.backlog.is_empty() && !self.roots.is_empty();
            let mounts_changed =
                self.kernel
                    .fetch(if may_sleep { left } else { Duration::ZERO })?;
            self.replay(mounts_changed)?;
            if left.is_zero() || self.roots.is_empty() {
                break;
            }
        }
        if self.ready.is_empty() && !self.kernel.backlog.is_empty() {
            self.kernel.ring_bell()?;
        }
        Ok(self.ready.pop_front())
    }

    fn replay(&mut self, mounts_changed: bool) -> io::Result<()> {
        // Replaying can read more, which must not keep the caller here for ever.
        for _ in 0..self.kernel.backlog.since(0).count() {
            let Some(entry) = self.kernel.backlog.pop() else {
                break;
            };
            if entry.key != EVERY_KEY {
                self.on_entry(&entry)?;
                continue;
            }
            for key in BTreeSet::from_iter(self.nodes.keys().chain(self.crossings.keys()).copied())
            {
                self.on_entry(&Entry::bare(key, InodeEvents::OVERFLOW))?;
            }
        }
        if mounts_changed {
            self.should_retry = true;
            for (id, top) in Vec::from_iter(self.roots.iter().map(|(id, root)| (*id, root.top))) {
                self.doubt_directories(top);
                self.recheck_route(id);
            }
        }
        self.settle();
        Ok(())
    }

    fn on_entry(&mut self, entry: &Entry) -> io::Result<()> {
        if self.crossings.contains_key(&entry.key) {
            self.on_crossing(entry);
            return Ok(());
        }
        self.on_node(entry)
    }

    /// Queues a change, with those of the events that were asked for.
    fn push(
        &mut self,
        id: PathId,
        name: PathBuf,
        events: InodeEvents,
        fill: impl FnOnce(&mut Change),
    ) {
        let Some(root) = self.roots.get(&id) else {
            return;
        };
        let mut change = Change {
            id,
            root: root.given.clone(),
            name,
            events: events & (root.options.events | InodeEvents::OVERFLOW),
            is_dir: false,
            cookie: 0,
            is_found: false,
            error: None,
        };
        fill(&mut change);
        if !change.events.is_empty() || change.error.is_some() {
            self.ready.push_back(change);
        }
    }

    fn report(
        &mut self,
        id: PathId,
        name: PathBuf,
        events: InodeEvents,
        is_dir: bool,
        cookie: u32,
    ) {
        self.push(id, name, events, |change| {
            (change.is_dir, change.cookie) = (is_dir, cookie)
        });
    }

    fn report_found(&mut self, id: PathId, name: PathBuf, kind: FileType) {
        let wanted = self.roots[&id].options.events;
        let event = [
            InodeEvents::CREATE,
            InodeEvents::CLOSE_WRITE,
            InodeEvents::MODIFY,
        ]
        .into_iter()
        .find(|event| wanted.contains(*event) && kind.is_file());
        self.push(id, name, event.unwrap_or(InodeEvents::CREATE), |change| {
            (change.is_dir, change.is_found) = (kind.is_dir(), true);
        });
    }

    fn report_error(&mut self, id: PathId, name: PathBuf, error: io::Error) {
        self.push(id, name, InodeEvents::empty(), |change| {
            (change.is_dir, change.error) = (true, Some(error));
        });
    }
}

impl AsRawFd for Watcher {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.kernel.as_fd()
    }
}
