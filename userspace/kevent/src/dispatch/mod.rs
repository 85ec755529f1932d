// SPDX-License-Identifier: MIT OR Apache-2.0
//! A callback for each watch, in place of a loop that matches on tokens.
//!
//! ```standalone_crate
//! use kevent::dispatch::Dispatcher;
//! use kevent::{Queue, Timer, Watch};
//! use std::time::Duration;
//!
//! let mut dispatcher = Dispatcher::new(&Queue::new()?);
//! let mut ticks = 0;
//! let timer = Watch::timer(Timer::every(Duration::from_millis(1)));
//! dispatcher.watch(timer, move |dispatcher, event| {
//!     ticks += 1;
//!     if ticks == 3 {
//!         dispatcher.ignore(event.watch)?;
//!     }
//!     Ok(())
//! })?;
//! // This returns when no handler is left.
//! dispatcher.run()?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Handlers run on the thread that calls [`Dispatcher::run`], on a [`Server`]'s
//! thread, or in the middle of other work with [`Dispatcher::interrupt`].

mod directory;
mod entries;
mod interrupt;
mod messages;
mod receive;
mod scheduling;
mod server;

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};
use std::{fmt, io, mem};

pub use directory::Published;
pub use interrupt::Interrupts;
pub use messages::Target;
pub use scheduling::Scheduling;
pub use server::Server;

use crate::process::Process;
use crate::sys::{KEVENT_MESSAGE, KEVENT_PRIORITY_MAX};
use crate::waiter::DEFAULT_BATCH;
use crate::{Event, Kind, Queue, Waiter, Watch, WatchId};
use entries::{Entries, Handler, Tenure};
use messages::Inbox;

/// How long `run` sleeps, first and at most, before it asks whether the descriptors
/// that are all it waits for are still open.
const FIRST_DOUBT: Duration = Duration::from_millis(50);
const LONGEST_DOUBT: Duration = Duration::from_secs(1);

/// Runs a handler for each event of a queue.
///
/// A handler is given the dispatcher, and can watch and ignore anything, its own
/// watch included. If it returns an error, so does [`run`](Self::run), which can
/// then be called again. Dropping the dispatcher removes its watches.
///
/// It must be the queue's only consumer. While it has handlers, another dispatcher
/// of the queue fails with `ResourceBusy` to add one or to run. An event that has no
/// handler goes to [`on_unhandled`](Self::on_unhandled).
pub struct Dispatcher {
    waiter: Waiter,
    entries: Entries,
    unhandled: Option<Handler>,
    /// By the priority of the event.
    scheduling: [Scheduling; KEVENT_PRIORITY_MAX as usize + 1],
    /// Messages that were held, and go before anything new.
    released: VecDeque<Event>,
    in_handler: bool,
    stopped: bool,
    process: Process,
}

impl Dispatcher {
    /// A dispatcher with no handlers yet.
    pub fn new(queue: &Queue) -> Self {
        let mut waiter = Waiter::with_batch(queue, DEFAULT_BATCH);
        waiter.hears_removals = true;
        Self {
            waiter,
            entries: Entries::default(),
            unhandled: None,
            scheduling: Default::default(),
            released: VecDeque::new(),
            in_handler: false,
            stopped: false,
            process: Process::current(),
        }
    }

    /// The queue that it serves.
    pub fn queue(&self) -> &Queue {
        self.waiter.queue()
    }

    /// Its waiter, to modify watches, post and start transfers without a system
    /// call. End a watch with [`ignore`](Self::ignore), which drops its handler at once.
    pub fn waiter(&mut self) -> &mut Waiter {
        &mut self.waiter
    }

    /// Adds a watch, and has `handler` called with each of its events. The
    /// handler is dropped when the watch ends. For one that needs the watch's
    /// descriptor, see [`watch_owned`](Self::watch_owned).
    pub fn watch(
        &mut self,
        watch: Watch<'_>,
        handler: impl FnMut(&mut Self, Event) -> io::Result<()> + 'static,
    ) -> io::Result<WatchId> {
        let queue = self.waiter.queue();
        let entry = self
            .entries
            .insert(queue, |token| queue.add(watch, token))?;
        entry.handler = Some(Box::new(handler));
        Ok(entry.watch)
    }

    /// Like [`watch`](Self::watch), but keeps `source` until the watch ends, and lends
    /// it to `watch`, which says what to watch, and to each call of `handler`.
    ///
    /// ```standalone_crate
    /// use kevent::dispatch::Dispatcher;
    /// use kevent::{Queue, Watch};
    /// use std::net::TcpListener;
    ///
    /// let listener = TcpListener::bind("127.0.0.1:0")?;
    /// # let _client = std::net::TcpStream::connect(listener.local_addr()?)?;
    /// let mut dispatcher = Dispatcher::new(&Queue::new()?);
    /// dispatcher.watch_owned(listener, |it| Watch::readable(it), |dispatcher, listener, event| {
    ///     println!("hello, {}", listener.accept()?.1);
    ///     // This closes the listener too.
    ///     dispatcher.ignore(event.watch)
    /// })?;
    /// dispatcher.run()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn watch_owned<S: 'static>(
        &mut self,
        mut source: S,
        watch: impl FnOnce(&S) -> Watch<'_>,
        mut handler: impl FnMut(&mut Self, &mut S, Event) -> io::Result<()> + 'static,
    ) -> io::Result<WatchId> {
        let queue = self.waiter.queue();
        let entry = self
            .entries
            .insert(queue, |token| queue.add(watch(&source), token))?;
        entry.handler = Some(Box::new(move |dispatcher, event| {
            handler(dispatcher, &mut source, event)
        }));
        let watch = entry.watch;
        self.set_tenure(watch, Tenure::Announced);
        Ok(watch)
    }

    /// Adds a [handle](Queue::add_handle), and has `on_close` called when its client has gone.
    pub fn add_handle(
        &mut self,
        on_close: impl FnMut(&mut Self, Event) -> io::Result<()> + 'static,
    ) -> io::Result<(WatchId, OwnedFd)> {
        let (queue, mut added) = (self.waiter.queue(), None);
        let add = |token| Ok(added.insert(queue.add_handle(token)?).0);
        self.entries.insert(queue, add)?.handler = Some(Box::new(on_close));
        added.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    /// Has `handler` called with the events of watches that were added to the queue or
    /// the waiter, and so have no handler of their own.
    ///
    /// Without one, such an event is dropped, unless it is a [`Kind::Failed`]: then
    /// [`run`](Self::run) returns its error.
    pub fn on_unhandled(
        &mut self,
        handler: impl FnMut(&mut Self, Event) -> io::Result<()> + 'static,
    ) {
        self.unhandled = Some(Box::new(handler));
    }

    /// Removes a watch and drops its handler, which is not called again even
    /// for an event that is fetched already. Does nothing if the watch has ended.
    pub fn ignore(&mut self, watch: WatchId) -> io::Result<()> {
        let token = self.queue().shared.table.token(watch.key);
        if watch.type_ == KEVENT_MESSAGE {
            // At once, so that the code is free and senders are told.
            self.queue().remove_unannounced(watch)?;
        } else {
            self.waiter.remove_unannounced(watch)?;
        }
        if let Some(token) = token {
            self.vacate(token, watch);
        }
        Ok(())
    }

    /// Has [`run`](Self::run) return once the current handler has.
    pub fn stop(&mut self) {
        self.stopped = true;
    }

    /// Runs handlers until one fails or calls [`stop`](Self::stop), none is left, or the
    /// queue is [shut down](Queue::shutdown).
    ///
    /// A handler goes when its watch is removed, by whatever means. The kernel does not
    /// tell of a close, so while every watch is of a descriptor that the dispatcher does
    /// not [own](Self::watch_owned), it looks once a second whether any is still open.
    ///
    /// # Errors
    ///
    /// Besides a handler's own: `InvalidInput` from inside a handler, or after one has
    /// panicked, and `ResourceBusy` if another dispatcher serves the queue.
    pub fn run(&mut self) -> io::Result<()> {
        self.check_idle()?;
        let mut doubt = FIRST_DOUBT;
        while !mem::take(&mut self.stopped) {
            let timeout =
                match [Tenure::Announced, Tenure::Borrowed].map(|it| self.entries.count(it)) {
                    [0, 0] => break,
                    [0, _] => Some(doubt),
                    _ => None,
                };
            match self.next_event(timeout) {
                Ok(Some(event)) => {
                    doubt = FIRST_DOUBT;
                    self.dispatch(event)?;
                }
                Ok(None) => {
                    doubt = LONGEST_DOUBT.min(2 * doubt);
                    self.vacate_closed()?;
                }
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                Err(error) => return Err(error),
            }
        }
        self.waiter.flush()
    }

    /// Deals with one event, waiting at most `timeout` for it. Returns whether
    /// there was one. The errors are those of [`run`](Self::run), and `BrokenPipe`
    /// once the queue is shut down.
    pub fn run_once(&mut self, timeout: Duration) -> io::Result<bool> {
        self.check_idle()?;
        let start = (!timeout.is_zero()).then(Instant::now);
        let mut left = timeout;
        while let Some(event) = self.next_event(Some(left))? {
            if self.dispatch(event)? {
                return Ok(true);
            }
            left = start.map_or(timeout, |start| timeout.saturating_sub(start.elapsed()));
        }
        Ok(false)
    }

    fn next_event(&mut self, timeout: Option<Duration>) -> io::Result<Option<Event>> {
        match (self.released.pop_front(), timeout) {
            (None, Some(timeout)) => self.waiter.wait_timeout(timeout),
            (None, None) => self.waiter.wait().map(Some),
            (released, _) => Ok(released),
        }
    }

    fn check_idle(&self) -> io::Result<()> {
        if self.in_handler {
            return Err(crate::invalid(
                "the dispatcher is inside a handler, or one has panicked",
            ));
        }
        self.entries.check_alone(self.queue())
    }

    /// Returns false if it was only word of a removal.
    fn dispatch(&mut self, event: Event) -> io::Result<bool> {
        let (token, watch) = (event.token, event.watch);
        if watch.type_ == crate::waiter::REMOVED {
            self.vacate(token, watch);
            return Ok(false);
        }
        let Some(entry) = self
            .entries
            .get_mut(token)
            .filter(|entry| entry.watch == watch)
        else {
            return self.dispatch_unhandled(event).map(|()| true);
        };
        let event = match &mut entry.inbox {
            Some(inbox) => inbox.admit(event),
            None => Some(event),
        };
        let Some((event, mut handler)) =
            event.and_then(|event| Some((event, entry.handler.take()?)))
        else {
            return Ok(true);
        };
        if event.last {
            self.vacate(token, watch);
        }
        let result = self.call(&mut handler, event);
        // If the entry was vacated and reused meanwhile, it has a handler.
        if let Some(entry) = self.entries.get_mut(token) {
            entry.handler.get_or_insert(handler);
        }
        result.map(|()| true)
    }

    fn dispatch_unhandled(&mut self, event: Event) -> io::Result<()> {
        // A message that was held may have outlived its watch.
        if !event.last && self.queue().shared.table.token(event.watch.key).is_none() {
            return Ok(());
        }
        let Some(mut handler) = self.unhandled.take() else {
            return match event.kind {
                Kind::Failed(error) => Err(error),
                _ => Ok(()),
            };
        };
        let result = self.call(&mut handler, event);
        self.unhandled.get_or_insert(handler);
        result
    }

    fn call(&mut self, handler: &mut Handler, event: Event) -> io::Result<()> {
        let scheduling = self.scheduling.get(usize::from(event.priority)).copied();
        self.in_handler = true;
        let result = scheduling
            .unwrap_or_default()
            .during(|| handler(self, event));
        self.in_handler = false;
        result
    }

    /// Drops the handlers of closed descriptors, up to the first that is open.
    fn vacate_closed(&mut self) -> io::Result<()> {
        for token in self.entries.tokens() {
            let borrowed = self
                .entries
                .get(token)
                .filter(|_| self.entries.is_borrowed(token));
            if let Some(watch) = borrowed.map(|entry| entry.watch) {
                if self.queue().shared.is_alive(watch)? {
                    break;
                }
                self.vacate(token, watch);
            }
        }
        Ok(())
    }

    fn set_tenure(&mut self, watch: WatchId, tenure: Tenure) {
        if let Some(token) = self.queue().shared.table.token(watch.key) {
            self.entries.set_tenure(token, tenure);
        }
    }

    /// Lets [`run`](Self::run) return although this watch is left.
    fn move_to_background(&mut self, watch: WatchId) {
        self.set_tenure(watch, Tenure::Background);
    }

    fn vacate(&mut self, token: u64, watch: WatchId) {
        self.entries.vacate(self.waiter.queue(), token, watch.key);
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        // A forked child's copy would take the parent's watches away.
        if self.process == Process::current() {
            for token in self.entries.tokens() {
                if let Some(watch) = self.entries.get(token).map(|entry| entry.watch) {
                    let _ = self.waiter.remove_unannounced(watch);
                    self.vacate(token, watch);
                }
            }
        }
    }
}

impl fmt::Debug for Dispatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dispatcher")
            .field("waiter", &self.waiter)
            .field("handlers", &self.entries.len())
            .finish_non_exhaustive()
    }
}
