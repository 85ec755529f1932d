// SPDX-License-Identifier: MIT OR Apache-2.0
//! The crate's signal handler.
//!
//! The kernel's SIGNAL watch needs the signal blocked in every thread. Nobody can
//! arrange that for threads that are running, and a blocked signal stays so in
//! every program that the process starts. A handler has neither fault.
//!
//! While the signal has a watch, the handler writes it to a pipe. Otherwise, if it
//! is *held*, the handler blocks it in that thread and sends it again, so that it is
//! pending just as if it had been blocked all along.

use std::ffi::{c_int, c_void};
use std::os::fd::RawFd;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::{io, mem, process, ptr};

use super::{Signal, change_mask};
use crate::queue::lock;
use crate::raw::check;

/// What the handler knows of one signal.
struct Route {
    /// While there is a watch: its process, and below that the pipe to write to.
    pipe: AtomicU64,
    held: AtomicBool,
    /// Whether the handler has blocked it in some thread.
    deferred: AtomicBool,
    /// The `sa_sigaction` that ours replaced, and whether that takes three arguments.
    replaced: AtomicUsize,
    takes_info: AtomicBool,
}

/// What only ordinary code touches.
struct State {
    /// The process that `watches` and `pipe` are of.
    pid: u32,
    watches: usize,
    /// Never closed, since a handler may be about to write.
    pipe: Option<[RawFd; 2]>,
    replaced: Option<libc::sigaction>,
}

static SIGNALS: [(Route, Mutex<State>); 65] = [const {
    let route = Route {
        pipe: AtomicU64::new(0),
        held: AtomicBool::new(false),
        deferred: AtomicBool::new(false),
        replaced: AtomicUsize::new(libc::SIG_DFL),
        takes_info: AtomicBool::new(false),
    };
    let state = State {
        pid: 0,
        watches: 0,
        pipe: None,
        replaced: None,
    };
    (route, Mutex::new(state))
}; 65];

/// `None` unless a handler can stand in for blocking. One that returns from a fault meets it again.
fn slot(signal: c_int) -> Option<&'static (Route, Mutex<State>)> {
    use libc::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP, SIGSYS, SIGTRAP};
    match signal {
        SIGKILL | SIGSTOP | SIGSEGV | SIGBUS | SIGFPE | SIGILL | SIGTRAP | SIGSYS => None,
        // The C library keeps some for itself.
        _ => disposition(signal).and(SIGNALS.get(usize::try_from(signal).ok()?)),
    }
}

/// Keeps a signal from taking its course, unless the program handles it or only
/// blocking will do. Returns whether it does.
pub(super) fn hold(signal: c_int) -> io::Result<bool> {
    // The terminal treats a process that catches these unlike one that blocks them.
    let job_control = matches!(signal, libc::SIGTTIN | libc::SIGTTOU);
    let Some((route, state)) = slot(signal).filter(|_| !job_control) else {
        return Ok(false);
    };
    let mut state = lock(state);
    let handler = match disposition(signal) {
        Some(current) if current == ours() => Some(route.replaced.load(SeqCst)),
        current => current,
    };
    if handler.is_some_and(is_function) {
        return Ok(false);
    }
    route.held.store(true, SeqCst);
    install(signal, route, &mut state).map(|()| true)
}

/// While one lives, a signal that is not blocked goes to a pipe.
#[derive(Debug)]
pub(crate) struct Catch {
    signal: c_int,
    pid: u32,
    /// The end to read, which stays open for good.
    pub pipe: RawFd,
}

impl Catch {
    /// `None` if the signal cannot be caught.
    pub fn new(signal: c_int) -> io::Result<Option<Self>> {
        let Some((route, state)) = slot(signal) else {
            return Ok(None);
        };
        let (mut state, pid) = (lock(state), process::id());
        if state.pid != pid {
            (state.pid, state.watches, state.pipe) = (pid, 0, None);
        }
        let [pipe, write] = match state.pipe {
            Some(ends) => ends,
            None => *state.pipe.insert(open_pipe()?),
        };
        route
            .pipe
            .store((u64::from(pid) << 32) | write as u64, SeqCst);
        state.watches += 1;
        let installed = install(signal, route, &mut state);
        drop(state);
        let catch = Self { signal, pid, pipe };
        installed?;
        if route.deferred.swap(false, SeqCst) {
            change_mask(libc::SIG_UNBLOCK, &[signal])?;
        }
        Ok(Some(catch))
    }

    /// The oldest signal in the pipe. A forked child gets none of its parent's.
    pub fn take(&self) -> Option<Signal> {
        if self.pid != process::id() {
            return None;
        }
        let mut words = [0_u64; 3];
        // SAFETY: `words` is writable for its size, and the pipe is open.
        let len = unsafe { libc::read(self.pipe, words.as_mut_ptr().cast(), size_of_val(&words)) };
        let [sender, code, value] = words;
        (len > 0).then_some(Signal {
            number: self.signal,
            pid: sender as u32,
            uid: (sender >> 32) as u32,
            code: code as c_int,
            value,
        })
    }
}

impl Drop for Catch {
    fn drop(&mut self) {
        let Some((route, state)) = slot(self.signal).filter(|_| self.pid == process::id()) else {
            return;
        };
        let mut state = lock(state);
        state.watches -= 1;
        if state.watches > 0 {
            return;
        }
        route.pipe.store(0, SeqCst);
        // Whoever has replaced our handler may be calling it.
        if !route.held.load(SeqCst) && disposition(self.signal) == Some(ours()) {
            if let Some(replaced) = state.replaced.take() {
                // SAFETY: the action is one that the same function returned.
                unsafe { libc::sigaction(self.signal, &replaced, ptr::null_mut()) };
            }
        }
    }
}

fn open_pipe() -> io::Result<[RawFd; 2]> {
    let mut ends = [-1; 2];
    // SAFETY: `ends` is writable for two descriptors.
    check(unsafe { libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC | libc::O_NONBLOCK) })?;
    Ok(ends)
}

fn install(signal: c_int, route: &Route, state: &mut State) -> io::Result<()> {
    let current = action(signal)?;
    // Ours is in place, or behind one that may call it and so must not be called by it.
    if state.replaced.is_some() && is_function(current.sa_sigaction) {
        return Ok(());
    }
    let takes_info = current.sa_flags & libc::SA_SIGINFO != 0;
    route.takes_info.store(takes_info, SeqCst);
    route.replaced.store(current.sa_sigaction, SeqCst);
    let mut new = current;
    new.sa_sigaction = ours();
    new.sa_flags &= libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT | libc::SA_ONSTACK | libc::SA_RESTART;
    new.sa_flags |= libc::SA_SIGINFO;
    if !is_function(current.sa_sigaction) {
        new.sa_flags |= libc::SA_RESTART;
    }
    if signal == libc::SIGCHLD && current.sa_sigaction == libc::SIG_IGN {
        new.sa_flags |= libc::SA_NOCLDWAIT;
    }
    // SAFETY: the handler has the type that `SA_SIGINFO` asks for, and is async-signal-safe.
    check(unsafe { libc::sigaction(signal, &new, ptr::null_mut()) })?;
    state.replaced = Some(current);
    Ok(())
}

fn action(signal: c_int) -> io::Result<libc::sigaction> {
    // SAFETY: zeros are a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    // SAFETY: `action` is writable, and nothing is changed.
    check(unsafe { libc::sigaction(signal, ptr::null(), &mut action) }).map(|_| action)
}

fn disposition(signal: c_int) -> Option<usize> {
    action(signal).ok().map(|action| action.sa_sigaction)
}

fn is_function(disposition: usize) -> bool {
    !matches!(disposition, libc::SIG_DFL | libc::SIG_IGN)
}

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn ours() -> usize {
    static HANDLER: Handler = on_signal;
    HANDLER as usize
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let Some((route, _)) = SIGNALS.get(signal as usize) else {
        return;
    };
    // SAFETY: the location is this thread's errno.
    let errno = unsafe { libc::__errno_location().read() };
    let pipe = route.pipe.load(SeqCst);
    let watched = (pipe >> 32) as u32 == process::id();
    // SAFETY: the kernel passes a valid `siginfo_t`, and a handler that calls this one passes it on.
    let written =
        watched && unsafe { info.as_ref() }.is_some_and(|info| write(pipe as RawFd, info));
    let replaced = route.replaced.load(SeqCst);
    if is_function(replaced) {
        // SAFETY: it was installed as a handler, of the type that its flags said.
        unsafe {
            if route.takes_info.load(SeqCst) {
                mem::transmute::<usize, Handler>(replaced)(signal, info, context);
            } else {
                mem::transmute::<usize, extern "C" fn(c_int)>(replaced)(signal);
            }
        }
    } else if !written && disposition(signal) == Some(ours()) {
        if watched || route.held.load(SeqCst) {
            route.deferred.store(true, SeqCst);
            // SAFETY: this handler is the installed one, so both come from the kernel.
            unsafe {
                defer(
                    &*info,
                    &mut (*context.cast::<libc::ucontext_t>()).uc_sigmask,
                )
            };
        } else {
            // The watch has just gone, or is the parent's: the signal takes its old course.
            // SAFETY: the disposition is no function, and both calls are async-signal-safe.
            unsafe {
                libc::signal(signal, replaced);
                libc::raise(signal);
            }
        }
    }
    // SAFETY: as above. The interrupted code may be about to read it.
    unsafe { libc::__errno_location().write(errno) };
}

/// Writes what a SIGNAL watch would report. Returns false if the pipe is full.
fn write(pipe: RawFd, info: &libc::siginfo_t) -> bool {
    // SAFETY: the members of the union are integers, and the kernel has filled all of it.
    let (pid, uid, status, value) = unsafe {
        (
            info.si_pid(),
            info.si_uid(),
            info.si_status(),
            info.si_value(),
        )
    };
    let sender = u64::from(pid as u32) | (u64::from(uid) << 32);
    let value = value.sival_ptr as usize as u64;
    let (sender, value) = match info.si_code {
        1..libc::SI_KERNEL if info.si_signo == libc::SIGCHLD => (sender, status as u64),
        libc::SI_TIMER => (0, value),
        libc::SI_SIGIO | 1.. => (0, 0),
        libc::SI_USER => (sender, 0),
        _ => (sender, value),
    };
    let words = [sender, info.si_code as u64, value];
    // SAFETY: `words` is readable for its size, and the pipe is never closed.
    unsafe { libc::write(pipe, words.as_ptr().cast(), size_of_val(&words)) > 0 }
}

/// Makes the signal pending again, and blocks it in the `mask` that the thread returns to.
fn defer(info: &libc::siginfo_t, mask: &mut libc::sigset_t) {
    let (signal, thread) = (info.si_signo, crate::thread_id());
    let info = ptr::from_ref(info);
    // SAFETY: `mask` is a set and `info` is readable. The calls are async-signal-safe.
    unsafe {
        libc::sigaddset(mask, signal);
        if (*info).si_code == libc::SI_TKILL {
            libc::syscall(
                libc::SYS_rt_tgsigqueueinfo,
                process::id(),
                thread,
                signal,
                info,
            );
        } else {
            // This goes to the process, but only the caller's own id may keep the sender.
            libc::syscall(libc::SYS_rt_sigqueueinfo, thread, signal, info);
        }
    }
}
