// SPDX-License-Identifier: GPL-2.0

//! Moving a socket's data for the program.
//!
//! A buffer is an address in one process, so data moves only while a thread of that process is in a
//! call: in a change, or in the `take` of a tied watch. Both hold `table`, which is all the locking
//! that it needs.

pub(crate) mod outbox;
pub(crate) mod pool;
pub(crate) mod pooled;
pub(crate) mod single;
mod turns;

use crate::{
    abi::*,
    queue::{Relay, Taken, Watch},
    sys::{
        file::File,
        param,
        pid::{Pid, Scope},
        socket::{Received, Socket, WeakSocket},
        task::{self, AddressSpace, Task},
        user::UserAddr,
        wait::poll,
    },
};
use core::sync::atomic::{fence, Ordering};
use kernel::prelude::*;

/// The process that a buffer is in.
struct Owner {
    process: Pid,
    /// A pid survives `exec`, but a buffer does not.
    space: AddressSpace,
}

impl Owner {
    fn current() -> Result<Self> {
        Ok(Self {
            process: Pid::current(Scope::Process),
            space: AddressSpace::current()?,
        })
    }

    fn is(&self, task: &Task) -> bool {
        self.space.is_of(task) && self.process.is_of(task, Scope::Process)
    }

    fn check(&self) -> Result {
        self.is(Task::current()).then_some(()).ok_or(EPERM)
    }
}

fn check_allowed() -> Result {
    param::transfers().then_some(()).ok_or(EOPNOTSUPP)
}

/// Refuses the flags that would stop a watch which others depend on.
fn check_always_on(record: &Record) -> Result {
    (!record.has(SPENT | KEVENT_REQ_DISABLED))
        .then_some(())
        .ok_or(EINVAL)
}

/// The socket of a file, if a watch can hear all its wake-ups.
fn socket_to_watch(file: &File) -> Result<WeakSocket> {
    let socket = Socket::of(file).ok_or(ENOTSOCK)?;
    check_allowed()?;
    if socket.uses_foreign_queues() {
        return Err(EOPNOTSUPP);
    }
    Ok(WeakSocket::new(socket))
}

/// Comes between joining a socket's wait queue and the first look at it. The waker checks for
/// entries without the queue's lock, and a `poll` with no function has no barrier of its own.
fn publish_hook() {
    fence(Ordering::SeqCst);
}

/// What `take` says of a receive that got nothing.
fn found_nothing() -> Taken {
    // TCP stops at urgent data while a signal is pending, and no wake-up follows.
    if task::signal_pending() {
        Taken::Foreign
    } else {
        Taken::Stale
    }
}

/// Raises a watch that waits for `poll::IN` or `poll::OUT`, if a wake-up may concern it.
#[inline(always)]
fn notify(watch: &Watch, key: u32, wanted: u32) {
    if key & (wanted | poll::ERR | poll::HUP) != 0 || key & poll::READINESS == 0 {
        watch.raise_inline(Relay::NOW_IRQS_OFF);
    }
}

/// Whether a transfer that waits for these bits could get anywhere.
fn is_ready(file: &File, wanted: u32) -> bool {
    match file.poll(wanted) & (wanted | poll::ERR | poll::HUP) {
        // `poll` says the same of messages in the error queue, which no transfer takes.
        poll::ERR => Socket::of(file).is_some_and(Socket::has_error),
        bits => bits != 0,
    }
}

/// A transfer cannot be restarted.
fn interrupted(error: Error) -> Error {
    if error == ERESTARTSYS {
        EINTR
    } else {
        error
    }
}

/// Gives `None` if a wake-up must come first.
#[inline(always)]
fn receive(socket: Socket<'_>, to: UserAddr, len: usize) -> Result<Option<Received>> {
    check_allowed()?;
    match socket.recv(to, len) {
        Err(error) if error == EAGAIN => Ok(None),
        result => result.map(Some).map_err(interrupted),
    }
}

/// Gives the bytes sent, or `None` if a wake-up must come first.
///
/// A failed send can cause a wake-up itself, by freeing what it had allocated. So one that is tried
/// again must wait until the socket [`is_ready`].
#[inline(always)]
fn send(socket: Socket<'_>, from: UserAddr, len: usize) -> Result<Option<u32>> {
    check_allowed()?;
    match socket.send(from, len) {
        Ok(sent) => Ok(Some(sent)),
        Err(error) => send_again(socket, from, len, error),
    }
}

#[cold]
fn send_again(
    socket: Socket<'_>,
    from: UserAddr,
    len: usize,
    mut error: Error,
) -> Result<Option<u32>> {
    // Some protocols only promise a wake-up for room once they have been polled. One that keeps
    // polling writable and refusing will send none.
    let mut retries = 0..2;
    while error == EAGAIN {
        if !is_ready(socket.file(), poll::OUT) {
            return Ok(None);
        }
        if retries.next().is_none() {
            // TCP is short of memory, and has something in flight whose acknowledgement will wake it.
            return socket.is_tcp().then_some(None).ok_or(EAGAIN);
        }
        match socket.send(from, len) {
            Ok(sent) => return Ok(Some(sent)),
            Err(next) => error = next,
        }
    }
    Err(interrupted(error))
}
