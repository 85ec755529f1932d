// SPDX-License-Identifier: MIT OR Apache-2.0
//! The path watcher.

use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::{fs, io, iter};

use kevent::InodeEvents as Events;
use kevent::paths::{Options, Watcher};

use crate::support::*;

pub fn watch(path: &Path, options: Options) -> Watcher {
    let mut watcher = Watcher::new().unwrap();
    watcher.add(path, options).unwrap();
    watcher
}

pub fn tree() -> Options {
    Options::new().recursive(true)
}

/// Each change so far, as its event and its name.
pub fn changes(watcher: &mut Watcher) -> Vec<String> {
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

#[track_caller]
fn assert_unchanged(watcher: &mut Watcher) {
    assert_eq!(changes(watcher), [""; 0]);
}

fn is_readable(watcher: &Watcher) -> bool {
    let mut request = libc::pollfd {
        fd: watcher.as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    // SAFETY: there is one request.
    unsafe { libc::poll(&mut request, 1, 0) == 1 }
}

/// How many inode watches it has.
pub fn watches(watcher: &Watcher) -> usize {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", watcher.as_raw_fd())).unwrap();
    let all = info
        .lines()
        .find_map(|line| line.strip_prefix("kevent-watches:"));
    // One is its bell, and one is for mounts.
    all.unwrap().trim().parse::<usize>().unwrap() - 2
}

fn follow(events: Events) -> Options {
    Options::new().follow(true).events(events)
}

pub fn shell(dir: &Path, script: &str) {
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
        let dir = scratch_directory("unreadable");
        fs::create_dir_all(dir.join("closed/inner"))?;
        fs::set_permissions(dir.join("closed"), PermissionsExt::from_mode(0o300))?;
        let mut watcher = watch(&dir, tree().events(Events::CREATE));
        assert!(is_readable(&watcher));
        fs::write(dir.join("file"), "")?;
        assert_eq!(changes(&mut watcher), ["error closed", "create file"]);
        fs::set_permissions(dir.join("closed"), PermissionsExt::from_mode(0o100))?;
        assert_unchanged(&mut watcher);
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

#[test]
fn a_tree_goes_on_when_its_top_is_renamed() -> Result {
    let dir = scratch_directory("top");
    let at = |name| dir.join(name);
    fs::create_dir_all(at("a/top"))?;
    let mut watcher = watch(&at("a/top"), tree().events(Events::CREATE));
    fs::rename(at("a/top"), at("a/renamed"))?;
    fs::rename(at("a"), at("b"))?;
    fs::create_dir_all(at("b/renamed/x/y"))?;
    assert_eq!(changes(&mut watcher), ["create x", "create x/y"]);
    fs::rename(at("b/renamed"), at("far"))?;
    fs::create_dir_all(at("far/z/z"))?;
    assert_eq!(changes(&mut watcher), ["create z", "error z"]);
    fs::rename(at("far"), at("b/back"))?;
    assert_eq!(changes(&mut watcher), ["create z/z"]);
    Ok(())
}

#[test]
fn a_single_watch_can_leave_out_unlinked_files() -> Result {
    let (dir, queue) = (scratch_directory("unlinked"), kevent::Queue::new()?);
    let (file, opened) = (fs::File::create(dir.join("file"))?, fs::File::open(&dir)?);
    let writes = || kevent::Watch::inode(&opened, Events::MODIFY);
    queue.add(writes().without_unlinked(), 1)?;
    queue.add(writes(), 2)?;
    fs::remove_file(dir.join("file"))?;
    io::Write::write_all(&mut &file, b"x")?;
    let mut waiter = queue.waiter();
    assert_eq!(next(&mut waiter).token, 2);
    assert_quiet(&mut waiter);
    Ok(())
}

#[test]
fn a_deleted_tree_finishes_the_watcher() -> Result {
    let dir = scratch_directory("finish");
    let mut watcher = watch(&dir, tree());
    fs::create_dir(dir.join("a"))?;
    fs::remove_dir_all(&dir)?;
    assert_eq!(
        changes(&mut watcher),
        ["create a", "remove a", "delete_self"]
    );
    assert!(watcher.is_finished());
    assert_fails(watcher.wait(), io::ErrorKind::NotFound);
    Ok(())
}

#[test]
fn unmounting_a_tree_removes_nothing() {
    let dir = scratch_directory("unmount");
    shell(&dir, "mkdir m; mount -t tmpfs none m; mkdir -p m/a/b/c");
    let mut watcher = watch(&dir.join("m"), tree());
    shell(&dir, "umount m");
    assert_eq!(changes(&mut watcher), ["unmount"]);
}

#[test]
fn a_mount_is_noticed_behind_many_changes() -> Result {
    let dir = scratch_directory("crowd");
    let names = || (0..200).map(|number| dir.join(number.to_string()));
    names().try_for_each(fs::create_dir)?;
    let mut watcher = watch(&dir, tree().events(Events::CREATE));
    names().try_for_each(|name| fs::set_permissions(name, PermissionsExt::from_mode(0o700)))?;
    shell(&dir, "mount -t tmpfs none 0; : >0/file");
    assert_eq!(changes(&mut watcher), ["create 0/file"]);
    shell(&dir, "umount 0");
    Ok(())
}

#[test]
fn waiting_for_writes_misses_no_file_of_a_new_directory() -> Result {
    let dir = scratch_directory("found");
    let mut watcher = watch(&dir, tree().events(Events::CLOSE_WRITE));
    fs::create_dir_all(dir.join("a/b"))?;
    fs::write(dir.join("a/b/early"), "x")?;
    let change = watcher.try_next()?.unwrap();
    assert_eq!(
        (change.path(), change.events),
        (dir.join("a/b/early"), Events::CLOSE_WRITE)
    );
    assert!(change.is_found);
    fs::write(dir.join("a/b/late"), "x")?;
    assert!(!watcher.try_next()?.unwrap().is_found);
    assert_unchanged(&mut watcher);
    Ok(())
}

#[test]
fn a_tree_does_not_report_its_own_first_listing() -> Result {
    let dir = scratch_directory("reads");
    fs::create_dir_all(dir.join("a/b"))?;
    let mut watcher = watch(&dir, tree().events(Events::OPEN));
    assert_unchanged(&mut watcher);
    fs::write(dir.join("a/b/file"), "")?;
    assert_eq!(changes(&mut watcher), ["open a/b/file"]);
    Ok(())
}

#[test]
fn a_tree_can_be_deeper_than_a_path_is_long() -> Result {
    let (dir, name) = (scratch_directory("deep"), "n".repeat(250));
    let mut watcher = watch(&dir, tree().events(Events::CREATE));
    let mut here = fs::File::open(&dir)?;
    for _ in 0..20 {
        let next = format!("/proc/self/fd/{}/{name}", here.as_raw_fd());
        fs::create_dir(&next)?;
        here = fs::File::open(next)?;
    }
    assert_eq!((changes(&mut watcher).len(), watches(&watcher)), (20, 21));
    Ok(())
}

#[test]
fn a_filter_keeps_directories_unwatched_as_they_move() -> Result {
    let dir = scratch_directory("filter");
    let at = |name| dir.join(name);
    fs::create_dir_all(at("a/skip/inner"))?;
    let (mut watcher, options) = (Watcher::new()?, tree().events(Events::CREATE));
    watcher.add_filtered(&dir, options, |name| name != Path::new("a/skip"))?;
    assert_eq!(watches(&watcher), 2);
    fs::rename(at("a"), at("b"))?;
    assert_eq!(changes(&mut watcher), ["create b/skip/inner"]);
    fs::rename(at("b"), at("a"))?;
    assert_unchanged(&mut watcher);
    assert_eq!(watches(&watcher), 2);
    Ok(())
}

#[test]
fn a_directory_keeps_its_watches_when_the_watcher_comes_between_the_halves_of_a_rename() -> Result {
    let (dir, rounds) = (scratch_directory("halves"), scaled(100));
    let at = |number: u64| dir.join(number.to_string());
    fs::create_dir_all(at(0).join("inner"))?;
    let mut watcher = watch(&dir, tree());
    let (mut reader, mut writer) = std::os::unix::net::UnixStream::pair()?;
    // Strangers on the same directory hold the second half up.
    let crowd = Vec::from_iter((0..100).map(|_| watch(&dir, Options::new())));
    let mover = fork(|| {
        (0..rounds).try_for_each(|round| {
            fs::rename(at(round), at(round + 1))?;
            io::Read::read_exact(&mut reader, &mut [0])
        })
    });
    for _ in 0..rounds {
        let (from, to) = (watcher.wait()?, watcher.wait()?);
        assert_eq!(
            (from.events, to.events),
            (Events::MOVED_FROM, Events::MOVED_TO)
        );
        assert_eq!(from.cookie, to.cookie);
        io::Write::write_all(&mut writer, b"x")?;
    }
    mover.join();
    drop(crowd);
    Ok(())
}

#[test]
fn followed_names_share_the_watches_on_their_way() -> Result {
    let dir = scratch_directory("many");
    let at = |number: u64| dir.join(number.to_string());
    let mut watcher = watch(&at(0), follow(Events::CREATE));
    let alone = watches(&watcher);
    fs::write(at(1), "before it is followed")?;
    let ids = Vec::from_iter(
        (1..scaled(1100)).map(|number| watcher.add(at(number), follow(Events::MODIFY)).unwrap()),
    );
    assert_eq!(watches(&watcher), alone);
    fs::write(at(2), "x")?;
    assert_eq!(watcher.try_next()?.unwrap().id, ids[1]);
    ids.into_iter().for_each(|id| watcher.remove(id));
    fs::write(at(2), "x")?;
    fs::write(at(0), "x")?;
    let last = watcher.try_next()?.unwrap();
    assert_eq!((last.path(), last.events), (at(0), Events::CREATE));
    watcher.remove(last.id);
    assert_eq!(watches(&watcher), 0);
    Ok(())
}

#[test]
fn a_followed_name_can_lie_behind_an_unreadable_directory() {
    let child = fork(|| {
        become_nobody();
        let dir = scratch_directory("behind");
        let at = |name| dir.join(name);
        fs::create_dir_all(at("closed/open"))?;
        fs::set_permissions(at("closed"), PermissionsExt::from_mode(0o300))?;
        let mut watcher = watch(
            &at("closed/open/log"),
            follow(Events::CREATE | Events::REMOVE),
        );
        fs::write(at("closed/open/log"), "")?;
        assert_eq!(changes(&mut watcher), ["create"]);
        fs::rename(at("closed/open"), at("away"))?;
        assert_eq!(changes(&mut watcher), ["error"]);
        fs::rename(at("away"), at("closed/open"))?;
        fs::set_permissions(at("closed"), PermissionsExt::from_mode(0o700))?;
        assert_eq!(changes(&mut watcher), ["create"]);
        Ok(())
    });
    child.join();
}

#[test]
fn a_followed_name_can_be_a_mounted_file() -> Result {
    let dir = scratch_directory("bound");
    shell(&dir, "mkdir etc; : >etc/hosts; : >real");
    let mut watcher = watch(
        &dir.join("etc/hosts"),
        follow(Events::CREATE | Events::CLOSE_WRITE),
    );
    shell(&dir, "mount --bind real etc/hosts");
    assert_eq!(changes(&mut watcher), ["create"]);
    fs::write(dir.join("real"), "x")?;
    fs::write(dir.join("etc/hosts"), "y")?;
    assert_eq!(changes(&mut watcher), ["close_write"]);
    shell(&dir, "umount etc/hosts");
    assert_eq!(changes(&mut watcher), ["create"]);
    Ok(())
}

#[test]
fn a_followed_directory_tells_what_it_came_with() -> Result {
    let dir = scratch_directory("spool");
    let mut watcher = watch(&dir.join("spool"), follow(Events::CREATE | Events::REMOVE));
    for _ in 0..2 {
        fs::create_dir_all(dir.join("spool/job/part"))?;
        assert_eq!(changes(&mut watcher), ["create", "create job"]);
        fs::remove_dir_all(dir.join("spool"))?;
        assert_eq!(changes(&mut watcher), ["remove job", "remove"]);
    }
    Ok(())
}
