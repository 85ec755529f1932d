// SPDX-License-Identifier: MIT OR Apache-2.0
//! Fetching a reactor's events, and handing them out.

use std::cell::RefCell;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fmt, io, mem};

use super::pool::Pool;
use super::send::{News, Report};
use super::state::State;
use super::{Buffer, Builder, Connection, Event};
use crate::sys::*;
use crate::{Queue, Waiter, raw, timer};

/// Receives and sends for one thread's [`Connection`]s. The [module](super) has an example.
///
/// Data moves only while the thread is in one of its methods. Dropping it sends what
/// the sockets take at once and discards the rest; [`finish`](Self::finish) waits for
/// the rest, and tells what was lost.
pub struct Reactor {
    state: Rc<RefCell<State>>,
    pool: Rc<Pool>,
    /// `batch[next..end]` is fetched but not handed out, and `end` is within `batch`.
    batch: Box<[ukevent]>,
    next: usize,
    end: usize,
    /// Of the program's queue, which the one in `state` watches.
    waiter: Waiter,
    idle_timeout: u64,
}

impl Reactor {
    /// Opens a reactor with the default options. [`Builder::open`] lists the errors.
    pub fn new() -> io::Result<Self> {
        Self::builder().open()
    }

    /// Starts on a reactor with options, such as timeouts or another size of pool.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(super) fn assemble(
        queue: &Queue,
        state: State,
        batch_size: usize,
        idle_timeout: u64,
    ) -> io::Result<Self> {
        state.apply(KEVENT_CTL_ADD, watch_of(queue))?;
        Ok(Self {
            pool: Rc::clone(&state.pool),
            state: Rc::new(RefCell::new(state)),
            batch: vec![ukevent::default(); batch_size].into(),
            next: 0,
            end: 0,
            waiter: queue.waiter(),
            idle_timeout,
        })
    }

    /// The queue for listeners, timers, signals and all other watches. Their events
    /// come as [`Event::Watch`], and take turns with the connections' whatever their priority.
    pub fn queue(&self) -> &Queue {
        self.waiter.queue()
    }

    /// Takes over a connected stream socket, blocking or not, and starts receiving.
    /// Its events carry `token`.
    ///
    /// # Errors
    ///
    /// `InvalidInput` for a listener or another type of socket, or the kernel's errno. The socket is closed.
    pub fn add(&self, socket: impl Into<OwnedFd>, token: u64) -> io::Result<Connection> {
        Connection::open(&self.state, socket.into(), token, self.idle_timeout)
    }

    /// Returns the next event. If none is left of the last batch, it sends what is
    /// gathered, and sleeps until there is one. A signal's handler does not end the wait.
    ///
    /// # Errors
    ///
    /// `BrokenPipe` once its queue is [shut down](Queue::shutdown).
    #[inline(always)]
    pub fn wait(&mut self) -> io::Result<Event> {
        loop {
            if let Some((token, data)) = self.take_data() {
                return Ok(Event::Received { token, data });
            }
            if let Some(event) = self.step()? {
                return Ok(event);
            }
        }
    }

    /// Like [`wait`](Self::wait), but gives `None` after `timeout`, and never
    /// sooner. With zero it asks the kernel and does not sleep.
    pub fn wait_timeout(&mut self, timeout: Duration) -> io::Result<Option<Event>> {
        let (mut start, mut expired) = (None, false);
        loop {
            if let Some(event) = self.take()? {
                return Ok(Some(event));
            }
            if expired {
                return Ok(None);
            }
            let left = timeout.saturating_sub(start.get_or_insert_with(Instant::now).elapsed());
            self.fetch(timer::nanos(left))?;
            expired = left.is_zero();
        }
    }

    /// Sends now what the sockets will take, as before a long computation. It does not sleep.
    pub fn flush(&mut self) -> io::Result<()> {
        self.state.borrow_mut().flush()
    }

    /// Stops receiving, and waits until every send has gone or failed.
    ///
    /// # Errors
    ///
    /// That of the first send whose failure no event has reported.
    pub fn finish(mut self) -> io::Result<()> {
        {
            let state = self.state.borrow();
            state.apply(KEVENT_CTL_REMOVE, watch_of(self.queue()))?;
            state.apply(KEVENT_CTL_REMOVE, self.pool.record())?;
        }
        loop {
            self.flush()?;
            if self.state.borrow().waiting == 0 {
                break;
            }
            self.fetch(KEVENT_TIMEOUT_FOREVER)?;
        }
        let reports = mem::take(&mut self.state.borrow_mut().reports);
        reports.into_iter().try_for_each(|it| match it.news {
            News::Failed(error, _) => Err(error),
            _ => Ok(()),
        })
    }

    /// The next event, if it is in the batch and brings data.
    #[inline(always)]
    fn take_data(&mut self) -> Option<(u64, Buffer)> {
        // SAFETY: `end` is within the batch.
        let fetched = unsafe { self.batch.get_unchecked(..self.end) };
        let record = fetched.get(self.next).filter(|it| has_data(it))?;
        let token = self.state.borrow().live(record.user)?.token;
        self.next += 1;
        // SAFETY: the kernel gave the event for the queue's one pool, and `next` has passed it.
        Some((token, unsafe { Buffer::of(&self.pool, record) }))
    }

    /// Takes an event, or else fetches a batch.
    #[inline(never)]
    fn step(&mut self) -> io::Result<Option<Event>> {
        let event = self.take()?;
        if event.is_none() {
            self.fetch(KEVENT_TIMEOUT_FOREVER)?;
        }
        Ok(event)
    }

    /// The next event, or `None` if it is time to fetch.
    fn take(&mut self) -> io::Result<Option<Event>> {
        while let Some(&record) = self.batch[..self.end].get(self.next) {
            if let Some((token, data)) = self.take_data() {
                return Ok(Some(Event::Received { token, data }));
            }
            self.next += 1;
            let event = match record.type_ {
                KEVENT_RECV_POOLED if has_data(&record) => {
                    // SAFETY: as in `take_data`, which has left it as its connection is gone.
                    drop(unsafe { Buffer::of(&self.pool, &record) });
                    None
                }
                KEVENT_RECV_POOLED => self.without_data(&record),
                KEVENT_POOL => Some(Event::PoolEmpty),
                KEVENT_POLL => {
                    self.state.borrow().queue()?;
                    self.waiter.wait_timeout(Duration::ZERO)?.map(Event::Watch)
                }
                _ => None,
            };
            if event.is_some() {
                return Ok(event);
            }
        }
        let mut state = self.state.borrow_mut();
        if mem::take(&mut state.more_to_send) {
            // Or sends could be made faster than one for each fetch takes them away.
            state.flush()?;
        }
        while let Some(Report { key, token, news }) = state.reports.pop_front() {
            return Ok(Some(match (news, state.live(key).is_some()) {
                (News::Stalled, true) => Event::Stalled { token },
                (News::Drained, true) => Event::Drained { token },
                (News::Failed(error, unsent), true) => Event::SendFailed {
                    token,
                    error,
                    unsent,
                },
                (News::Failed(error, unsent), false) => Event::Abandoned {
                    token,
                    error,
                    unsent,
                },
                _ => continue,
            }));
        }
        state.queue()?;
        Ok(self.waiter.try_next().map(Event::Watch))
    }

    fn without_data(&self, record: &ukevent) -> Option<Event> {
        let mut state = self.state.borrow_mut();
        let token = state.live(record.user)?.token;
        if record.event == KEVENT_RECV_IDLE {
            return Some(Event::Idle { token });
        }
        // The kernel has disabled the receive.
        state.slots[record.user as u32 as usize].paused = true;
        Some(match raw::error(record) {
            Some(error) => Event::RecvFailed { token, error },
            None => Event::Ended { token },
        })
    }

    /// Replaces the batch.
    fn fetch(&mut self, timeout: u64) -> io::Result<()> {
        if self.waiter.has_work() {
            self.waiter.flush()?;
        }
        (self.next, self.end) = (0, 0);
        let fetched = self.state.borrow_mut().call(&mut self.batch, timeout)?;
        self.end = fetched.min(self.batch.len());
        Ok(())
    }
}

#[inline(always)]
fn has_data(record: &ukevent) -> bool {
    record.type_ == KEVENT_RECV_POOLED && record.event == KEVENT_RECV_DONE
}

fn watch_of(queue: &Queue) -> ukevent {
    ukevent {
        id: kevent_id::new(queue.as_raw_fd() as u32),
        type_: KEVENT_POLL,
        event: libc::EPOLLIN as u32,
        ..Default::default()
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        let mut state = self.state.borrow_mut();
        _ = state.flush();
        state.close();
    }
}

impl fmt::Debug for Reactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reactor")
            .field("fetched", &(self.end - self.next))
            .finish_non_exhaustive()
    }
}
