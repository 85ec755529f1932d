// SPDX-License-Identifier: MIT OR Apache-2.0
//! Inodes that are held for a moment, and the way back to one that is not held.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// A device and an inode number.
pub(super) type Identity = (u64, u64);

/// Whether the error says only that a path does not lead anywhere now.
pub(super) fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::ENOENT | libc::ENOTDIR | libc::ELOOP)
    )
}

/// An inode that is held, but not open.
pub(super) struct Place {
    file: File,
    pub status: Metadata,
}

impl Place {
    pub fn at(path: &Path, dereference: bool) -> io::Result<Self> {
        let flags = libc::O_PATH | if dereference { 0 } else { libc::O_NOFOLLOW };
        let file = File::options().read(true).custom_flags(flags).open(path)?;
        let status = file.metadata()?;
        Ok(Self { file, status })
    }

    /// What `way` leads to from `start`, however long it is.
    pub fn below(start: &Path, way: &Path) -> io::Result<Self> {
        match Self::at(&start.join(way), true) {
            Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => way
                .iter()
                .try_fold(Self::at(start, true)?, |dir, name| dir.entry(name)),
            result => result,
        }
    }

    pub fn entry(&self, name: &OsStr) -> io::Result<Self> {
        Self::at(&self.path().join(name), false)
    }

    pub fn fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    pub fn identity(&self) -> Identity {
        (self.status.dev(), self.status.ino())
    }

    /// A path that leads here whatever is renamed.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.fd()).into()
    }

    /// The number of the mount through which it was reached.
    pub fn mount(&self) -> Option<u64> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", self.fd())).ok()?;
        info.lines()
            .find_map(|line| line.strip_prefix("mnt_id:"))?
            .trim()
            .parse()
            .ok()
    }
}

/// Where the top of a tree is. Holding it open would hide its deletion and keep its mount busy.
#[derive(Debug, Default)]
pub(super) struct Home {
    pub path: PathBuf,
    /// The directories from below `/` down to the top, as they were at first.
    lineage: Vec<(OsString, Option<Identity>)>,
}

impl Home {
    pub fn of(top: &Place, path: &Path) -> Self {
        let real = fs::read_link(top.path()).unwrap_or_default();
        let step = |dir: &Path| Some((dir.file_name()?.into(), identity_at(dir)));
        let mut lineage = Vec::from_iter(real.ancestors().filter_map(step));
        lineage.reverse();
        Self {
            path: path.into(),
            lineage,
        }
    }

    /// Whether the path leads to the top. It is mended if directories on it have new names.
    pub fn find(&mut self, top: Identity) -> bool {
        if identity_at(&self.path) == Some(top) {
            return true;
        }
        let mut path = PathBuf::from("/");
        for (name, identity) in &mut self.lineage {
            if identity_at(&path.join(&name)) != *identity {
                let mut entries = fs::read_dir(&path).into_iter().flatten().flatten();
                let renamed = entries.find(|entry| {
                    entry.file_type().is_ok_and(|kind| kind.is_dir())
                        && identity_at(&entry.path()) == *identity
                });
                let Some(renamed) = renamed else { return false };
                *name = renamed.file_name();
            }
            path.push(name);
        }
        let is_found = identity_at(&path) == Some(top);
        if is_found {
            self.path = path;
        }
        is_found
    }
}

fn identity_at(path: &Path) -> Option<Identity> {
    fs::metadata(path)
        .ok()
        .map(|status| (status.dev(), status.ino()))
}
