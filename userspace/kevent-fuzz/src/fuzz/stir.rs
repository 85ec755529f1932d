// SPDX-License-Identifier: MIT OR Apache-2.0
//! Steps that make things happen to sources. Their errors are of no interest.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use kevent::sys::*;
use memmap2::MmapOptions;

use super::dice::Dice;
use super::files::{self, ALL, EPOLLS, Kind, QUEUES};
use super::lane::{Lane, SIGNALS, Watch};
use super::records::{self, descriptor};
use super::{calls, uring};
use crate::os;
use crate::sample::{self, Order, Request};

/// Stirs the source of a watch, in the way of its type.
pub fn watched(lane: &mut Lane<'_>, dice: &mut Dice) {
    let Some(watch) = lane.world.watch(dice) else {
        return;
    };
    let id = watch.record.id.raw[0];
    match watch.record.type_ {
        KEVENT_POOL => lane.arena.hand_in(watch.record.ext[0], dice),
        KEVENT_SOCKET | KEVENT_POLL | KEVENT_RECV | KEVENT_SEND | KEVENT_RECV_POOLED
        | KEVENT_SEND_ALL => {
            file(lane, descriptor(&watch.record), dice);
        }
        KEVENT_INODE if dice.one_in(5) => calls::drain_names(lane, &watch, dice),
        KEVENT_INODE => file(lane, descriptor(&watch.record), dice),
        KEVENT_TIMER => std::thread::sleep(Duration::from_micros(500)),
        KEVENT_SIGNAL => signal(lane, id as i32, dice),
        KEVENT_PROC => lane.note("reap", os::reap(-1, libc::WNOHANG)),
        KEVENT_MESSAGE => calls::send_code(lane, id, dice),
        sample::TYPE => provider(lane, id, dice),
        KEVENT_HANDLE if dice.one_in(5) => lane.world.files.close(files::number(files::HANDLE)),
        _ => post(lane, &watch, dice),
    }
}

fn post(lane: &mut Lane<'_>, watch: &Watch, dice: &mut Dice) {
    let record = ukevent {
        op: KEVENT_CTL_POST as u8,
        event: records::poll_bits(dice),
        req_flags: dice.flags(&[KEVENT_REQ_INHERIT]),
        priority: dice.below(33) as u8,
        group: dice.below(3) as u8,
        ..watch.record
    };
    calls::apply(lane, watch.queue, &[record], dice);
}

fn signal(lane: &Lane<'_>, wanted: i32, dice: &mut Dice) {
    let signal = if SIGNALS.contains(&wanted) {
        wanted
    } else {
        SIGNALS[0]
    };
    let result = match dice.below(3) {
        0 => os::signal_self(signal, dice.byte().into()),
        1 => os::kill(os::pid(), signal),
        _ => os::signal_thread(lane.world.task(dice), signal),
    };
    lane.note("signal", (signal, result));
}

fn provider(lane: &Lane<'_>, channel: u32, dice: &mut Dice) {
    let order = dice.weighted(&[
        (6, Order::Raise),
        (2, Order::SetPriority),
        (2, Order::Withdraw),
        (1, Order::Close),
    ]);
    let request = Request {
        channel,
        bits: dice.byte().into(),
        error: libc::ENODEV as u32,
        priority: dice.below(40) as u8,
        group: dice.below(20) as u8,
        ..Default::default()
    };
    lane.note(
        "provider",
        (order, &request, lane.world.sample.order(order, &request)),
    );
}

pub fn any_file(lane: &mut Lane<'_>, dice: &mut Dice) {
    let fd = lane.world.files.pick(QUEUES.end..ALL.end, dice);
    file(lane, fd, dice);
}

/// Uses, locks, closes, duplicates or replaces one of the fixed descriptors.
fn file(lane: &mut Lane<'_>, fd: RawFd, dice: &mut Dice) {
    let Some(slot) = files::slot_of(fd) else {
        return;
    };
    let (files, kind) = (&lane.world.files, files::kind(slot));
    // A queue's number always names a queue: other files would take its ioctls and mappings.
    let other = QUEUES.end + dice.below(ALL.len() - QUEUES.end);
    let choice = dice.below(24);
    lane.note("stir", (fd, kind, choice, other));
    match (choice, kind) {
        (0 | 1, _) => files.close(fd),
        (2, _) => files.close(fd ^ 1),
        (3, _) => files.fill(slot, kind),
        (4, _) => drop(os::duplicate(fd, files::number(other) + 1)),
        (22 | 23, _) => drop(lock(fd, dice)),
        (_, Kind::Queue) => watched(lane, dice),
        (5, _) => files.fill(slot, files::kind(other)),
        (_, Kind::Directory(path)) => drop(directory(path, dice)),
        (_, Kind::Regular(path)) => drop(entry(path, dice)),
        (_, Kind::Signalfd) => signal(lane, dice.pick(&SIGNALS), dice),
        (_, Kind::Epoll) => epoll(lane, dice),
        (_, Kind::Handle) => {
            if let Some(watch) = lane.world.watch_of_type(KEVENT_HANDLE) {
                post(lane, &watch, dice);
            }
        }
        (6..12, Kind::Listener(_) | Kind::UnixListener) => drop(os::accept(fd)),
        (_, Kind::Listener(_) | Kind::UnixListener) => {
            if let Ok(client) = os::connect_to(fd) {
                files.install(client, fd ^ 1);
            }
        }
        (6..16, Kind::Inotify | Kind::Fanotify) => drop(directory(".", dice)),
        (_, Kind::Inotify | Kind::Fanotify) => drop(os::read(fd, &mut [0; 4096])),
        (6..12, Kind::MountTable) => drop(os::unmount(c"mount")),
        (_, Kind::MountTable) => {
            let _ = fs::create_dir("mount");
            let _ = os::mount_tmpfs(c"mount");
        }
        (6..9, Kind::Perf) => lane.samples = None,
        (_, Kind::Perf) => drop(take_sample(lane, fd)),
        (_, Kind::IoUring) => uring::transfer(lane, dice),
        (_, Kind::Eventfd | Kind::Timerfd) => drop(traffic(fd, fd, other, dice)),
        _ => drop(traffic(fd, fd ^ 1, other, dice)),
    }
}

/// Takes or drops a lock of any sort, without waiting.
fn lock(fd: RawFd, dice: &mut Dice) -> io::Result<usize> {
    if dice.one_in(3) {
        return os::flock(
            fd,
            dice.pick(&[libc::LOCK_SH, libc::LOCK_EX, libc::LOCK_UN]),
        );
    }
    let kind = dice.pick(&[libc::F_RDLCK, libc::F_WRLCK, libc::F_UNLCK]);
    let start = dice.mostly(0, 3, &[1, libc::off_t::MAX]);
    os::lock_range(fd, dice.one_in(2), kind, start)
}

/// Gives a perf event a buffer, and causes a page fault.
fn take_sample(lane: &mut Lane<'_>, event: RawFd) -> io::Result<()> {
    lane.samples = Some(MmapOptions::new().len(2 * 4096).map_raw_read_only(event)?);
    MmapOptions::new().len(1).map_anon()?[0] = 1;
    Ok(())
}

/// `other` is the slot of a descriptor to pass.
fn traffic(near: RawFd, far: RawFd, other: usize, dice: &mut Dice) -> io::Result<usize> {
    // To a queue that was duplicated to here, this is a record of an unknown type.
    static DATA: [u8; 1 << 16] = [b'\n'; 1 << 16];

    let len = dice.pick(&[1, 8, 8, 8, 200, 6000]);
    match dice.below(20) {
        0..4 => os::read(near, &mut vec![0; len]),
        4 | 5 => os::read(far, &mut vec![0; DATA.len()]),
        6 => (0..6).try_fold(0, |_, _| os::write(near, &DATA)),
        7 => os::shutdown(dice.pick(&[near, far]), dice.below(3) as i32),
        8 => os::send_urgent(far),
        9 => os::send_descriptor(far, files::number(dice.pick(&[0, other]))),
        10 => os::write(far, &[]),
        11 => os::stamp_sends(near).and_then(|_| os::write(near, &DATA[..len])),
        _ => os::write(far, &DATA[..len]),
    }
}

pub fn any_path(lane: &mut Lane<'_>, dice: &mut Dice) {
    let path = dice.pick(&[".", "dir", "mount"]);
    lane.note("stir", (path, directory(path, dice)));
}

fn directory(path: &str, dice: &mut Dice) -> io::Result<()> {
    match (dice.below(16), path) {
        (0 | 1, "dir") => fs::remove_dir_all(path),
        (2, "dir") => fs::rename(path, "moved"),
        (0..4, "mount") => os::unmount(c"mount").map(drop),
        // Enough to fill a log.
        (4, _) if dice.one_in(4) => {
            (0..70).try_for_each(|n| File::create(format!("{path}/{n:0255}")).map(drop))
        }
        _ => entry(
            &format!("{path}/{}", dice.pick(&["a", "b", "longer name"])),
            dice,
        ),
    }
}

fn entry(path: &str, dice: &mut Dice) -> io::Result<()> {
    match dice.below(10) {
        0 | 1 => fs::remove_file(path),
        2 | 3 => fs::rename(path, dice.pick(&["a", "b", "dir/a", "dir/b"])),
        4 => fs::set_permissions(path, Permissions::from_mode(0o700)),
        5 => fs::create_dir(path).and_then(|()| fs::remove_dir(path)),
        _ => fs::write(path, "x"),
    }
}

pub fn poll_queue(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let (events, milliseconds) = (records::poll_bits(dice), dice.below(2) as i32);
    lane.call("poll", (queue, events), || {
        os::poll(queue, events, milliseconds)
    });
}

pub fn queue_flags(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let flags = dice.flags(&[libc::O_NONBLOCK as u32, libc::O_ASYNC as u32]) as i32;
    let _ = os::become_owner(queue);
    lane.call("F_SETFL", (queue, flags), || os::set_flags(queue, flags));
}

/// Puts queues and other files into an epoll, which a queue may watch in turn.
pub fn epoll(lane: &mut Lane<'_>, dice: &mut Dice) {
    let epoll = lane.world.files.pick(EPOLLS, dice);
    let fd = if dice.one_in(3) {
        lane.world.files.pick(ALL, dice)
    } else {
        lane.world.busy_queue(dice)
    };
    let op = dice.mostly(
        libc::EPOLL_CTL_ADD,
        3,
        &[libc::EPOLL_CTL_MOD, libc::EPOLL_CTL_DEL],
    );
    let events = libc::EPOLLIN | dice.pick(&[0, libc::EPOLLET, libc::EPOLLEXCLUSIVE]);
    lane.call("epoll_ctl", (epoll, op, fd, events), || {
        os::epoll_ctl(epoll, op, fd, events as u32)
    });
    if dice.one_in(2) {
        lane.call("epoll_wait", epoll, || os::epoll_drain(epoll));
    }
}

pub fn close_queue(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    lane.note("close", queue);
    lane.rings.clear();
    lane.world.files.close(queue);
}

/// Starts a short-lived child to watch, or rarely dies in mid-program.
pub fn tasks(lane: &mut Lane<'_>, dice: &mut Dice) {
    if dice.one_in(24) {
        lane.note("die", ());
        let _ = os::kill(os::pid(), libc::SIGKILL);
    } else if let Ok(child) = os::sleeper(Duration::from_millis(dice.below(40) as u64)) {
        lane.world.meet(child);
        let record = ukevent {
            type_: KEVENT_PROC,
            id: kevent_id::new(child as u32),
            req_flags: dice.flags(&[KEVENT_REQ_ONESHOT]),
            ..Default::default()
        };
        calls::apply(lane, lane.world.files.queue(dice), &[record], dice);
    }
}
