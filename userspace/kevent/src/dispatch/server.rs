// SPDX-License-Identifier: MIT OR Apache-2.0
//! A queue served by a thread of its own.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::{io, panic};

use super::{Dispatcher, Scheduling};
use crate::sys::KEVENT_PRIORITY_MAX;
use crate::{Queue, Watch, thread_id};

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
    /// Shutting it down is an event that lasts, so no other waiter can take it away.
    stop: UnixStream,
    thread_id: u32,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Server {
    /// Starts `thread` under `scheduling`, and has it call `setup` and then
    /// [run](Dispatcher::run). Returns once `setup` has, with its error if it failed.
    ///
    /// A queue can have one server: a second fails with `ResourceBusy`.
    pub fn spawn(
        thread: thread::Builder,
        scheduling: Scheduling,
        queue: &Queue,
        setup: impl FnOnce(&mut Dispatcher) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let (ready, started) = mpsc::sync_channel(1);
        let (stop, stopped) = UnixStream::pair()?;
        let served = queue.clone();
        let thread = thread.spawn(move || {
            scheduling.apply()?;
            let mut dispatcher = Dispatcher::new(&served);
            let stop = dispatcher.watch_owned(
                stopped,
                |stopped| Watch::readable(stopped).priority(KEVENT_PRIORITY_MAX),
                |dispatcher, _, _| {
                    dispatcher.stop();
                    Ok(())
                },
            )?;
            dispatcher.move_to_background(stop);
            setup(&mut dispatcher)?;
            ready.send(thread_id()).map_err(io::Error::other)?;
            dispatcher.run()
        })?;
        match started.recv() {
            Ok(thread_id) => Ok(Self {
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

    /// Waits until [`run`](Dispatcher::run) returns, and returns a handler's error
    /// or carries on its panic.
    pub fn join(mut self) -> io::Result<()> {
        self.thread.take().map_or(Ok(()), finish)
    }

    fn request_stop(&self) {
        // This fails only if the dispatcher has gone already.
        let _ = self.stop.shutdown(Shutdown::Write);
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
