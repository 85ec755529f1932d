// SPDX-License-Identifier: MIT OR Apache-2.0
//! A queue served by a thread of its own.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::{io, mem, panic};

use super::Dispatcher;
use crate::raw::check;
use crate::sys::KEVENT_PRIORITY_MAX;
use crate::{Queue, Watch, WatchId, thread_id};

/// How the scheduler treats a thread. Asking for more than the thread has takes
/// `CAP_SYS_NICE`, or room under `RLIMIT_NICE` or `RLIMIT_RTPRIO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduling {
    /// As it is.
    #[default]
    Inherit,
    /// An ordinary thread, with a nice value from -20, the most favoured, to 19.
    Nice(i8),
    /// `SCHED_FIFO`, with a priority from 1 to 99, the most favoured.
    Fifo(u8),
    /// `SCHED_RR`, with the same priorities.
    RoundRobin(u8),
}

impl Scheduling {
    /// Applies it to the calling thread, such as before [`Dispatcher::run`].
    pub fn apply(self) -> io::Result<()> {
        let (policy, priority) = match self {
            Self::Inherit => return Ok(()),
            Self::Nice(nice @ -20..=19) => {
                // SAFETY: the call takes only numbers.
                check(unsafe { libc::setpriority(libc::PRIO_PROCESS, thread_id(), nice.into()) })?;
                (libc::SCHED_OTHER, 0)
            }
            Self::Nice(_) => return Err(crate::invalid("a nice value is from -20 to 19")),
            Self::Fifo(priority) => (libc::SCHED_FIFO, priority),
            Self::RoundRobin(priority) => (libc::SCHED_RR, priority),
        };
        // SAFETY: a `sched_param` is integers, for which zero is valid.
        let mut parameters: libc::sched_param = unsafe { mem::zeroed() };
        parameters.sched_priority = priority.into();
        // SAFETY: the thread is this one, and `parameters` is readable.
        match unsafe { libc::pthread_setschedparam(libc::pthread_self(), policy, &parameters) } {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

/// A thread that runs a [`Dispatcher`]. Dropping it stops the thread and waits for it.
///
/// ```standalone_crate
/// use kevent::dispatch::{Scheduling, Server};
/// use kevent::{Messages, Queue};
/// use std::{sync::mpsc, thread};
///
/// let queue = Queue::new()?;
/// let (results, sums) = mpsc::channel();
/// let thread = thread::Builder::new().name("adder".into());
/// let server = Server::spawn(thread, Scheduling::Nice(19), &queue, |dispatcher| {
///     dispatcher.on_messages(Messages::code(1).for_this_thread(), move |_, message| {
///         results.send(message.data[0] + message.data[1]).map_err(std::io::Error::other)
///     })
/// })?;
///
/// queue.send_message(server.thread_id(), 1, [2, 3])?;
/// assert_eq!(sums.recv(), Ok(5));
/// server.stop()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping a server stops it"]
pub struct Server {
    queue: Queue,
    stop: WatchId,
    thread_id: u32,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Server {
    /// Starts `thread` under `scheduling`, and has it call `setup` and then
    /// [run](Dispatcher::run). Returns once `setup` has, with its error if it failed.
    pub fn spawn(
        thread: thread::Builder,
        scheduling: Scheduling,
        queue: &Queue,
        setup: impl FnOnce(&mut Dispatcher) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let (ready, started) = mpsc::sync_channel(1);
        let served = queue.clone();
        let thread = thread.spawn(move || {
            scheduling.apply()?;
            let mut dispatcher = Dispatcher::new(&served);
            let stop = dispatcher.watch(
                Watch::user().priority(KEVENT_PRIORITY_MAX),
                |dispatcher, _| {
                    dispatcher.stop();
                    Ok(())
                },
            )?;
            setup(&mut dispatcher)?;
            ready.send((stop, thread_id())).map_err(io::Error::other)?;
            dispatcher.run()
        })?;
        match started.recv() {
            Ok((stop, thread_id)) => Ok(Self {
                queue: queue.clone(),
                stop,
                thread_id,
                thread: Some(thread),
            }),
            Err(ended) => finish(thread).and(Err(io::Error::other(ended))),
        }
    }

    /// The thread, as the target of a [message](Queue::send_message).
    pub fn thread_id(&self) -> u32 {
        self.thread_id
    }

    /// Stops the thread ahead of any events that it has not fetched, and [joins](Self::join) it.
    pub fn stop(self) -> io::Result<()> {
        self.request_stop();
        self.join()
    }

    /// Waits until a handler stops the dispatcher, and returns a handler's error
    /// or carries on its panic.
    pub fn join(mut self) -> io::Result<()> {
        self.thread.take().map_or(Ok(()), finish)
    }

    fn request_stop(&self) {
        // This fails only if the dispatcher has gone already.
        let _ = self.queue.post(self.stop, 1, 0);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(thread) = self.thread.take() {
            self.request_stop();
            let _ = thread.join();
        }
    }
}

fn finish(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread
        .join()
        .unwrap_or_else(|panic| panic::resume_unwind(panic))
}
