// SPDX-License-Identifier: MIT OR Apache-2.0
//! Handlers that interrupt a thread's other work, through `O_ASYNC`.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{fmt, io, mem, ptr};

use super::Dispatcher;
use crate::raw::check;
use crate::signal::change_mask;
use crate::{Queue, invalid, thread_id};

// From <fcntl.h>; the libc crate lacks them.
const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;

thread_local! {
    /// The `Session` of this thread's call to `interrupt`, if it is in one.
    static SESSION: Cell<*const ()> = const { Cell::new(ptr::null()) };
}

/// Touched only while `signal` is blocked, which it is inside its own handler.
struct Session<'a> {
    dispatcher: RefCell<&'a mut Dispatcher>,
    error: RefCell<Option<io::Error>>,
    signal: c_int,
}

impl Session<'_> {
    /// Runs handlers until the queue is empty, since only its filling again sends a signal.
    fn serve(&self) {
        let (Ok(mut dispatcher), Ok(mut error)) = (
            self.dispatcher.try_borrow_mut(),
            self.error.try_borrow_mut(),
        ) else {
            return;
        };
        while error.is_none() && !dispatcher.stopped {
            match dispatcher.run_once(Duration::ZERO) {
                Ok(true) => {}
                Ok(false) => break,
                Err(failure) => *error = Some(failure),
            }
        }
    }
}

/// The background work's hold on the handlers that [interrupt](Dispatcher::interrupt) it.
pub struct Interrupts<'a, 'd>(&'a Session<'d>);

impl Interrupts<'_, '_> {
    /// Runs `section` with no handler interrupting it, and then those that had to wait.
    pub fn masked<R>(&mut self, section: impl FnOnce(&mut Dispatcher) -> R) -> R {
        let _mask = Mask::change(libc::SIG_BLOCK, self.0.signal);
        let result = section(&mut self.0.dispatcher.borrow_mut());
        self.0.serve();
        result
    }

    /// Whether a handler has failed or called [`stop`](Dispatcher::stop), after
    /// which no more are run.
    pub fn is_stopped(&self) -> bool {
        let _mask = Mask::change(libc::SIG_BLOCK, self.0.signal);
        self.0.error.borrow().is_some() || self.0.dispatcher.borrow().stopped
    }
}

impl fmt::Debug for Interrupts<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Interrupts")
            .field("signal", &self.0.signal)
            .finish_non_exhaustive()
    }
}

impl Dispatcher {
    /// Runs `background` on this thread, and breaks into it to run handlers
    /// whenever the queue has events. Returns its result, or a handler's error.
    ///
    /// The kernel sends `signal`, such as `SIGIO`, to this thread, and handlers run
    /// inside the signal's handler. That stays installed afterwards, so that a
    /// late signal does no harm. Handlers do not interrupt each other, a source
    /// that stays ready starves `background`, and a handler's panic aborts.
    ///
    /// ```standalone_crate
    /// use kevent::dispatch::Dispatcher;
    /// use kevent::{Queue, Timer, Watch};
    /// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    /// use std::time::Duration;
    ///
    /// static TIME_IS_UP: AtomicBool = AtomicBool::new(false);
    ///
    /// let mut dispatcher = Dispatcher::new(&Queue::new()?);
    /// dispatcher.watch(Watch::timer(Timer::after(Duration::from_millis(5))), |_, _| {
    ///     TIME_IS_UP.store(true, Relaxed);
    ///     Ok(())
    /// })?;
    /// // SAFETY: the work calls nothing, and shares only an atomic with the handler.
    /// let counted = unsafe {
    ///     dispatcher.interrupt(libc::SIGIO, |_| (0_u64..).find(|_| TIME_IS_UP.load(Relaxed)))
    /// }?;
    /// println!("counted to {counted:?}");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Safety
    ///
    /// `background` can be stopped at any instruction. So, outside
    /// [`Interrupts::masked`], it must not:
    ///
    /// - allocate or free memory, which the dispatcher and its handlers may do;
    /// - use this queue, or anything else that is not async-signal-safe and that
    ///   a handler uses, such as a lock or standard output;
    /// - touch data that a handler touches, even in a `Cell`, unless it is atomic.
    ///
    /// Nothing else in the process may rely on how `signal` is handled.
    pub unsafe fn interrupt<R>(
        &mut self,
        signal: c_int,
        background: impl FnOnce(&mut Interrupts<'_, '_>) -> R,
    ) -> io::Result<R> {
        self.check_idle()?;
        if !SESSION.get().is_null() {
            return Err(invalid(
                "this thread is being interrupted by another dispatcher",
            ));
        }
        let _blocked = Mask::change(libc::SIG_BLOCK, signal)?;
        install(signal)?;
        let queue = self.queue().clone();
        let session = Session {
            dispatcher: RefCell::new(self),
            error: RefCell::new(None),
            signal,
        };
        let routing = Routing::start(&queue, &session)?;

        session.serve();
        let unblocked = Mask::change(libc::SIG_UNBLOCK, signal)?;
        let result = background(&mut Interrupts(&session));
        drop((unblocked, routing));

        session.dispatcher.borrow_mut().stopped = false;
        session.error.take().map_or(Ok(result), Err)
    }
}

extern "C" fn on_signal(_: c_int) {
    // SAFETY: the pointer is null, or `Routing` keeps its session borrowed.
    let Some(session) = (unsafe { SESSION.get().cast::<Session<'_>>().as_ref() }) else {
        return;
    };
    // SAFETY: the location is this thread's errno, which the interrupted code may be about to read.
    unsafe {
        let errno = *libc::__errno_location();
        session.serve();
        *libc::__errno_location() = errno;
    }
}

fn install(signal: c_int) -> io::Result<()> {
    // SAFETY: zeros are a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    action.sa_sigaction = on_signal as extern "C" fn(c_int) as usize;
    action.sa_flags = libc::SA_RESTART;
    // SAFETY: the handler has the right type, and does nothing outside a session.
    check(unsafe { libc::sigaction(signal, &action, ptr::null_mut()) }).map(drop)
}

/// While it lives, a queue's events reach a session.
struct Routing<'a>(&'a Queue);

impl<'a> Routing<'a> {
    fn start(queue: &'a Queue, session: &'a Session<'_>) -> io::Result<Self> {
        let routing = Self(queue);
        SESSION.set(ptr::from_ref(session).cast());
        let fd = queue.fd().as_raw_fd();
        let owner = [F_OWNER_TID, thread_id() as c_int];
        // SAFETY: a `struct f_owner_ex` is those two ints.
        check(unsafe { libc::fcntl(fd, F_SETOWN_EX, &owner) })?;
        // SAFETY: the command takes a number.
        check(unsafe { libc::fcntl(fd, F_SETSIG, session.signal) })?;
        routing.set_async(true)?;
        Ok(routing)
    }

    fn set_async(&self, on: bool) -> io::Result<()> {
        // SAFETY: the request reads one int.
        check(unsafe { libc::ioctl(self.0.fd().as_raw_fd(), libc::FIOASYNC, &c_int::from(on)) })
            .map(drop)
    }
}

impl Drop for Routing<'_> {
    fn drop(&mut self) {
        let _ = self.set_async(false);
        SESSION.set(ptr::null());
    }
}

/// Puts the thread's signal mask back when it is dropped.
struct Mask(libc::sigset_t);

impl Mask {
    fn change(how: c_int, signal: c_int) -> io::Result<Self> {
        change_mask(how, &[signal]).map(Self)
    }
}

impl Drop for Mask {
    fn drop(&mut self) {
        // SAFETY: the set is one that the same function returned.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }
}
