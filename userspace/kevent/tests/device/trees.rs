// SPDX-License-Identifier: MIT OR Apache-2.0
//! Two processes change a tree at random, and replaying the changes must give what is on disk.

use std::collections::{BTreeSet, HashMap};
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use kevent::InodeEvents as Events;
use kevent::paths::Options;

use crate::paths::{changes, shell, tree, watch, watches};
use crate::support::*;

/// Operations that make no sense at the moment fail, which is fine.
fn stir(dir: &Path, mut seed: u64) -> Result {
    let mut roll = move |sides: u64| {
        seed = seed
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (seed >> 33) % sides
    };
    for _ in 0..scaled(500) {
        let [one, other] = [(); 2].map(|()| {
            let top = dir.join(if roll(8) == 0 { "outside" } else { "top" });
            (0..=roll(3)).fold(top, |path, _| path.join(roll(3).to_string()))
        });
        let _ = match roll(12) {
            0..4 => fs::create_dir_all(one),
            4..6 => fs::write(one, "x"),
            6..9 => fs::rename(one, other),
            9 => fs::remove_file(one),
            10 => fs::remove_dir_all(one),
            _ => exchange(&one, &other),
        };
    }
    Ok(())
}

fn exchange(one: &Path, other: &Path) -> Result {
    let [one, other] = [one, other].map(|path| CString::new(path.as_os_str().as_bytes()).unwrap());
    let here = libc::AT_FDCWD;
    // SAFETY: both are C strings.
    match unsafe {
        libc::renameat2(
            here,
            one.as_ptr(),
            here,
            other.as_ptr(),
            libc::RENAME_EXCHANGE,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn on_disk(top: &Path, name: &Path, all: &mut BTreeSet<PathBuf>) {
    for entry in fs::read_dir(top.join(name)).into_iter().flatten() {
        let name = name.join(entry.unwrap().file_name());
        on_disk(top, &name, all);
        all.insert(name);
    }
}

/// A watcher that `lags` reads nothing until the end.
fn replay(dir: &Path, seed: u64, lags: bool) {
    let dir = dir.join(seed.to_string());
    let top = dir.join("top");
    fs::create_dir_all(&top).unwrap();
    let (mut watcher, mut model) = (watch(&top, tree()), BTreeSet::new());
    on_disk(&top, Path::new(""), &mut model);
    let stirrers = fork(|| {
        let children = [0, 1].map(|side| fork(|| stir(&dir, seed * 2 + side)));
        children.into_iter().for_each(Child::join);
        fs::write(dir.join("done"), "")
    });
    let mut moving = HashMap::new();
    if lags {
        eventually(|| dir.join("done").exists());
    }
    loop {
        let done = dir.join("done").exists();
        let Some(change) = watcher.wait_timeout(MOMENT).unwrap() else {
            if done {
                break;
            }
            continue;
        };
        assert!(change.error.is_none(), "{change:?}");
        let (name, events) = (&change.name, change.events);
        if events == Events::CREATE {
            assert!(
                model.insert(name.clone()),
                "seed {seed}: {name:?} came twice"
            );
        } else if events.intersects(Events::REMOVE | Events::MOVED_FROM | Events::MOVED_TO) {
            let below = Vec::from_iter(
                model
                    .iter()
                    .filter_map(|path| Some(path.strip_prefix(name).ok()?.to_owned())),
            );
            model.retain(|path| !path.starts_with(name));
            if events == Events::MOVED_TO {
                model.insert(name.clone());
                model.extend(
                    moving
                        .remove(&change.cookie)
                        .into_iter()
                        .flatten()
                        .map(|rest: PathBuf| name.join(rest)),
                );
            } else {
                assert!(!below.is_empty(), "seed {seed}: {name:?} was not there");
                if events == Events::MOVED_FROM {
                    moving.insert(change.cookie, below);
                }
            }
        }
    }
    stirrers.join();
    let mut real = BTreeSet::new();
    on_disk(&top, Path::new(""), &mut real);
    assert_eq!(model, real, "seed {seed}");

    // Each directory has one watch, which knows where it is.
    let dirs = Vec::from_iter(real.iter().filter(|name| top.join(name).is_dir()));
    assert_eq!(watches(&watcher), dirs.len() + 1, "seed {seed}");
    for name in dirs.into_iter().map(|dir| dir.join("last")) {
        fs::create_dir(top.join(&name)).unwrap();
        assert_eq!(
            changes(&mut watcher),
            [format!("create {}", name.display())],
            "seed {seed}"
        );
    }
}

/// `KEVENT_SEEDS` asks for more.
fn seeds() -> std::ops::Range<u64> {
    0..env::var("KEVENT_SEEDS").map_or(3, |count| count.parse().unwrap())
}

/// `mount` mounts a file system on `m`.
fn replay_on(name: &str, mount: &str) {
    let dir = scratch_directory(name);
    shell(&dir, &format!("mkdir m; {mount}"));
    for seed in seeds() {
        replay(&dir.join("m"), seed, seed % 3 == 2);
    }
    shell(&dir, "umount m");
}

#[test]
fn replaying_gives_the_tree_on_tmpfs() {
    replay_on("tmpfs", "mount -t tmpfs none m");
}

#[test]
fn replaying_gives_the_tree_on_ext4() {
    // Not every host has e2fsprogs, and the driver takes the older format too.
    let format =
        "mkfs.ext4 -q image || $KEVENT_BUILD/../../sysroot/usr/bin/busybox mke2fs -F image";
    replay_on(
        "ext4",
        &format!("truncate -s 128M image; {format}; mount -t ext4 -o loop image m"),
    );
}

#[test]
fn replaying_gives_the_tree_on_overlayfs() {
    let lower = Vec::from_iter(seeds().map(|seed| format!("l/{seed}/top/0/1/2 l/{seed}/top/1/0")));
    let options = "lowerdir=l,upperdir=u,workdir=w,redirect_dir=on";
    replay_on(
        "overlayfs",
        &format!(
            "mkdir -p u w {}; mount -t overlay -o {options} none m",
            lower.join(" ")
        ),
    );
}

#[test]
fn a_tree_looks_again_after_an_overflow() -> Result {
    let limit = "/sys/module/kevent/parameters/journal_bytes";
    let (dir, usual) = (scratch_directory("overflow"), fs::read(limit)?);
    fs::write(limit, "4096")?;
    let mut watcher = watch(&dir, tree().events(Events::CREATE));
    let mut follower = watch(&dir.join("199"), Options::new().follow(true));
    let replayed = std::panic::catch_unwind(|| {
        seeds().for_each(|seed| replay(&scratch_directory("lag"), seed, seed % 3 == 2));
    });
    fs::write(limit, usual)?;
    assert!(replayed.is_ok());
    (0..200).try_for_each(|number| fs::create_dir(dir.join(number.to_string())))?;
    let seen = changes(&mut watcher);
    assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (201, 201));
    assert!(seen.contains(&"overflow".into()));
    assert_eq!(changes(&mut follower), ["overflow", "create"]);
    Ok(())
}
