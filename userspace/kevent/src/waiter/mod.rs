// SPDX-License-Identifier: MIT OR Apache-2.0
//! One thread's way of taking events from a queue.

mod fetch;
mod gather;

use std::collections::VecDeque;
use std::ffi::c_int;
use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, io};

use crate::event::Fate;
use crate::process::Process;
use crate::queue::{Progress, is_key};
use crate::sys::*;
use crate::{Event, Kind, Queue, signal};

/// The most changes, or events, that one call carries.
const MAX_RECORDS: usize = 65_536;

/// A record that is owed to the caller, outside the batch and the ring.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Unseen {
    Event(ukevent),
    Refusal(ukevent),
}

/// Takes events from a [`Queue`], and gathers changes to send with the next wait.
///
/// Give each thread, and each forked process, a waiter of its own; every event
/// goes to one of them. A waiter fetches events in batches and hands them out
/// one by one, so most waits make no system call. It allocates nothing once its
/// list of changes has grown to the longest that it needs.
///
/// Dropping a waiter sends its changes, and leaves any events that it had
/// fetched to the next waiter to be made.
pub struct Waiter {
    queue: Queue,
    /// Without a ring, `batch[next..end]` is fetched but not handed out.
    batch: Box<[ukevent]>,
    next: usize,
    end: usize,
    batch_size: usize,
    unseen: VecDeque<Unseen>,
    changes: Vec<ukevent>,
    /// The events taken from the ring since the last call, or chance of one.
    streak: usize,
    min_batch: u32,
    sigmask: Option<u64>,
    process: Process,
}

impl Waiter {
    /// A waiter that fetches at most `events` with one system call.
    ///
    /// A small batch lets an urgent event overtake sooner, and shares work more
    /// evenly between threads. A large one saves calls.
    pub fn with_batch(queue: &Queue, events: usize) -> Self {
        let batch_size = events.clamp(1, MAX_RECORDS);
        let copied = if queue.ring().is_some() {
            0
        } else {
            batch_size
        };
        let mut unseen = VecDeque::with_capacity(8);
        unseen.extend(leftovers(queue).drain(..));
        Self {
            queue: queue.clone(),
            batch: vec![ukevent::default(); copied].into(),
            next: 0,
            end: 0,
            batch_size,
            unseen,
            changes: Vec::with_capacity(2 * batch_size),
            streak: 0,
            min_batch: 1,
            sigmask: None,
            process: Process::current(),
        }
    }

    /// The queue that it waits on.
    #[inline]
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Returns the next event, and sleeps if there is none yet.
    ///
    /// A signal's handler does not end the wait, unless
    /// [`set_signal_mask`](Self::set_signal_mask) says so.
    #[inline]
    pub fn wait(&mut self) -> io::Result<Event> {
        loop {
            if let Some(event) = self.wait_for(|| None)? {
                return Ok(event);
            }
        }
    }

    /// Like [`wait`](Self::wait), but gives `None` after `timeout`, and never
    /// sooner. With zero it asks the kernel and does not sleep.
    #[inline]
    pub fn wait_timeout(&mut self, timeout: Duration) -> io::Result<Option<Event>> {
        let mut start = None;
        self.wait_for(|| match start {
            _ if timeout.is_zero() => Some(timeout),
            Some(start) => Some(timeout.saturating_sub(Instant::elapsed(&start))),
            None => {
                start = Some(Instant::now());
                Some(timeout)
            }
        })
    }

    /// Like [`wait`](Self::wait), but gives `None` at `deadline`.
    #[inline]
    pub fn wait_until(&mut self, deadline: Instant) -> io::Result<Option<Event>> {
        self.wait_for(|| Some(deadline.saturating_duration_since(Instant::now())))
    }

    /// Returns an event that was fetched already or is in the ring. Never makes
    /// a system call, so a loop that spins on it must wait now and then: when
    /// [`needs_wait`](Self::needs_wait) says so.
    #[inline]
    pub fn try_next(&mut self) -> Option<Event> {
        let nothing = self.next == self.end
            && self.unseen.is_empty()
            && self.queue.ring().is_none_or(|ring| ring.is_empty());
        if nothing { None } else { self.take() }
    }

    /// Whether changes are gathered, or events may be pending that only a wait
    /// can fetch. Without a ring, they always may.
    #[inline]
    pub fn needs_wait(&self) -> bool {
        !self.changes.is_empty() || self.queue.ring().is_none_or(|ring| ring.has_more())
    }

    /// Sleeps until `events` are ready or the wait times out, without waking
    /// for each. The batch size is the most that counts.
    ///
    /// # Errors
    ///
    /// `InvalidInput` on a queue with a ring, whose waits end at the first event.
    pub fn set_min_batch(&mut self, events: usize) -> io::Result<()> {
        if self.queue.ring().is_some() {
            return Err(crate::invalid("a queue with a ring has no minimum batch"));
        }
        self.min_batch = events.clamp(1, self.batch_size) as u32;
        Ok(())
    }

    /// Makes `blocked` the thread's signal mask for as long as it sleeps, as
    /// `ppoll` does, and has a wait fail with `Interrupted` when a handler has
    /// run. `None` goes back to the default.
    pub fn set_signal_mask(&mut self, blocked: Option<&[c_int]>) -> io::Result<()> {
        self.sigmask = blocked.map(signal::kernel_mask).transpose()?;
        Ok(())
    }

    /// Whether it holds changes or events, which the queue's descriptor cannot show.
    #[cfg(feature = "tokio")]
    pub(crate) fn has_work(&self) -> bool {
        !self.changes.is_empty() || self.next != self.end || !self.unseen.is_empty()
    }

    fn take(&mut self) -> Option<Event> {
        loop {
            let (record, fate) = match self.unseen.pop_front() {
                Some(Unseen::Refusal(change)) => (change, Fate::after_refusal(&change)),
                Some(Unseen::Event(event)) => (event, Fate::after_event(&event)),
                None => self.pop().map(|event| (event, Fate::after_event(&event)))?,
            };
            if let Some(event) = self.hand_out(&record, fate) {
                return Some(event);
            }
        }
    }

    #[inline]
    fn pop(&mut self) -> Option<ukevent> {
        if let Some(ring) = self.queue.ring() {
            self.streak = self.streak.saturating_add(1);
            return ring.pop();
        }
        let event = *self.batch[..self.end].get(self.next)?;
        self.next += 1;
        Some(event)
    }

    /// Turns a record into an event, unless it is not for the caller to see.
    #[inline]
    fn hand_out(&mut self, record: &ukevent, fate: Fate) -> Option<Event> {
        let shared = &*self.queue.shared;
        let watch = shared.watch_of(record);
        let Some(token) = shared.table.token(watch.key) else {
            // The kernel may still have the watch: a completion held up its
            // removal, or the removal overtook a gathered addition.
            self.changes.push(watch.change(KEVENT_CTL_REMOVE));
            return None;
        };
        let kind = if watch.is_transfer() && is_key(watch.key) {
            match shared.transfers.complete(watch, record) {
                Progress::Done(kind) => kind,
                Progress::Continue(change) => {
                    self.changes.push(change);
                    return None;
                }
            }
        } else {
            Kind::decode(record)
        };
        match fate {
            Fate::Lives => {}
            Fate::Gone => shared.discard(watch.key),
            Fate::ToRemove => {
                shared.table.retire(watch.key);
                self.changes.push(watch.change(KEVENT_CTL_REMOVE));
            }
        }
        let (priority, group) = (record.priority, record.group);
        Some(Event {
            token,
            watch,
            kind,
            priority,
            group,
            last: fate != Fate::Lives,
        })
    }
}

fn leftovers(queue: &Queue) -> MutexGuard<'_, Vec<Unseen>> {
    queue
        .shared
        .leftovers
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
}

impl Drop for Waiter {
    fn drop(&mut self) {
        // A forked child's copy would repeat what the parent's does.
        if self.process != Process::current() {
            return;
        }
        let _ = self.flush();
        let fetched = self.batch[self.next..self.end]
            .iter()
            .copied()
            .map(Unseen::Event);
        leftovers(&self.queue).extend(self.unseen.drain(..).chain(fetched));
    }
}

impl fmt::Debug for Waiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Waiter")
            .field("queue", &self.queue.fd())
            .field("fetched", &(self.end - self.next + self.unseen.len()))
            .field("changes", &self.changes.len())
            .finish_non_exhaustive()
    }
}
