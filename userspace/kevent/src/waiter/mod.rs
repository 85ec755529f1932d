// SPDX-License-Identifier: MIT OR Apache-2.0
//! One thread's way of taking events from a queue.

mod fetch;
mod gather;
mod share;
mod take;
mod transfer;

use std::collections::VecDeque;
use std::ffi::c_int;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{fmt, io};

use crate::queue::Owed;
use crate::sys::*;
use crate::{Event, Queue, signal};
use share::Seat;

/// The most changes, or events, that one call carries.
const MAX_RECORDS: usize = 65_536;
/// The type in the event that tells a dispatcher of a removal. No watch has it.
pub(crate) const REMOVED: u32 = 0;
/// The batch of a waiter that has the queue to itself.
pub(crate) const DEFAULT_BATCH: usize = 64;

/// Takes events from a [`Queue`], and gathers changes to send with the next wait.
///
/// Give each thread, and each forked process, a waiter of its own; every event
/// goes to one of them. It allocates nothing once its list of changes has grown to
/// the longest that it needs.
///
/// # Batches
///
/// A waiter that has the queue to itself fetches up to 64 events with one system
/// call, or one claim on the ring, and hands them out one by one. Readiness then
/// takes no lock and no atomic operation. The queue's descriptor does not show what
/// is in the batch, so if you poll that, take events until there is none.
///
/// While there are other waiters it fetches one event at a time, so that none waits
/// behind a busy thread. If they are made while it has a batch, it hands the rest
/// over to them when it is next asked for an event; make them all before any
/// starts work, and that never happens. A waiter that has gathered changes and
/// never waited does not count. One whose process ended without dropping it does.
///
/// Dropping a waiter sends its changes, and hands over what it had fetched.
pub struct Waiter {
    queue: Queue,
    /// `batch[next..end]` is fetched but not handed out.
    batch: Box<[ukevent]>,
    next: usize,
    end: usize,
    /// What goes before the batch.
    owed: VecDeque<Owed>,
    changes: Vec<ukevent>,
    /// The completions of sends that were over at once. Like those that the kernel
    /// makes they wait for the next call, so that a run of sends starves nothing.
    sent: VecDeque<Owed>,
    /// The events claimed from the ring since the last call, or chance of one.
    streak: usize,
    min_batch: u32,
    sigmask: Option<u64>,
    seat: Seat,
    /// Whether a removal by others is an event of type [`REMOVED`], with the watch's token and key.
    pub(crate) hears_removals: bool,
}

impl Waiter {
    /// A waiter that fetches up to `events` at a time, however many others there are.
    ///
    /// A small batch lets an urgent event overtake sooner, and shares work more
    /// evenly between threads. A large one saves calls.
    pub fn with_batch(queue: &Queue, events: usize) -> Self {
        Self::new(queue, Some(events.clamp(1, MAX_RECORDS)))
    }

    pub(crate) fn new(queue: &Queue, fixed_batch: Option<usize>) -> Self {
        let batch_size = fixed_batch.unwrap_or(DEFAULT_BATCH);
        Self {
            queue: queue.clone(),
            batch: vec![ukevent::default(); batch_size].into(),
            next: 0,
            end: 0,
            owed: VecDeque::with_capacity(8),
            changes: Vec::with_capacity(2 * batch_size),
            sent: VecDeque::with_capacity(8),
            streak: 0,
            min_batch: 1,
            sigmask: None,
            seat: Seat::new(queue, fixed_batch),
            hears_removals: false,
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
    ///
    /// # Errors
    ///
    /// `BrokenPipe` once the queue is [shut down](Queue::shutdown).
    #[inline(always)]
    pub fn wait(&mut self) -> io::Result<Event> {
        if let Some(event) = self.take_readiness() {
            return Ok(event);
        }
        // Taken apart, so that the common case need not build its event in the
        // memory that this call writes to, and copy it from there.
        let Event {
            token,
            watch,
            kind,
            priority,
            group,
            last,
        } = self.wait_forever()?;
        Ok(Event {
            token,
            watch,
            kind,
            priority,
            group,
            last,
        })
    }

    /// Like [`wait`](Self::wait), but gives `None` after `timeout`, and never
    /// sooner. With zero it asks the kernel and does not sleep.
    #[inline]
    pub fn wait_timeout(&mut self, timeout: Duration) -> io::Result<Option<Event>> {
        if let Some(event) = self.take_readiness() {
            return Ok(Some(event));
        }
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
        if let Some(event) = self.take_readiness() {
            return Ok(Some(event));
        }
        self.wait_for(|| Some(deadline.saturating_duration_since(Instant::now())))
    }

    /// Returns an event that was fetched already or is in the ring. Never asks the
    /// kernel for more, so a loop that spins on it must wait now and then: when
    /// [`needs_wait`](Self::needs_wait) says so.
    #[inline]
    pub fn try_next(&mut self) -> Option<Event> {
        let nothing = self.next == self.end
            && self.owed.is_empty()
            && self.queue.shared.handover.is_empty()
            && self.queue.ring().is_none_or(|ring| ring.is_empty());
        if nothing {
            return None;
        }
        self.take_readiness().or_else(|| self.take_or_claim())
    }

    /// Whether changes are gathered, or events may be pending that only a wait
    /// can fetch. Without a ring, they always may.
    #[inline]
    pub fn needs_wait(&self) -> bool {
        self.has_unsent()
            || self.queue.ring().is_none_or(|ring| ring.has_more())
            || self.queue.is_shut_down()
    }

    /// Sleeps until `events` are ready or the wait times out, without waking
    /// for each. The batch size is the most that counts. From now on the waiter
    /// fetches whole batches, however many others there are.
    ///
    /// # Errors
    ///
    /// `InvalidInput` on a queue with a ring, whose waits end at the first event.
    pub fn set_min_batch(&mut self, events: usize) -> io::Result<()> {
        if self.queue.ring().is_some() {
            return Err(crate::invalid("a queue with a ring has no minimum batch"));
        }
        self.min_batch = events.clamp(1, self.batch.len()) as u32;
        self.fix_batch(self.batch.len());
        let largest = &self.queue.shared.table.common().min_batch;
        largest.fetch_max(self.min_batch, Ordering::SeqCst);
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
    pub(crate) fn has_work(&self) -> bool {
        self.has_unsent() || self.next != self.end || !self.owed.is_empty()
    }

    #[inline]
    fn has_unsent(&self) -> bool {
        !self.changes.is_empty() || !self.sent.is_empty()
    }
}

impl fmt::Debug for Waiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Waiter")
            .field("queue", &self.queue.fd())
            .field("fetched", &(self.end - self.next + self.owed.len()))
            .field("changes", &self.changes.len())
            .finish_non_exhaustive()
    }
}
