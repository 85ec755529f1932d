// SPDX-License-Identifier: MIT OR Apache-2.0
//! A queue's events on tokio.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::Stream;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::{Event, Queue, Waiter};

/// A queue's events as a [`Stream`], which ends when the queue is
/// [shut down](Queue::shutdown). Needs the `tokio` feature.
///
/// ```standalone_crate
/// use kevent::{EventStream, Queue, Timer, Watch};
/// use std::time::Duration;
///
/// # tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
/// let queue = Queue::new()?;
/// queue.add(Watch::timer(Timer::every(Duration::from_millis(1))), 7)?;
///
/// let mut events = EventStream::new(&queue)?;
/// for _ in 0..3 {
///     assert_eq!(events.next_event().await?.token, 7);
/// }
/// # Ok::<(), std::io::Error>(()) })?;
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// A task can move between threads, so messages and signals for one thread
/// suit only a current-thread runtime.
#[derive(Debug)]
pub struct EventStream {
    waiter: Waiter,
    /// A descriptor of its own, so that one runtime can have several streams of a queue.
    readable: AsyncFd<OwnedFd>,
}

impl EventStream {
    /// Registers the queue with the current runtime.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime that has I/O enabled.
    pub fn new(queue: &Queue) -> io::Result<Self> {
        // Its successor is too new to require, and what it guards against needs a raw descriptor.
        #[allow(deprecated)]
        let readable =
            AsyncFd::with_interest(queue.as_fd().try_clone_to_owned()?, Interest::READABLE)?;
        Ok(Self {
            waiter: queue.waiter(),
            readable,
        })
    }

    /// The next event. Cancelling the future loses none.
    pub async fn next_event(&mut self) -> io::Result<Event> {
        poll_fn(|context| self.poll_event(context)).await
    }

    /// The waiter, to gather changes and start transfers. They are sent before
    /// the stream next sleeps.
    pub fn waiter(&mut self) -> &mut Waiter {
        &mut self.waiter
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Event>> {
        loop {
            // Asking tokio first lets it preempt a stream that is always ready.
            let guard = self.readable.poll_read_ready(context)?;
            if guard.is_pending() && !self.waiter.has_work() {
                return Poll::Pending;
            }
            if let Some(event) = self.waiter.wait_timeout(Duration::ZERO)? {
                return Poll::Ready(Ok(event));
            }
            ready!(guard).clear_ready();
        }
    }
}

impl Stream for EventStream {
    type Item = io::Result<Event>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut()
            .poll_event(context)
            .map(|result| match result {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => None,
                result => Some(result),
            })
    }
}
