// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the tests have in common.

use std::fmt::Debug;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use kevent::{Event, Queue, RingMode, Timer, Waiter, Watch};

pub type Result = io::Result<()>;

/// Longer than anything takes unless it is broken.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const MOMENT: Duration = Duration::from_millis(2);

pub fn with_ring(mode: RingMode, slots: u32) -> Queue {
    Queue::builder().ring(mode, slots).open().unwrap()
}

/// Runs a test without a ring and with a small one of each mode.
pub fn on_each_queue(test: impl Fn(&Queue, &mut Waiter) -> Result) -> Result {
    for mode in [None, Some(RingMode::Ordered), Some(RingMode::Eager)] {
        println!("with ring {mode:?}");
        let queue = mode.map_or_else(Queue::new, |mode| Ok(with_ring(mode, 8)))?;
        test(&queue, &mut queue.waiter())?;
    }
    Ok(())
}

/// A count, cut down for the debug kernel.
pub fn scaled(count: u64) -> u64 {
    if env::var("KEVENT_KERNEL").is_ok_and(|kernel| kernel == "debug") {
        count / 10
    } else {
        count
    }
}

#[track_caller]
pub fn next(waiter: &mut Waiter) -> Event {
    waiter
        .wait_timeout(PATIENCE)
        .unwrap()
        .expect("no event came")
}

#[track_caller]
pub fn assert_quiet(waiter: &mut Waiter) {
    let event = waiter.wait_timeout(Duration::ZERO).unwrap();
    assert!(event.is_none(), "unexpected {event:?}");
}

#[track_caller]
pub fn assert_fails<T: Debug>(result: io::Result<T>, kind: io::ErrorKind) {
    assert_eq!(result.unwrap_err().kind(), kind);
}

/// Binds the parts of a value that must match a pattern.
macro_rules! unpack {
    ($pattern:pat = $value:expr) => {
        let value = $value;
        let $pattern = value else {
            panic!("expected {}, found {value:?}", stringify!($pattern));
        };
    };
}
pub(crate) use unpack;

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never came true");
        thread::sleep(MOMENT);
    }
}

/// The number on a `kevent-NAME` line of the queue's fdinfo.
pub fn counter(queue: &Queue, name: &str) -> u64 {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", queue.as_raw_fd())).unwrap();
    let prefix = format!("kevent-{name}:");
    info.lines()
        .find_map(|line| line.strip_prefix(&prefix))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

pub fn timer(delay: Duration) -> Watch<'static> {
    Watch::timer(Timer::after(delay))
}

/// A socket with a byte to read, and its peer.
pub fn readable_pair() -> (UnixStream, UnixStream) {
    let (socket, mut peer) = UnixStream::pair().unwrap();
    peer.write_all(b"x").unwrap();
    (socket, peer)
}

pub fn scratch_directory(name: &str) -> PathBuf {
    let path = env::temp_dir().join(format!("kevent-{}-{name}", process::id()));
    let _ = fs::remove_dir_all(&path);
    fs::create_dir(&path).unwrap();
    path
}

#[must_use]
pub struct Child(pub u32);

/// Runs `body` in a forked process.
pub fn fork(body: impl FnOnce() -> Result) -> Child {
    // SAFETY: tests run one at a time, so no other thread holds a lock.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0);
    if pid == 0 {
        // The harness's captured output stays in this process, so go round it.
        panic::set_hook(Box::new(|panic| {
            drop(writeln!(io::stderr(), "\nchild: {panic}"))
        }));
        let passed = panic::catch_unwind(AssertUnwindSafe(|| body().unwrap())).is_ok();
        // SAFETY: leaving at once is always safe.
        unsafe { libc::_exit(i32::from(!passed)) };
    }
    Child(pid as u32)
}

impl Child {
    #[track_caller]
    pub fn join(self) {
        let mut status = -1;
        // SAFETY: `status` is writable.
        unsafe { libc::waitpid(self.0 as i32, &mut status, 0) };
        assert_eq!(status, 0, "the child failed");
    }
}

pub fn kill(pid: u32, signal: i32) {
    // SAFETY: the call takes only numbers.
    assert_eq!(unsafe { libc::kill(pid as i32, signal) }, 0);
}

/// Installs a handler for a signal.
pub fn handle(signal: i32, handler: extern "C" fn(i32)) {
    // SAFETY: the tests' handlers touch only atomics.
    let old = unsafe { libc::signal(signal, handler as usize) };
    assert_ne!(old, libc::SIG_ERR);
}

pub fn become_nobody() {
    // SAFETY: the calls take only numbers, and an empty list.
    unsafe {
        assert_eq!(libc::setgroups(0, std::ptr::null()), 0);
        assert_eq!((libc::setgid(65534), libc::setuid(65534)), (0, 0));
    }
}
