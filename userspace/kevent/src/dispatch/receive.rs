// SPDX-License-Identifier: MIT OR Apache-2.0
//! A receive buffer that refills itself.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use super::Dispatcher;
use crate::{Completion, Event, Kind, Watch, WatchId};

impl Dispatcher {
    /// Keeps a buffer of `capacity` bytes filled from a socket, and calls
    /// `handler` each time that data has been added to it.
    ///
    /// The handler takes what it can use from the start of the buffer. What it
    /// leaves is there next time, ahead of the new data.
    ///
    /// The last call has an error, or 0 bytes at the end of a stream. Leaving
    /// the buffer full is such an error: `ENOBUFS`. The handler is then dropped.
    /// For one that needs the socket, see [`on_data_owned`](Self::on_data_owned).
    ///
    /// ```standalone_crate
    /// use kevent::Queue;
    /// use kevent::dispatch::Dispatcher;
    /// use std::io::Write;
    /// use std::os::unix::net::UnixStream;
    ///
    /// let (mut near, far) = UnixStream::pair()?;
    /// near.write_all(b"one\ntwo\n")?;
    /// drop(near);
    ///
    /// let mut dispatcher = Dispatcher::new(&Queue::new()?);
    /// dispatcher.on_data(&far, 4096, |_, received| {
    ///     while let Some(end) = received.buffer.iter().position(|&byte| byte == b'\n') {
    ///         println!("{}", received.buffer[..end].escape_ascii());
    ///         received.buffer.drain(..=end);
    ///     }
    ///     Ok(())
    /// })?;
    /// dispatcher.run()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn on_data(
        &mut self,
        socket: &impl AsFd,
        capacity: usize,
        mut handler: impl FnMut(&mut Self, &mut Completion) -> io::Result<()> + 'static,
    ) -> io::Result<WatchId> {
        let (refill, buffer) = Refill::new(socket.as_fd(), capacity)?;
        let watch = self.watch(Watch::recv(socket), move |dispatcher, event| {
            refill.after(dispatcher, event, &mut handler)
        })?;
        self.start_receiving(watch, buffer)
    }

    /// Like [`on_data`](Self::on_data), but keeps `socket`, lends it to each call of
    /// `handler`, and closes it after the last.
    pub fn on_data_owned<S: AsFd + 'static>(
        &mut self,
        socket: S,
        capacity: usize,
        mut handler: impl FnMut(&mut Self, &mut S, &mut Completion) -> io::Result<()> + 'static,
    ) -> io::Result<WatchId> {
        let (refill, buffer) = Refill::new(socket.as_fd(), capacity)?;
        let watch = self.watch_owned(
            socket,
            |socket| Watch::recv(socket),
            move |dispatcher, socket, event| {
                refill.after(dispatcher, event, |dispatcher, received| {
                    handler(dispatcher, socket, received)
                })
            },
        )?;
        self.start_receiving(watch, buffer)
    }

    fn start_receiving(&mut self, watch: WatchId, buffer: Vec<u8>) -> io::Result<WatchId> {
        if let Err(rejected) = self.waiter.start_recv(watch, buffer) {
            self.ignore(watch)?;
            return Err(rejected.into());
        }
        Ok(watch)
    }
}

#[derive(Clone, Copy)]
struct Refill {
    capacity: usize,
    empty_is_end: bool,
}

impl Refill {
    /// With the first buffer.
    fn new(socket: BorrowedFd<'_>, capacity: usize) -> io::Result<(Self, Vec<u8>)> {
        let mut buffer = Vec::new();
        buffer.try_reserve_exact(capacity)?;
        let empty_is_end = has_connection(socket)?;
        Ok((
            Self {
                capacity,
                empty_is_end,
            },
            buffer,
        ))
    }

    /// Has `handler` see a completion, and then receives again or ends the watch.
    fn after(
        self,
        dispatcher: &mut Dispatcher,
        event: Event,
        mut handler: impl FnMut(&mut Dispatcher, &mut Completion) -> io::Result<()>,
    ) -> io::Result<()> {
        let Self {
            capacity,
            empty_is_end,
        } = self;
        let mut received = match event.kind {
            Kind::Received(received) => received,
            // Another process took the completion, and the buffer will not come back.
            Kind::Failed(error) => Completion::new(Err(error), Vec::new()),
            _ => return Ok(()),
        };
        let ended = received
            .result
            .as_ref()
            .map_or(true, |&len| len == 0 && empty_is_end);
        let mut result = handler(dispatcher, &mut received);
        if !ended {
            // The handler may have taken the whole buffer away.
            let mut buffer = received.buffer;
            buffer.reserve_exact(capacity.saturating_sub(buffer.len()));
            let Err(rejected) = dispatcher.waiter.start_recv(event.watch, buffer) else {
                return result;
            };
            // It is full, unless the handler has ignored the watch.
            if dispatcher
                .queue()
                .shared
                .table
                .token(event.watch.key)
                .is_some()
            {
                let full = Err(io::Error::from_raw_os_error(libc::ENOBUFS));
                result = result.and(handler(
                    dispatcher,
                    &mut Completion::new(full, rejected.buffer),
                ));
            }
        }
        result.and(dispatcher.ignore(event.watch))
    }
}

/// Whether the socket is of a type that has an end-of-file.
fn has_connection(socket: BorrowedFd<'_>) -> io::Result<bool> {
    let mut type_: libc::c_int = 0;
    let mut len = size_of_val(&type_) as libc::socklen_t;
    // SAFETY: `type_` is writable for `len` bytes.
    crate::raw::check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_TYPE,
            (&raw mut type_).cast(),
            &mut len,
        )
    })?;
    Ok(matches!(type_, libc::SOCK_STREAM | libc::SOCK_SEQPACKET))
}
