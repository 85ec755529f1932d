// SPDX-License-Identifier: MIT OR Apache-2.0
//! Steps that call a queue.

use std::fmt::Debug;
use std::fs::File;
use std::io::Read;
use std::mem::offset_of;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use kevent::sys::*;

use super::dice::Dice;
use super::files::{self, QUEUES};
use super::lane::{Lane, SIGNALS, Watch};
use super::records::{self, CODES};
use crate::os;

const RECORD: usize = size_of::<ukevent>();
const TOO_MANY: [u32; 2] = [65_537, u32::MAX];

/// Makes an ioctl. Every address in `args` must come from the lane's arena.
pub fn ioctl<T: Copy + Debug>(
    lane: &mut Lane<'_>,
    queue: RawFd,
    request: libc::Ioctl,
    args: T,
    dice: &mut Dice,
) -> Option<usize> {
    let address = lane.arena.put(&[args], dice);
    lane.call("ioctl", (queue, args), || {
        // SAFETY: the kernel is given only addresses from the arena.
        os::check(unsafe { libc::ioctl(queue, request, address) })
    })
}

/// Makes an ioctl that returns a descriptor, and moves that to `fd`.
fn ioctl_into<T: Copy + Debug>(
    lane: &mut Lane<'_>,
    (queue, fd): (RawFd, RawFd),
    request: libc::Ioctl,
    args: T,
    dice: &mut Dice,
) -> bool {
    let new = ioctl(lane, queue, request, args, dice);
    // SAFETY: the descriptor is new, so nothing else owns it.
    let new = new.map(|new| unsafe { OwnedFd::from_raw_fd(new as RawFd) });
    new.map(|new| lane.world.files.install(new, fd)).is_some()
}

/// The true number of items, or now and then none or too many.
fn count<T>(items: &[T], dice: &mut Dice) -> u32 {
    dice.mostly(items.len() as u32, 64, &[0, TOO_MANY[0], TOO_MANY[1]])
}

/// Places records in the arena, and remembers the ADDs among them that `call` got through.
pub fn with_records(
    lane: &mut Lane<'_>,
    queue: RawFd,
    records: &[ukevent],
    dice: &mut Dice,
    call: impl FnOnce(&mut Lane<'_>, u64, &mut Dice) -> Option<usize>,
) {
    let few = &records[..records.len().min(4)];
    lane.note("records", few);
    let address = lane.arena.put(records, dice);
    if call(lane, address, dice).is_none() {
        return;
    }
    for (index, &record) in few.iter().enumerate() {
        let offset = index * RECORD + offset_of!(ukevent, ret_flags);
        let flags = lane.arena.word(address.wrapping_add(offset as u64));
        let applied = flags.is_some_and(|flags| flags & KEVENT_RET_BROKEN == 0);
        if applied && u32::from(record.op) == KEVENT_CTL_ADD {
            lane.world.remember(Watch { queue, record });
        }
    }
}

/// `KEVENT_IOC_CTL`, with the first record's operation.
pub fn apply(lane: &mut Lane<'_>, queue: RawFd, records: &[ukevent], dice: &mut Dice) {
    with_records(lane, queue, records, dice, |lane, events, dice| {
        let args = kevent_ctl_args {
            cmd: records[0].op.into(),
            num: count(records, dice),
            events,
            reserved: [0, dice.reserved()],
        };
        ioctl(lane, queue, KEVENT_IOC_CTL, args, dice)
    });
}

pub fn add(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.files.queue(dice);
    // The same watch in a second queue shares its source.
    let record = match lane.world.watch(dice) {
        Some(watch) if dice.one_in(5) => watch.record,
        _ => records::new(lane, dice),
    };
    apply(lane, queue, &[record], dice);
}

pub fn ctl(lane: &mut Lane<'_>, dice: &mut Dice) {
    if let Some(watch) = lane.world.watch(dice) {
        let mut changes = vec![records::change(lane, &watch, dice)];
        if dice.one_in(6) {
            changes.extend(records::list(lane, 3, dice));
        }
        apply(lane, watch.queue, &changes, dice);
    }
}

/// One change to many watches of one source, which grows tables and meets limits.
pub fn ctl_many(lane: &mut Lane<'_>, dice: &mut Dice) {
    if let Some(watch) = lane.world.watch(dice) {
        let many = dice.weighted(&[(30, 12), (8, 70), (2, 520), (1, 1030)]);
        let change = records::change(lane, &watch, dice);
        let model = dice.pick(&[watch.record, change]);
        let changes: Vec<_> = (0..many).map(|user| ukevent { user, ..model }).collect();
        apply(lane, watch.queue, &changes, dice);
    }
}

/// Has each of several queues watch the next, from either end of the chain.
pub fn chain(lane: &mut Lane<'_>, dice: &mut Dice) {
    let mut links: Vec<_> = (0..=dice.below(QUEUES.len())).collect();
    if dice.one_in(2) {
        links.reverse();
    }
    let width = dice.mostly(1, 4, &[2, 4, 8]);
    for outer in links {
        let inner = lane.world.files.get((outer + 1) % QUEUES.len());
        let link = |user| ukevent {
            type_: KEVENT_POLL,
            id: kevent_id::new(inner as u32),
            event: libc::EPOLLIN as u32,
            req_flags: dice.flags(&[KEVENT_REQ_ET, KEVENT_REQ_INHERIT]),
            user,
            ..Default::default()
        };
        let watches: Vec<_> = (0..width).map(link).collect();
        apply(lane, lane.world.files.get(outer), &watches, dice);
    }
}

/// `read` or `write` on arena memory, in one piece or as a vector of two.
fn transfer(
    lane: &mut Lane<'_>,
    writing: bool,
    (queue, address, len): (RawFd, u64, usize),
    dice: &mut Dice,
) -> Option<usize> {
    let len = dice.mostly(
        len,
        24,
        &[0, RECORD - 1, len + 1, (1 << 16) * RECORD + RECORD],
    );
    let cut = dice.mostly(len, 5, &[RECORD, 24]).min(len);
    let pieces = [(0, cut), (cut, len - cut)].map(|(offset, iov_len)| libc::iovec {
        iov_base: address.wrapping_add(offset as u64) as *mut _,
        iov_len,
    });
    let name = if writing { "write" } else { "read" };
    lane.call(name, (queue, address, len, cut), || {
        // SAFETY: the kernel is given only addresses from the arena.
        os::check(unsafe {
            match (writing, cut == len) {
                (true, true) => libc::write(queue, pieces[0].iov_base, len),
                (true, false) => libc::writev(queue, pieces.as_ptr(), 2),
                (false, true) => libc::read(queue, pieces[0].iov_base, len),
                (false, false) => libc::readv(queue, pieces.as_ptr(), 2),
            }
        })
    })
}

pub fn write(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let changes = records::list(lane, 3, dice);
    with_records(lane, queue, &changes, dice, |lane, address, dice| {
        transfer(lane, true, (queue, address, changes.len() * RECORD), dice)
    });
}

pub fn read(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let len = RECORD * dice.pick(&[1, 2, 8, 100]);
    let address = lane.arena.room(len, dice);
    if lane.fault_is_due() {
        let _ = os::set_flags(queue, libc::O_NONBLOCK);
    }
    transfer(lane, false, (queue, address, len), dice);
}

/// Chooses what GET_EVENTS and WAIT have in common, and lets `call` do the rest.
fn waiting(
    lane: &mut Lane<'_>,
    dice: &mut Dice,
    call: impl FnOnce(&mut Lane<'_>, RawFd, kevent_wait_args, &mut Dice) -> Option<usize>,
) {
    let queue = lane.world.busy_queue(dice);
    let num = dice.pick(&[1, 1, 2, 4, 16, 16, 200, 2000]);
    let flags = dice.mostly(0, 3, &[KEVENT_WAIT_ABSTIME, KEVENT_WAIT_BLOCK]) | dice.stray_flag();
    let mut timeout = dice.weighted(&[(6, 0), (2, 1), (6, 1_000_000), (1, 1 << 63), (2, u64::MAX)]);
    if lane.fault_is_due() {
        timeout = timeout.min(1_000_000);
    }
    if flags & KEVENT_WAIT_ABSTIME != 0 && !dice.one_in(4) {
        timeout = timeout.saturating_add(os::clock_ns(libc::CLOCK_MONOTONIC));
    }
    let mut sigmask = 0;
    if dice.one_in(5) && !lane.fault_is_due() {
        let watched = SIGNALS
            .iter()
            .fold(0u64, |set, signal| set | (1 << (signal - 1)));
        // With SIGALRM shut out, only a timeout or the end of the program ends the wait.
        let all = if timeout < 1 << 63 || dice.one_in(64) {
            u64::MAX
        } else {
            0
        };
        sigmask = lane.arena.put(&[dice.pick(&[0, watched, all])], dice);
    }
    let changes = if dice.one_in(4) {
        records::list(lane, 3, dice)
    } else {
        Vec::new()
    };
    with_records(lane, queue, &changes, dice, |lane, address, dice| {
        let common = kevent_wait_args {
            num: dice.mostly(num, 32, &[0, TOO_MANY[0], TOO_MANY[1]]),
            flags,
            timeout,
            nr_changes: count(&changes, dice),
            changes: address,
            sigmask,
            reserved: [dice.reserved(), 0, 0],
            ..Default::default()
        };
        call(lane, queue, common, dice)
    });
}

pub fn get_events(lane: &mut Lane<'_>, dice: &mut Dice) {
    waiting(lane, dice, |lane, queue, common, dice| {
        let max_nr = common.num;
        let args = kevent_get_args {
            min_nr: dice.pick(&[0, 1, 1, 1, 1, 2.min(max_nr), 3, max_nr]),
            max_nr,
            timeout: common.timeout,
            events: lane.arena.room(max_nr.min(2000) as usize * RECORD, dice),
            flags: common.flags,
            nr_changes: common.nr_changes,
            changes: common.changes,
            sigmask: common.sigmask,
            reserved: [common.reserved[0], 0],
            ..Default::default()
        };
        let events = ioctl(lane, queue, KEVENT_IOC_GET_EVENTS, args, dice)?;
        assert!(events <= max_nr as usize, "{events} events from {args:?}");
        Some(events)
    });
}

pub fn wait(lane: &mut Lane<'_>, dice: &mut Dice) {
    waiting(lane, dice, |lane, queue, args, dice| {
        ioctl(lane, queue, KEVENT_IOC_WAIT, args, dice)
    });
}

fn descriptor_flags(dice: &mut Dice) -> u32 {
    dice.flags(&[KEVENT_FD_CLOEXEC, KEVENT_FD_NONBLOCK]) | dice.stray_flag()
}

/// The copy may take the place of its original.
pub fn clone(lane: &mut Lane<'_>, dice: &mut Dice) {
    let from = lane.world.busy_queue(dice);
    let to = files::number(dice.below(QUEUES.len()));
    let args = kevent_clone_args {
        flags: descriptor_flags(dice),
        reserved: [0, 0, dice.reserved()],
    };
    ioctl_into(lane, (from, to), KEVENT_IOC_CLONE, args, dice);
}

pub fn handle(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.files.queue(dice);
    let record = ukevent {
        type_: KEVENT_HANDLE,
        id: kevent_id::new(dice.below(3) as u32),
        user: dice.below(3) as u64,
        ..Default::default()
    };
    let args = kevent_handle_args {
        id: record.id,
        user: record.user,
        flags: descriptor_flags(dice),
        reserved: [dice.reserved(), 0, 0],
    };
    let client = files::number(files::HANDLE);
    if ioctl_into(lane, (queue, client), KEVENT_IOC_HANDLE, args, dice) {
        lane.world.remember(Watch { queue, record });
    }
}

pub fn names(lane: &mut Lane<'_>, dice: &mut Dice) {
    let any = lane.world.watch(dice);
    if let Some(watch) = dice.mostly(lane.world.watch_of_type(KEVENT_INODE), 6, &[any]) {
        drain_names(lane, &watch, dice);
    }
}

/// Adds by path, from one of the program's own files.
pub fn add_paths(lane: &mut Lane<'_>, dice: &mut Dice) {
    let Some(watch) = lane.world.watch_of_type(KEVENT_INODE) else {
        return;
    };
    let users = (0..=dice.below(4)).map(|user| user as u64);
    let records = Vec::from_iter(users.map(|user| ukevent {
        user,
        ..watch.record
    }));
    let mut paths = Vec::new();
    for _ in &records {
        let path = dice.pick(&[c".", c"./", c"", c"missing"]);
        paths.push(lane.arena.put(path.to_bytes_with_nul(), dice));
    }
    let args = kevent_paths_args {
        num: count(&records, dice),
        flags: dice.flags(&[KEVENT_PATH_NOFOLLOW, KEVENT_PATH_DIRECTORY]),
        events: lane.arena.put(&records, dice),
        paths: lane.arena.put(&paths, dice),
        dirfd: lane.world.files.pick(files::INODES, dice),
        reserved: [dice.reserved(), 0, 0, 0, 0],
    };
    ioctl(lane, watch.queue, KEVENT_IOC_ADD_PATHS, args, dice);
}

pub fn drain_names(lane: &mut Lane<'_>, watch: &Watch, dice: &mut Dice) {
    let size = dice.pick(&[0, 12, 16, 40, 268, 4096, 20_000, u32::MAX]);
    if watch.record.req_flags & KEVENT_REQ_INODE_JOURNAL != 0 && !dice.one_in(8) {
        let args = kevent_journal_args {
            buf: lane.arena.room(size.min(20_000) as usize, dice),
            size,
            flags: dice.reserved(),
            ..Default::default()
        };
        ioctl(lane, watch.queue, KEVENT_IOC_JOURNAL, args, dice);
        return;
    }
    let args = kevent_names_args {
        id: watch.record.id,
        user: watch.record.user,
        buf: lane.arena.room(size.min(20_000) as usize, dice),
        size,
        ret_flags: 0,
        reserved: [dice.reserved(), 0],
    };
    ioctl(lane, watch.queue, KEVENT_IOC_NAMES, args, dice);
}

pub fn send(lane: &mut Lane<'_>, dice: &mut Dice) {
    let code = dice.pick(&CODES);
    send_code(lane, code, dice);
}

pub fn send_code(lane: &mut Lane<'_>, code: u32, dice: &mut Dice) {
    let queue = lane.world.files.queue(dice);
    let many = dice.weighted(&[(10, 1), (8, 4), (1, 270)]);
    let any = lane.world.task(dice);
    let message = kevent_message {
        pid: dice.pick(&[os::pid(), os::tid(), any]),
        code: dice.mostly(code, 4, &[code + 1]),
        reserved: dice.reserved(),
        ..Default::default()
    };
    lane.note("messages", (many, message));
    let messages = vec![message; many];
    let args = kevent_send_args {
        num: count(&messages, dice),
        flags: dice.stray_flag(),
        messages: lane.arena.put(&messages, dice),
        reserved: [dice.reserved(), 0],
    };
    ioctl(lane, queue, KEVENT_IOC_SEND, args, dice);
}

/// INFO, or a request of ours with the wrong number or size, also on a handle.
pub fn info(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.files.queue(dice);
    let fd = dice.mostly(queue, 4, &[files::number(files::HANDLE)]);
    let unknown = [KEVENT_IOC_INFO + 64, KEVENT_IOC_CTL + (8 << 16)];
    let request = dice.mostly(KEVENT_IOC_INFO, 2, &unknown);
    ioctl(lane, fd, request, kevent_info::default(), dice);
}

pub fn fdinfo(lane: &mut Lane<'_>, dice: &mut Dice) {
    let queue = lane.world.busy_queue(dice);
    let fd = dice.mostly(queue, 8, &[files::number(files::HANDLE)]);
    let path = format!("/proc/self/fdinfo/{fd}");
    // Allocated here, where no fault can strike.
    let mut text = vec![0; dice.pick(&[100, 20_000])];
    lane.call("fdinfo", fd, || File::open(&path)?.read(&mut text));
}
