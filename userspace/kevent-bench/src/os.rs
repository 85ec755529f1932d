// SPDX-License-Identifier: MIT OR Apache-2.0
//! The system calls that the standard library lacks.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::{io, mem};

use anyhow::{Context, Result, ensure};

/// The result of a call that returns -1 and sets errno.
#[inline]
pub fn check(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

/// Makes a call again if the arrival of a tracer interrupted it.
#[inline]
pub fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Takes the result of a call that makes a descriptor.
///
/// # Safety
///
/// `result` is -1 or a descriptor that nothing else owns.
pub unsafe fn owned(result: libc::c_int) -> io::Result<OwnedFd> {
    check(result)?;
    // SAFETY: it is not -1, so the caller vouches for it.
    Ok(unsafe { OwnedFd::from_raw_fd(result) })
}

pub fn eventfd() -> io::Result<File> {
    // SAFETY: the call takes no pointer and returns a new descriptor.
    unsafe { owned(libc::eventfd(0, libc::EFD_CLOEXEC)) }.map(File::from)
}

/// The end to read and the end to write. Neither blocks.
pub fn pipe() -> io::Result<(OwnedFd, OwnedFd)> {
    let mut ends = [-1; 2];
    // SAFETY: `ends` is writable, and on success holds two new descriptors.
    unsafe {
        check(libc::pipe2(
            ends.as_mut_ptr(),
            libc::O_CLOEXEC | libc::O_NONBLOCK,
        ))?;
        Ok((owned(ends[0])?, owned(ends[1])?))
    }
}

#[inline]
pub fn write_byte(fd: RawFd, byte: u8) -> Result<()> {
    // SAFETY: `byte` is readable for one byte.
    check(unsafe { libc::write(fd, (&raw const byte).cast(), 1) })?;
    Ok(())
}

/// Fails unless exactly `byte` is waiting in a non-blocking socket or pipe.
#[inline]
pub fn expect_byte(fd: RawFd, byte: u8) -> Result<()> {
    let mut got = [0; 2];
    // SAFETY: `got` is writable for its length.
    let len = check(unsafe { libc::read(fd, got.as_mut_ptr().cast(), got.len()) })
        .context("an event for a descriptor with nothing to read")?;
    ensure!(len == 1 && got[0] == byte, "an event came late");
    Ok(())
}

/// Sockets that never become readable. They are slow to make, so all
/// measurements share them and they stay open.
pub fn idle_sockets(count: usize) -> Result<Vec<RawFd>> {
    static SOCKETS: Mutex<Vec<UnixDatagram>> = Mutex::new(Vec::new());

    let mut sockets = SOCKETS.lock().unwrap_or_else(PoisonError::into_inner);
    let before = sockets.len();
    while sockets.len() < count {
        match UnixDatagram::unbound() {
            Ok(socket) => sockets.push(socket),
            Err(error) => {
                sockets.truncate(before);
                return Err(error).with_context(|| format!("cannot open {count} sockets"));
            }
        }
    }
    Ok(sockets.iter().take(count).map(AsRawFd::as_raw_fd).collect())
}

pub fn raise_descriptor_limit() -> io::Result<()> {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: `limit` is writable.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: `limit` is readable.
    check(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }).map(drop)
}

/// Keeps a thread that wakes from preempting its waker, here and in children.
/// On one CPU, batches then stay whole and every wait really sleeps.
pub fn schedule_as_batch() -> io::Result<()> {
    let priority = libc::sched_param { sched_priority: 0 };
    // SAFETY: `priority` is readable.
    check(unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &priority) }).map(drop)
}

/// The CPUs that the program was started on.
static CPUS: LazyLock<Vec<usize>> = LazyLock::new(|| {
    // SAFETY: a set is plain bits, it is writable, and no index is beyond it.
    unsafe {
        let mut set = mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        let all = 0..libc::CPU_SETSIZE as usize;
        all.filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
});

/// Keeps this thread on the `nth` of those CPUs, or with `None` on all of them.
pub fn pin(nth: Option<usize>) -> io::Result<()> {
    let cpus = CPUS.iter().cycle().skip(nth.unwrap_or(0));
    // SAFETY: a set is plain bits, it is readable, and the indices came from one.
    check(unsafe {
        let mut set = mem::zeroed();
        cpus.take(nth.map_or(CPUS.len(), |_| 1))
            .for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    })
    .map(drop)
}

pub fn load_module(path: &Path) -> Result<()> {
    let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
    // SAFETY: the parameters are a C string.
    check(unsafe { libc::syscall(libc::SYS_finit_module, file.as_raw_fd(), c"".as_ptr(), 0) })
        .with_context(|| format!("cannot load {path:?}"))?;
    Ok(())
}

pub fn kernel_release() -> io::Result<String> {
    let version = fs::read_to_string("/proc/version")?;
    Ok(version.split(' ').nth(2).unwrap_or_default().to_owned())
}
