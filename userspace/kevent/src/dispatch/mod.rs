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

mod interrupt;
mod messages;
mod receive;
mod server;

use std::collections::VecDeque;
use std::time::Duration;
use std::{fmt, io, mem};

pub use interrupt::Interrupts;
pub use messages::Target;
pub use server::{Scheduling, Server};

use crate::process::Process;
use crate::{Event, Queue, Waiter, Watch, WatchId};
use messages::Inbox;

type Handler = Box<dyn FnMut(&mut Dispatcher, Event) -> io::Result<()>>;

struct Entry {
    watch: WatchId,
    /// Missing while it runs.
    handler: Option<Handler>,
    inbox: Option<Inbox>,
}

/// Runs a handler for each event of a queue.
///
/// A handler is given the dispatcher, and can watch and ignore anything, its own
/// watch included. If it returns an error, so does [`run`](Self::run), which can
/// then be called again. Dropping the dispatcher removes its watches.
///
/// It must be the queue's only consumer: it drops events that it has no handler for.
pub struct Dispatcher {
    waiter: Waiter,
    /// Indexed by token.
    entries: Vec<Option<Entry>>,
    vacant: Vec<usize>,
    /// Messages that were held, and go before anything new.
    released: VecDeque<Event>,
    in_handler: bool,
    stopped: bool,
    process: Process,
}

impl Dispatcher {
    /// A dispatcher with no handlers yet.
    pub fn new(queue: &Queue) -> Self {
        Self {
            waiter: queue.waiter(),
            entries: Vec::new(),
            vacant: Vec::new(),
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
    /// call. End a watch with [`ignore`](Self::ignore), which also drops its handler.
    pub fn waiter(&mut self) -> &mut Waiter {
        &mut self.waiter
    }

    /// Adds a watch, and has `handler` called with each of its events. The
    /// handler is dropped when the watch ends.
    pub fn watch(
        &mut self,
        watch: Watch<'_>,
        handler: impl FnMut(&mut Self, Event) -> io::Result<()> + 'static,
    ) -> io::Result<WatchId> {
        self.insert(Box::new(handler), None, |queue, token| {
            queue.add(watch, token)
        })
    }

    /// Adds a [handle](Queue::add_handle), and has `on_close` called when its client has gone.
    pub fn add_handle(
        &mut self,
        on_close: impl FnMut(&mut Self, Event) -> io::Result<()> + 'static,
    ) -> io::Result<(WatchId, std::os::fd::OwnedFd)> {
        let (watch, handle) = self.queue().add_handle(self.next_token())?;
        self.insert(Box::new(on_close), None, |_, _| Ok(watch))?;
        Ok((watch, handle))
    }

    /// Removes a watch and drops its handler, which is not called again even
    /// for an event that is fetched already. Does nothing if the watch has ended.
    pub fn ignore(&mut self, watch: WatchId) -> io::Result<()> {
        let token = self.queue().shared.table.token(watch.key);
        if watch.type_ == crate::sys::KEVENT_MESSAGE {
            // At once, so that the code is free and senders are told.
            self.queue().remove(watch)?;
        } else {
            self.waiter.remove(watch)?;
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

    /// Runs handlers until one fails or calls [`stop`](Self::stop), or none is left.
    ///
    /// # Errors
    ///
    /// Besides a handler's own: `InvalidInput` from inside a handler, or after one has panicked.
    pub fn run(&mut self) -> io::Result<()> {
        self.check_idle()?;
        while !mem::take(&mut self.stopped) && self.entries.len() > self.vacant.len() {
            let event = match self.released.pop_front() {
                Some(event) => event,
                None => self.waiter.wait()?,
            };
            self.dispatch(event)?;
        }
        self.waiter.flush()
    }

    /// Deals with one event, waiting at most `timeout` for it. Returns whether
    /// there was one. The errors are those of [`run`](Self::run).
    pub fn run_once(&mut self, timeout: Duration) -> io::Result<bool> {
        self.check_idle()?;
        let event = match self.released.pop_front() {
            None => self.waiter.wait_timeout(timeout)?,
            released => released,
        };
        event.map_or(Ok(false), |event| self.dispatch(event).map(|()| true))
    }

    fn check_idle(&self) -> io::Result<()> {
        if self.in_handler {
            return Err(crate::invalid(
                "the dispatcher is inside a handler, or one has panicked",
            ));
        }
        Ok(())
    }

    fn dispatch(&mut self, event: Event) -> io::Result<()> {
        let (token, watch) = (event.token, event.watch);
        let Some(entry) = self.entry(token).filter(|entry| entry.watch == watch) else {
            return Ok(());
        };
        let event = match &mut entry.inbox {
            Some(inbox) => inbox.admit(event),
            None => Some(event),
        };
        let Some((event, mut handler)) =
            event.and_then(|event| Some((event, entry.handler.take()?)))
        else {
            return Ok(());
        };
        if event.last {
            self.vacate(token, watch);
        }
        self.in_handler = true;
        let result = handler(self, event);
        self.in_handler = false;
        // If the entry was vacated and reused meanwhile, it has a handler.
        if let Some(entry) = self.entry(token) {
            entry.handler.get_or_insert(handler);
        }
        result
    }

    fn next_token(&self) -> u64 {
        self.vacant.last().copied().unwrap_or(self.entries.len()) as u64
    }

    fn insert(
        &mut self,
        handler: Handler,
        inbox: Option<Inbox>,
        add: impl FnOnce(&Queue, u64) -> io::Result<WatchId>,
    ) -> io::Result<WatchId> {
        let watch = add(self.queue(), self.next_token())?;
        let entry = Some(Entry {
            watch,
            handler: Some(handler),
            inbox,
        });
        match self.vacant.pop() {
            Some(index) => self.entries[index] = entry,
            None => self.entries.push(entry),
        }
        Ok(watch)
    }

    fn entry(&mut self, token: u64) -> Option<&mut Entry> {
        self.entries.get_mut(usize::try_from(token).ok()?)?.as_mut()
    }

    fn vacate(&mut self, token: u64, watch: WatchId) {
        if self.entry(token).is_some_and(|entry| entry.watch == watch) {
            self.entries[token as usize] = None;
            self.vacant.push(token as usize);
        }
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        // A forked child's copy would take the parent's watches away.
        if self.process == Process::current() {
            for entry in self.entries.iter().flatten() {
                let _ = self.waiter.remove(entry.watch);
            }
        }
    }
}

impl fmt::Debug for Dispatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dispatcher")
            .field("waiter", &self.waiter)
            .field("handlers", &(self.entries.len() - self.vacant.len()))
            .finish_non_exhaustive()
    }
}
