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
//! Trees need `/proc`. While the top of a tree is not at the path that was given, new
//! directories in it cannot be watched; [follow](Options::follow) it if it may be moved.

mod follow;
mod kernel;
mod tree;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{self, Path, PathBuf};
use std::time::{Duration, Instant};

use crate::InodeEvents;
use kernel::{Entry, Kernel, Key};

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
        let reads = InodeEvents::OPEN | InodeEvents::ACCESS | InodeEvents::CLOSE_NOWRITE;
        Self {
            events: InodeEvents::all() - reads,
            recursive: false,
            follow: false,
            dereference: true,
        }
    }

    /// Reports only these. Overflows and errors are always reported.
    pub fn events(self, events: InodeEvents) -> Self {
        Self { events, ..self }
    }

    /// Watches all directories below too, across mounts but not symbolic links. What a new
    /// directory holds by the time it is watched is reported as created, once.
    pub fn recursive(self, recursive: bool) -> Self {
        Self { recursive, ..self }
    }

    /// Watches whatever has the name, which need not exist. The directories on the way must be
    /// readable. If one of them or a link is swapped, the name is reported as created or removed.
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// Why this place cannot be watched. Then `events` is empty, and the rest goes on.
    pub error: Option<io::Error>,
}

impl Change {
    /// The root and the name together.
    pub fn path(&self) -> PathBuf {
        self.root.iter().chain(&self.name).collect()
    }
}

#[derive(Debug)]
struct Root {
    given: PathBuf,
    absolute: PathBuf,
    options: Options,
    /// The watch of the inode that it names.
    top: Option<Key>,
    route: follow::Route,
}

/// Watches paths, on a queue of its own. Its descriptor can be put in an event loop: when
/// that is readable, call [`Watcher::try_next`] until it gives `None`.
#[derive(Debug)]
pub struct Watcher {
    kernel: Kernel,
    roots: HashMap<PathId, Root>,
    nodes: HashMap<Key, tree::Node>,
    /// The directories on the way to followed names.
    steps: HashMap<Key, PathId>,
    /// Looks at the disk, which wait until the journal has been replayed.
    checks: BTreeSet<tree::Check>,
    ready: VecDeque<Change>,
}

impl Watcher {
    /// Opens a queue.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            kernel: Kernel::open()?,
            roots: HashMap::new(),
            nodes: HashMap::new(),
            steps: HashMap::new(),
            checks: BTreeSet::new(),
            ready: VecDeque::new(),
        })
    }

    /// Starts to watch a path. What is there already is not reported.
    pub fn add(&mut self, path: impl AsRef<Path>, options: Options) -> io::Result<PathId> {
        let (given, absolute) = (path.as_ref().to_owned(), path::absolute(path)?);
        if options.recursive || options.follow {
            self.kernel.watch_mounts()?;
        }
        // Earlier checks must not be carried out in silence along with this path's.
        let (id, earlier) = (
            PathId(self.kernel.new_key()),
            std::mem::take(&mut self.checks),
        );
        let root = Root {
            given,
            absolute,
            options,
            top: None,
            route: follow::Route::default(),
        };
        self.roots.insert(id, root);
        let result = if options.follow {
            self.reroute(id, false)
        } else {
            self.plant(id)
        };
        self.settle(false);
        self.checks.extend(earlier);
        result.map(|()| id).inspect_err(|_| self.remove(id))
    }

    /// Stops watching a path, and takes back its changes.
    pub fn remove(&mut self, id: PathId) {
        self.forget(id);
        self.ready.retain(|change| change.id != id);
    }

    fn forget(&mut self, id: PathId) {
        if let Some(root) = self.roots.remove(&id) {
            self.drop_route(root.route);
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

    /// Waits for the next change.
    pub fn wait(&mut self) -> io::Result<Change> {
        loop {
            if let Some(change) = self.wait_timeout(Duration::from_secs(3600))? {
                return Ok(change);
            }
        }
    }

    /// Waits for the next change, or gives `None` after this time.
    pub fn wait_timeout(&mut self, timeout: Duration) -> io::Result<Option<Change>> {
        let start = Instant::now();
        while self.ready.is_empty() {
            let left = timeout.saturating_sub(start.elapsed());
            let news = self.kernel.fetch(left)?;
            self.replay(news);
            if left.is_zero() {
                break;
            }
        }
        Ok(self.ready.pop_front())
    }

    fn replay(&mut self, mut news: kernel::News) {
        if news.overflowed {
            let keys = self.nodes.keys().chain(self.steps.keys());
            news.entries.extend(keys.map(|&key| Entry::overflow(key)));
        }
        while let Some(entry) = news.entries.pop_front() {
            match self.steps.get(&entry.key) {
                Some(&id) => self.on_step(id, &entry),
                None => self.on_node(&entry, &mut news.entries),
            }
        }
        if news.mounts_changed {
            self.doubt_directories();
            for id in Vec::from_iter(self.roots.keys().copied()) {
                self.recheck_route(id);
            }
        }
        self.settle(true);
    }

    fn report(
        &mut self,
        id: PathId,
        name: PathBuf,
        events: InodeEvents,
        is_dir: bool,
        cookie: u32,
    ) {
        let Some(root) = self.roots.get(&id) else {
            return;
        };
        let events = events & (root.options.events | InodeEvents::OVERFLOW);
        if !events.is_empty() {
            let root = root.given.clone();
            self.ready.push_back(Change {
                id,
                root,
                name,
                events,
                is_dir,
                cookie,
                error: None,
            });
        }
    }

    fn report_error(&mut self, id: PathId, name: PathBuf, error: io::Error) {
        if let Some(root) = self.roots.get(&id) {
            let (root, events, error) = (root.given.clone(), InodeEvents::empty(), Some(error));
            self.ready.push_back(Change {
                id,
                root,
                name,
                events,
                is_dir: true,
                cookie: 0,
                error,
            });
        }
    }
}

impl AsFd for Watcher {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.kernel.as_fd()
    }
}
