// SPDX-License-Identifier: MIT OR Apache-2.0
//! The path watcher.

use std::collections::{BTreeSet, HashMap};
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io, iter};

use kevent::InodeEvents as Events;
use kevent::paths::{Options, Watcher};

use crate::support::*;

fn watch(path: &Path, options: Options) -> Watcher {
    let mut watcher = Watcher::new().unwrap();
    watcher.add(path, options).unwrap();
    watcher
}

fn tree() -> Options {
    Options::new().recursive(true)
}

/// Each change so far, as its event and its name.
fn changes(watcher: &mut Watcher) -> Vec<String> {
    let all = iter::from_fn(|| watcher.try_next().unwrap());
    all.map(|change| {
        let event = change
            .events
            .iter_names()
            .next()
            .map_or("error", |(name, _)| name);
        format!("{event} {}", change.name.display())
            .trim()
            .to_lowercase()
    })
    .collect()
}

fn shell(dir: &Path, script: &str) {
    let status = Command::new("sh")
        .args(["-ec", script])
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .current_dir(dir)
        .status();
    assert!(status.unwrap().success(), "{script}");
}

#[test]
fn paths_stay_right_as_directories_come_move_and_go() -> Result {
    let dir = scratch_directory("moves");
    let at = |name| dir.join(name);
    fs::create_dir(at("top"))?;
    let mut watcher = watch(&at("top"), tree().events(Events::CREATE | Events::MOVED_TO));
    fs::create_dir_all(at("top/a/b"))?;
    symlink("..", at("top/a/b/loop"))?;
    assert_eq!(
        changes(&mut watcher),
        ["create a", "create a/b", "create a/b/loop"]
    );
    fs::rename(at("top/a"), at("top/c"))?;
    fs::write(at("top/c/b/in"), "")?;
    fs::rename(at("top/c/b"), at("away"))?;
    fs::write(at("away/out"), "")?;
    assert_eq!(changes(&mut watcher), ["moved_to c", "create c/b/in"]);
    fs::rename(at("away"), at("top/d"))?;
    assert_eq!(
        changes(&mut watcher),
        ["moved_to d", "create d/in", "create d/loop", "create d/out"]
    );
    Ok(())
}

#[test]
fn an_unreadable_directory_is_reported_and_the_rest_goes_on() {
    let child = fork(|| {
        become_nobody();
        // SAFETY: the call takes only numbers. It gives the process its `/proc/self/fd` back.
        unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 1) };
        let dir = scratch_directory("unreadable");
        fs::create_dir_all(dir.join("closed/inner"))?;
        fs::set_permissions(dir.join("closed"), PermissionsExt::from_mode(0o300))?;
        let mut watcher = watch(&dir, tree().events(Events::CREATE));
        fs::write(dir.join("file"), "")?;
        assert_eq!(changes(&mut watcher), ["error closed", "create file"]);
        fs::set_permissions(dir.join("closed"), PermissionsExt::from_mode(0o700))?;
        assert_eq!(changes(&mut watcher), ["create closed/inner"]);
        Ok(())
    });
    child.join();
}

#[test]
fn a_tree_takes_in_a_new_mount() {
    let dir = scratch_directory("mount");
    fs::create_dir(dir.join("m")).unwrap();
    let mut watcher = watch(&dir, tree().events(Events::CREATE | Events::REMOVE));
    shell(&dir, "mount -t tmpfs none m; : >m/file");
    assert_eq!(changes(&mut watcher), ["create m/file"]);
    shell(&dir, "umount m");
    assert_eq!(changes(&mut watcher), ["remove m/file"]);
}

#[test]
fn a_followed_name_outlasts_its_files() -> Result {
    let dir = scratch_directory("follow");
    let at = |name| dir.join(name);
    let options = Options::new()
        .follow(true)
        .events(Events::all() - Events::OPEN - Events::CLOSE_WRITE);
    let mut watcher = watch(&at("now/log"), options);
    for version in ["one", "two"] {
        fs::create_dir(at(version))?;
        fs::write(at(version).join("log"), "")?;
    }
    symlink("one", at("now"))?;
    assert_eq!(changes(&mut watcher), ["create"]);
    fs::rename(at("one/log"), at("one/log.1"))?;
    fs::write(at("one/log"), "new")?;
    fs::write(at("one/log.1"), "old")?;
    fs::rename(at("one/log.1"), at("one/log"))?;
    assert_eq!(
        changes(&mut watcher),
        ["moved_from", "create", "modify", "moved_to"]
    );
    symlink("two", at("next"))?;
    fs::rename(at("next"), at("now"))?;
    assert_eq!(changes(&mut watcher), ["create"]);
    fs::write(at("one/log"), "x")?;
    fs::remove_file(at("two/log"))?;
    assert_eq!(changes(&mut watcher), ["remove"]);
    Ok(())
}

/// Operations that make no sense at the moment fail, which is fine.
fn stir(dir: &Path, mut seed: u64) -> Result {
    let mut roll = move |sides: u64| {
        seed = seed
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (seed >> 33) % sides
    };
    for _ in 0..scaled(1000) {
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
    let mut watcher = watch(&top, tree());
    let stirrers = fork(|| {
        let children = [0, 1].map(|side| fork(|| stir(&dir, seed * 2 + side)));
        children.into_iter().for_each(Child::join);
        fs::write(dir.join("done"), "")
    });
    let (mut model, mut moving) = (BTreeSet::<PathBuf>::new(), HashMap::new());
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
                moving = HashMap::from([(change.cookie, below)]);
            }
        }
    }
    stirrers.join();
    let mut real = BTreeSet::new();
    on_disk(&top, Path::new(""), &mut real);
    assert_eq!(model, real, "seed {seed}");
}

#[test]
fn replaying_the_changes_gives_the_tree_on_disk() {
    let mut mounts = vec!["mount -t tmpfs none m"];
    if env::var("KEVENT_KERNEL").is_ok_and(|kernel| kernel == "stock") {
        mounts.push("truncate -s 32M image; mkfs.ext4 -q image; mount -o loop image m");
        mounts.push("mkdir l u w; mount -t overlay -o lowerdir=l,upperdir=u,workdir=w none m");
    }
    for mount in mounts {
        println!("{mount}");
        let dir = scratch_directory("replay");
        shell(&dir, &format!("mkdir m; {mount}"));
        for seed in 1..=3 {
            replay(&dir.join("m"), seed, false);
        }
        shell(&dir, "umount m");
    }
}

#[test]
fn a_tree_looks_again_after_an_overflow() -> Result {
    let limit = "/sys/module/kevent/parameters/journal_bytes";
    let (dir, usual) = (scratch_directory("overflow"), fs::read(limit)?);
    fs::write(limit, "4096")?;
    let mut watcher = watch(&dir, tree().events(Events::CREATE));
    let replayed = std::panic::catch_unwind(|| {
        [false, true].map(|lags| replay(&scratch_directory("lag"), 4, lags))
    });
    fs::write(limit, usual)?;
    assert!(replayed.is_ok());
    (0..200).try_for_each(|number| fs::create_dir(dir.join(number.to_string())))?;
    let seen = changes(&mut watcher);
    assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (201, 201));
    assert!(seen.contains(&"overflow".into()));
    Ok(())
}
