// SPDX-License-Identifier: MIT OR Apache-2.0
//! Telling every waiter to stop.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use super::{Notice, Queue};

impl Queue {
    /// Ends every wait on the queue, now and from now on, in all threads and
    /// forked processes.
    ///
    /// A [`Waiter`](crate::Waiter) hands out what it has fetched already, sends its
    /// changes, and then fails with `BrokenPipe`. A dispatcher's `run` returns `Ok`,
    /// and an `EventStream` ends. Watches stay, and can still be changed.
    ///
    /// ```standalone_crate
    /// use kevent::Queue;
    ///
    /// let queue = Queue::new()?;
    /// std::thread::scope(|scope| {
    ///     for mut waiter in [queue.waiter(), queue.waiter()] {
    ///         scope.spawn(move || {
    ///             while let Ok(event) = waiter.wait() {
    ///                 println!("{event:?}");
    ///             }
    ///         });
    ///     }
    ///     queue.shutdown()
    /// })?;
    /// assert!(queue.is_shut_down());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn shutdown(&self) -> io::Result<()> {
        self.shared.table.common().shut_down.store(true, SeqCst);
        self.wake_one_to_stop()
    }

    /// Whether [`shutdown`](Self::shutdown) has been called.
    #[inline]
    pub fn is_shut_down(&self) -> bool {
        self.shared.table.common().shut_down.load(SeqCst)
    }

    /// Each waiter that finds the queue shut down calls this in turn. It takes as
    /// many events as the largest minimum batch to be sure of waking one.
    #[cold]
    pub(crate) fn wake_one_to_stop(&self) -> io::Result<()> {
        let enough = self.shared.table.common().min_batch.load(SeqCst).max(1);
        self.shared.notify((0..enough).map(Notice::ShutDown))
    }
}
