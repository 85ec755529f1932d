// SPDX-License-Identifier: MIT OR Apache-2.0
//! Directories are watched, by kevent or else by inotify.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::os::unix::{ffi::OsStringExt, fs::FileExt};
use std::{env, iter};

use anyhow::{Result, ensure};
use kevent::{raw, sys::*};

use super::{BATCH, Workload};

pub const MANY: usize = 20_000;

/// They are shared by all runs, and left in place.
pub fn directories(count: usize) -> Result<Vec<CString>> {
    let make = |number| {
        let path = env::temp_dir().join(format!("kevent-bench-files/{number}"));
        fs::create_dir_all(&path)?;
        Ok(CString::new(path.into_os_string().into_vec())?)
    };
    (0..count).map(make).collect()
}

/// A queue or an inotify instance that watches each of the paths for writes.
pub fn watch<const KEVENT: bool>(paths: &[CString]) -> Result<File> {
    if !KEVENT {
        // SAFETY: the call takes no pointer.
        let fd = unsafe { libc::inotify_init1(libc::IN_CLOEXEC) };
        ensure!(fd >= 0, io::Error::last_os_error());
        // SAFETY: the descriptor is new.
        let file = unsafe { File::from_raw_fd(fd) };
        for path in paths {
            // SAFETY: the path is a C string.
            let added = unsafe {
                libc::inotify_add_watch(file.as_raw_fd(), path.as_ptr(), libc::IN_MODIFY)
            };
            ensure!(added >= 0, io::Error::last_os_error());
        }
        return Ok(file);
    }
    let queue = raw::open(libc::O_CLOEXEC)?;
    let mut records = [ukevent {
        type_: KEVENT_INODE,
        event: KEVENT_INODE_MODIFY,
        req_flags: KEVENT_REQ_INODE_JOURNAL,
        ..Default::default()
    }; BATCH];
    let mut addresses = [0; BATCH];
    for paths in paths.chunks(BATCH) {
        for ((record, address), path) in iter::zip(&mut records, &mut addresses).zip(paths) {
            *address = path.as_ptr() as u64;
            record.user = *address;
        }
        let (records, addresses) = (&mut records[..paths.len()], &addresses[..paths.len()]);
        let broken = raw::add_paths(queue.as_fd(), None, records, addresses, 0)?;
        ensure!(broken == 0, "{broken} paths were refused");
    }
    Ok(queue.into())
}

/// A file is written in each of a batch of directories, and the names are read.
pub fn change<const KEVENT: bool>() -> Result<Box<dyn Workload>> {
    // The two are timed side by side, and neither may hear the other's writes.
    let paths = &directories(2 * BATCH)?[usize::from(KEVENT) * BATCH..][..BATCH];
    let create = |path: &CString| Ok(File::create(format!("{}/changed.txt", path.to_str()?))?);
    let files = paths.iter().map(create).collect::<Result<Vec<_>>>()?;
    let mut watcher = watch::<KEVENT>(paths)?;
    let (mut events, mut names) = ([ukevent::default(); BATCH], [0; 4096]);
    Ok(Box::new(move || {
        files
            .iter()
            .try_for_each(|file| file.write_all_at(b"x", 0))?;
        let entries = if KEVENT {
            // SAFETY: there are no changes, and no watch has a buffer.
            unsafe { raw::get_events(watcher.as_fd(), 1, &mut events, &mut Default::default()) }?;
            raw::journal(watcher.as_fd(), &mut names)?.0 / 48
        } else {
            watcher.read(&mut names)? / 32
        };
        ensure!(entries == BATCH, "{entries} changes were reported");
        Ok(BATCH)
    }))
}

/// 20,000 directories are watched by path, and the watcher is closed.
pub fn add<const KEVENT: bool>() -> Result<Box<dyn Workload>> {
    let paths = directories(MANY)?;
    Ok(Box::new(move || {
        watch::<KEVENT>(&paths).map(|_| paths.len())
    }))
}
