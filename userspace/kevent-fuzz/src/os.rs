// SPDX-License-Identifier: MIT OR Apache-2.0
//! The system calls that `std` lacks, with safe signatures.
//!
//! Descriptors are plain numbers, because the fuzzer closes and reuses them
//! under its other threads on purpose.

use std::ffi::CStr;
use std::io::{Error, Result};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use std::{fs, mem, ptr};

use libc::{c_int, c_long, pid_t, uid_t};

pub const NOBODY: uid_t = 65534;
/// A second unprivileged user, whom [`NOBODY`] has no right to signal.
pub const STRANGER: uid_t = 65533;

/// The result of a call that sets `errno`.
pub fn check(result: impl TryInto<usize>) -> Result<usize> {
    result.try_into().map_err(|_| Error::last_os_error())
}

/// # Safety
///
/// `result` must come from a call that returns a new descriptor or -1.
unsafe fn own(result: impl Into<c_long>) -> Result<OwnedFd> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    check(result.into()).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}

fn timespec(time: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: time.as_secs() as _,
        tv_nsec: time.subsec_nanos() as _,
    }
}

fn every(period: Duration) -> libc::itimerspec {
    libc::itimerspec {
        it_interval: timespec(period),
        it_value: timespec(period),
    }
}

pub fn clock_ns(clock: libc::clockid_t) -> u64 {
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is writable.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32).as_nanos() as u64
}

/// Sets the time of day a second forward or back. Needs root.
pub fn step_clock(forward: bool) -> Result<usize> {
    // SAFETY: zero is valid for the structure, which outlives the call.
    unsafe {
        let mut change: libc::timex = mem::zeroed();
        change.modes = libc::ADJ_SETOFFSET;
        change.time.tv_sec = if forward { 1 } else { -1 };
        check(libc::adjtimex(&mut change))
    }
}

pub fn load_module(file: &fs::File) -> Result<usize> {
    // SAFETY: the parameters are a C string.
    check(unsafe { libc::syscall(libc::SYS_finit_module, file.as_raw_fd(), c"".as_ptr(), 0) })
}

// Descriptors

pub fn pipe() -> Result<(OwnedFd, OwnedFd)> {
    let mut fds = [0; 2];
    // SAFETY: `fds` has room for the two descriptors, which are new.
    unsafe {
        check(libc::pipe2(fds.as_mut_ptr(), libc::O_NONBLOCK))?;
        Ok((own(fds[0])?, own(fds[1])?))
    }
}

pub fn eventfd() -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer and returns a new descriptor.
    unsafe { own(libc::eventfd(0, libc::EFD_NONBLOCK)) }
}

pub fn epoll() -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer and returns a new descriptor.
    unsafe { own(libc::epoll_create1(0)) }
}

pub fn pidfd(pid: pid_t) -> Result<OwnedFd> {
    // SAFETY: the call takes no pointer and returns a new descriptor.
    unsafe { own(libc::syscall(libc::SYS_pidfd_open, pid, 0)) }
}

pub fn timerfd(period: Duration) -> Result<OwnedFd> {
    // SAFETY: the first call returns a new descriptor; the second reads a live value.
    unsafe {
        let fd = libc::timerfd_create(libc::CLOCK_MONOTONIC, libc::TFD_NONBLOCK);
        let timer = own(fd)?;
        check(libc::timerfd_settime(
            fd,
            0,
            &every(period),
            ptr::null_mut(),
        ))?;
        Ok(timer)
    }
}

pub fn signalfd(signals: &[c_int]) -> Result<OwnedFd> {
    // SAFETY: the set outlives the call, which returns a new descriptor.
    unsafe { own(libc::signalfd(-1, &signal_set(signals), libc::SFD_NONBLOCK)) }
}

/// A ring for one request, and its `struct io_uring_params` as words.
pub fn io_uring() -> Result<(OwnedFd, [u32; 30])> {
    let mut params = [0; 30];
    // SAFETY: `params` is as large as the structure; the descriptor is new.
    let ring = unsafe { own(libc::syscall(libc::SYS_io_uring_setup, 1, &raw mut params)) }?;
    Ok((ring, params))
}

/// An inotify instance that hears of all that happens in `path`.
pub fn inotify(path: &CStr) -> Result<OwnedFd> {
    // SAFETY: the first call returns a new descriptor; the path is a C string.
    unsafe {
        let fd = libc::inotify_init1(0);
        let instance = own(fd)?;
        check(libc::inotify_add_watch(
            fd,
            path.as_ptr(),
            libc::IN_ALL_EVENTS,
        ))?;
        Ok(instance)
    }
}

/// A fanotify group of the sort that needs no privilege, for the entries of `path`.
pub fn fanotify(path: &CStr) -> Result<OwnedFd> {
    let mask = libc::FAN_CREATE | libc::FAN_DELETE | libc::FAN_MODIFY | libc::FAN_EVENT_ON_CHILD;
    // SAFETY: the first call returns a new descriptor; the path is a C string.
    unsafe {
        let fd = libc::fanotify_init(libc::FAN_REPORT_FID, 0);
        let group = own(fd)?;
        check(libc::fanotify_mark(
            fd,
            libc::FAN_MARK_ADD,
            mask,
            libc::AT_FDCWD,
            path.as_ptr(),
        ))?;
        Ok(group)
    }
}

/// Without its handshake it polls as an error.
pub fn userfaultfd() -> Result<OwnedFd> {
    const USER_MODE_ONLY: c_int = 1;
    // SAFETY: the call takes no pointer and returns a new descriptor.
    unsafe { own(libc::syscall(libc::SYS_userfaultfd, USER_MODE_ONLY)) }
}

/// A perf event that samples each page fault of this thread.
pub fn page_fault_sampler() -> Result<OwnedFd> {
    const SOFTWARE: u64 = 1;
    const PAGE_FAULTS: u64 = 2;
    const EXCLUDE_KERNEL: u64 = 1 << 5;
    // The first `struct perf_event_attr`, with a period of 1 and a wake-up for each sample.
    let attributes = [SOFTWARE, PAGE_FAULTS, 1, 0, 0, EXCLUDE_KERNEL, 1, 0];
    // SAFETY: a size of 0 stands for these 64 bytes, and the descriptor is new.
    unsafe {
        own(libc::syscall(
            libc::SYS_perf_event_open,
            &raw const attributes,
            0,
            -1,
            -1,
            0,
        ))
    }
}

pub fn make_fifo(path: &CStr) -> Result<usize> {
    // SAFETY: the path is a C string.
    check(unsafe { libc::mkfifo(path.as_ptr(), 0o600) })
}

/// A pty's master and slave.
pub fn pty() -> Result<(OwnedFd, OwnedFd)> {
    let flags = libc::O_RDWR | libc::O_NOCTTY;
    // SAFETY: no call takes a pointer, and the two descriptors are new.
    unsafe {
        let fd = libc::posix_openpt(flags);
        let master = own(fd)?;
        check(libc::unlockpt(fd))?;
        Ok((master, own(libc::ioctl(fd, libc::TIOCGPTPEER, flags))?))
    }
}

/// A socket that listens on a free port of the loopback address.
pub fn listener(kind: c_int, protocol: c_int) -> Result<OwnedFd> {
    let name = libc::sockaddr_in {
        sin_family: libc::AF_INET as _,
        sin_port: 0,
        sin_addr: libc::in_addr {
            s_addr: libc::INADDR_LOOPBACK.to_be(),
        },
        sin_zero: [0; 8],
    };
    // SAFETY: the socket is new, and the address is as long as is said.
    unsafe {
        let fd = libc::socket(libc::AF_INET, kind, protocol);
        let socket = own(fd)?;
        check(libc::bind(
            fd,
            (&raw const name).cast(),
            size_of_val(&name) as _,
        ))?;
        check(libc::listen(fd, 128))?;
        Ok(socket)
    }
}

fn set_option(fd: RawFd, level: c_int, option: c_int, value: &[u8]) -> Result<usize> {
    // SAFETY: the value is readable for its length, and no caller's option has an address in it.
    check(unsafe { libc::setsockopt(fd, level, option, value.as_ptr().cast(), value.len() as _) })
}

/// Has the kernel encrypt a TCP connection in both directions, with a key of zeros.
pub fn start_tls(fd: RawFd) -> Result<usize> {
    let mut secrets = [0; size_of::<libc::tls12_crypto_info_aes_gcm_128>()];
    secrets[..2].copy_from_slice(&libc::TLS_1_2_VERSION.to_ne_bytes());
    secrets[2..4].copy_from_slice(&libc::TLS_CIPHER_AES_GCM_128.to_ne_bytes());
    set_option(fd, libc::SOL_TCP, libc::TCP_ULP, b"tls")?;
    set_option(fd, libc::SOL_TLS, libc::TLS_TX, &secrets)?;
    set_option(fd, libc::SOL_TLS, libc::TLS_RX, &secrets)
}

/// Has each later send leave a timestamp in the socket's error queue.
pub fn stamp_sends(fd: RawFd) -> Result<usize> {
    let flags = libc::SOF_TIMESTAMPING_TX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE;
    set_option(
        fd,
        libc::SOL_SOCKET,
        libc::SO_TIMESTAMPING,
        &flags.to_ne_bytes(),
    )
}

pub fn accept(listener: RawFd) -> Result<OwnedFd> {
    // SAFETY: no address is asked for, and the descriptor is new.
    unsafe { own(libc::accept(listener, ptr::null_mut(), ptr::null_mut())) }
}

/// Starts a connection to one of our own listeners, without waiting for it.
pub fn connect_to(listener: RawFd) -> Result<OwnedFd> {
    // SAFETY: the address and the protocol are plain integers, each with its
    // true size in every call, and the socket is new.
    unsafe {
        let mut protocol: c_int = 0;
        check(libc::getsockopt(
            listener,
            libc::SOL_SOCKET,
            libc::SO_PROTOCOL,
            (&raw mut protocol).cast(),
            &mut (size_of::<c_int>() as libc::socklen_t),
        ))?;
        let mut name: libc::sockaddr_storage = mem::zeroed();
        let mut size = size_of_val(&name) as libc::socklen_t;
        check(libc::getsockname(
            listener,
            (&raw mut name).cast(),
            &mut size,
        ))?;
        let kind = libc::SOCK_STREAM | libc::SOCK_NONBLOCK;
        let fd = libc::socket(name.ss_family.into(), kind, protocol);
        let socket = own(fd)?;
        libc::connect(fd, (&raw const name).cast(), size);
        Ok(socket)
    }
}

/// Closes a number that no `OwnedFd` has.
pub fn close(fd: RawFd) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::close(fd) };
}

/// Makes `to`, a number that no `OwnedFd` has, name the file of `from`.
pub fn duplicate(from: RawFd, to: RawFd) -> Result<usize> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::dup2(from, to) })
}

pub fn set_flags(fd: RawFd, flags: c_int) -> Result<usize> {
    // SAFETY: this command takes no pointer.
    check(unsafe { libc::fcntl(fd, libc::F_SETFL, flags) })
}

pub fn flock(fd: RawFd, operation: c_int) -> Result<usize> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::flock(fd, operation | libc::LOCK_NB) })
}

/// Sets or drops a POSIX or OFD lock from byte `start` on.
pub fn lock_range(fd: RawFd, ofd: bool, kind: c_int, start: libc::off_t) -> Result<usize> {
    let command = if ofd {
        libc::F_OFD_SETLK
    } else {
        libc::F_SETLK
    };
    let lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start,
        l_len: 0,
        l_pid: 0,
    };
    // SAFETY: the lock outlives the call.
    check(unsafe { libc::fcntl(fd, command, &lock) })
}

/// Directs the file's `SIGIO` to this process.
pub fn become_owner(fd: RawFd) -> Result<usize> {
    // SAFETY: this command takes no pointer.
    check(unsafe { libc::fcntl(fd, libc::F_SETOWN, pid()) })
}

pub fn read(fd: RawFd, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the buffer is writable for its length.
    check(unsafe { libc::read(fd, buffer.as_mut_ptr().cast(), buffer.len()) })
}

pub fn write(fd: RawFd, data: &[u8]) -> Result<usize> {
    // SAFETY: the data is readable for its length.
    check(unsafe { libc::write(fd, data.as_ptr().cast(), data.len()) })
}

pub fn send_urgent(fd: RawFd) -> Result<usize> {
    // SAFETY: one byte is readable.
    check(unsafe { libc::send(fd, c"!".as_ptr().cast(), 1, libc::MSG_OOB) })
}

/// Sends a byte and the descriptor `passed` on a Unix socket.
pub fn send_descriptor(fd: RawFd, passed: RawFd) -> Result<usize> {
    #[repr(C)]
    struct Control(libc::cmsghdr, RawFd);

    let mut data = libc::iovec {
        iov_base: c"x".as_ptr().cast_mut().cast(),
        iov_len: 1,
    };
    // SAFETY: zero is valid for both headers, and all that the message points
    // to outlives the call, which only reads it.
    unsafe {
        let mut control = Control(mem::zeroed(), passed);
        control.0.cmsg_len = libc::CMSG_LEN(size_of::<RawFd>() as u32) as _;
        control.0.cmsg_level = libc::SOL_SOCKET;
        control.0.cmsg_type = libc::SCM_RIGHTS;
        let mut message: libc::msghdr = mem::zeroed();
        message.msg_iov = &mut data;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        check(libc::sendmsg(fd, &message, 0))
    }
}

pub fn shutdown(fd: RawFd, how: c_int) -> Result<usize> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::shutdown(fd, how) })
}

/// What `poll` reports of `events` within `milliseconds`.
pub fn poll(fd: RawFd, events: u32, milliseconds: c_int) -> Result<u32> {
    let mut entry = libc::pollfd {
        fd,
        events: events as _,
        revents: 0,
    };
    // SAFETY: there is one entry.
    check(unsafe { libc::poll(&mut entry, 1, milliseconds) })?;
    Ok(entry.revents as u32)
}

pub fn epoll_ctl(epoll: RawFd, op: c_int, fd: RawFd, events: u32) -> Result<usize> {
    let mut event = libc::epoll_event { events, u64: 0 };
    // SAFETY: the event outlives the call.
    check(unsafe { libc::epoll_ctl(epoll, op, fd, &mut event) })
}

pub fn epoll_drain(epoll: RawFd) -> Result<usize> {
    let mut events = [libc::epoll_event { events: 0, u64: 0 }; 8];
    // SAFETY: there is room for as many events as are asked for.
    check(unsafe { libc::epoll_wait(epoll, events.as_mut_ptr(), events.len() as c_int, 0) })
}

// Mounts, which need `isolate` first

pub fn mount_tmpfs(path: &CStr) -> Result<usize> {
    let tmpfs = c"tmpfs".as_ptr();
    // SAFETY: all three are C strings, and there are no options.
    check(unsafe { libc::mount(tmpfs, path.as_ptr(), tmpfs, 0, ptr::null()) })
}

pub fn unmount(path: &CStr) -> Result<usize> {
    // SAFETY: the path is a C string.
    check(unsafe { libc::umount2(path.as_ptr(), libc::MNT_DETACH) })
}

// Signals

fn signal_set(signals: &[c_int]) -> libc::sigset_t {
    // SAFETY: all zeros is the empty set, which `sigaddset` keeps valid.
    unsafe {
        let mut set = mem::zeroed();
        for &signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        set
    }
}

pub fn block(signals: &[c_int]) {
    // SAFETY: the set outlives the call.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &signal_set(signals), ptr::null_mut()) };
}

pub fn unblock(signals: &[c_int]) {
    // SAFETY: the set outlives the call.
    unsafe { libc::pthread_sigmask(libc::SIG_UNBLOCK, &signal_set(signals), ptr::null_mut()) };
}

/// Has the signal do nothing but interrupt a call.
pub fn make_harmless(signal: c_int) -> Result<usize> {
    extern "C" fn nothing(_: c_int) {}

    // SAFETY: all zeros is an action without flags, and the handler is empty.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = nothing as extern "C" fn(c_int) as usize;
        check(libc::sigaction(signal, &action, ptr::null_mut()))
    }
}

/// Sends this thread `SIGALRM` again and again, until it ends.
pub fn interrupt_every(period: Duration) -> Result<usize> {
    // SAFETY: zero is valid for the rest of the event; all pointers are to live values.
    unsafe {
        let mut event: libc::sigevent = mem::zeroed();
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = libc::SIGALRM;
        event.sigev_notify_thread_id = tid();
        let mut timer = ptr::null_mut();
        check(libc::timer_create(
            libc::CLOCK_MONOTONIC,
            &mut event,
            &mut timer,
        ))?;
        check(libc::timer_settime(
            timer,
            0,
            &every(period),
            ptr::null_mut(),
        ))
    }
}

pub fn kill(pid: pid_t, signal: c_int) -> Result<usize> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::kill(pid, signal) })
}

pub fn signal_thread(tid: pid_t, signal: c_int) -> Result<usize> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::syscall(libc::SYS_tgkill, pid(), tid, signal) })
}

pub fn signal_self(signal: c_int, value: usize) -> Result<usize> {
    let sival_ptr = ptr::without_provenance_mut(value);
    // SAFETY: the value is only carried, never followed.
    check(unsafe { libc::sigqueue(pid(), signal, libc::sigval { sival_ptr }) })
}

/// Discards every pending instance of a blocked signal.
pub fn discard(signal: c_int) {
    let (set, at_once) = (signal_set(&[signal]), timespec(Duration::ZERO));
    // SAFETY: the set and the time outlive the call, and no details are asked for.
    while unsafe { libc::sigtimedwait(&set, ptr::null_mut(), &at_once) } == signal {}
}

// Processes

pub fn pid() -> pid_t {
    std::process::id() as pid_t
}

pub fn tid() -> pid_t {
    // SAFETY: the call takes no pointer.
    unsafe { libc::gettid() }
}

/// Runs `body` in a new process, which exits with 1 if it fails or panics.
///
/// # Safety
///
/// If there are other threads, `body` must take no lock that they might hold.
pub unsafe fn fork(body: impl FnOnce() -> anyhow::Result<()>) -> Result<pid_t> {
    // SAFETY: the caller vouches for what the child does.
    let child = check(unsafe { libc::fork() })?;
    if child != 0 {
        return Ok(child as pid_t);
    }
    let outcome = catch_unwind(AssertUnwindSafe(body));
    if let Ok(Err(error)) = &outcome {
        eprintln!("Error: {error:#}");
    }
    // SAFETY: the call takes no pointer, and keeps the parent's destructors from running.
    unsafe { libc::_exit(c_int::from(!matches!(outcome, Ok(Ok(()))))) }
}

/// A child that exits after `life`.
pub fn sleeper(life: Duration) -> Result<pid_t> {
    let sleep = || {
        std::thread::sleep(life);
        Ok(())
    };
    // SAFETY: sleeping takes no lock.
    unsafe { fork(sleep) }
}

/// Reaps a child, any if `pid` is -1, and returns its status unless it still runs.
pub fn reap(pid: pid_t, flags: c_int) -> Result<Option<c_int>> {
    let mut status = 0;
    // SAFETY: `status` is writable.
    let reaped = check(unsafe { libc::waitpid(pid, &mut status, flags) })?;
    Ok((reaped != 0).then_some(status))
}

/// Waits until a child has exited and all who wait for that were woken.
pub fn await_zombie(pid: pid_t) -> Result<usize> {
    let mut info = mem::MaybeUninit::uninit();
    let flags = libc::WEXITED | libc::WNOWAIT;
    // SAFETY: `info` is writable.
    check(unsafe { libc::waitid(libc::P_PID, pid as _, info.as_mut_ptr(), flags) })
}

/// Makes orphaned descendants children of this process.
pub fn adopt_orphans() -> Result<usize> {
    // SAFETY: this option takes no pointer.
    check(unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1) })
}

/// Gives `pid`, or this process if it is 0, a process group of its own.
pub fn new_group(pid: pid_t) -> Result<usize> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::setpgid(pid, pid) })
}

/// Gives up root for [`NOBODY`], who may still turn into [`STRANGER`].
pub fn drop_privilege() -> Result<usize> {
    // SAFETY: the group list is empty, and the other calls take no pointer.
    unsafe {
        check(libc::setgroups(0, ptr::null()))?;
        check(libc::setresgid(NOBODY, NOBODY, NOBODY))?;
        check(libc::setresuid(NOBODY, NOBODY, STRANGER))?;
        // Or /proc/self would stay root's.
        check(libc::prctl(libc::PR_SET_DUMPABLE, 1))
    }
}

pub fn become_stranger() -> Result<usize> {
    // SAFETY: neither call takes a pointer.
    unsafe {
        check(libc::setresuid(STRANGER, STRANGER, STRANGER))?;
        check(libc::prctl(libc::PR_SET_DUMPABLE, 1))
    }
}

/// Moves a single-threaded [`NOBODY`] into user and mount namespaces of its own.
pub fn isolate() -> Result<()> {
    // SAFETY: the call takes no pointer.
    check(unsafe { libc::unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNS) })?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {NOBODY} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {NOBODY} 1"))
}
