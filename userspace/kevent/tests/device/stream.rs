// SPDX-License-Identifier: MIT OR Apache-2.0
//! Events on tokio.

use std::future::poll_fn;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::pin::{Pin, pin};
use std::task::Poll;

use futures_core::Stream;
use kevent::{EventStream, Kind, Queue, Watch};

use crate::support::*;

fn block_on(test: impl Future<Output = Result>) -> Result {
    tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?
        .block_on(test)
}

#[test]
fn the_stream_sleeps_and_wakes_again_and_again() -> Result {
    on_each_queue(|queue, _| {
        block_on(async {
            let mut events = EventStream::new(queue)?;
            for token in 0..10 {
                events.waiter().add(timer(MOMENT), token)?;
                let event = poll_fn(|context| Pin::new(&mut events).poll_next(context)).await;
                assert_eq!(event.unwrap()?.token, token);
            }
            assert!(counter(queue, "calls") <= 50, "it spins");
            Ok(())
        })
    })
}

#[test]
fn a_burst_longer_than_a_batch_all_arrives() -> Result {
    on_each_queue(|queue, _| {
        block_on(async {
            let mut events = EventStream::new(queue)?;
            let _second = EventStream::new(queue)?;
            for token in 0..200 {
                queue.post(queue.add(Watch::user(), token)?, 1, 0)?;
            }
            for token in 0..200 {
                assert_eq!(events.next_event().await?.token, token);
            }
            Ok(())
        })
    })
}

#[test]
fn a_cancelled_wait_loses_no_completion() -> Result {
    on_each_queue(|queue, _| {
        block_on(async {
            let (socket, mut peer) = UnixStream::pair()?;
            let mut events = EventStream::new(queue)?;
            let id = queue.add(Watch::recv(&socket), 0)?;
            events.waiter().start_recv(id, Vec::with_capacity(8))?;
            let first = poll_fn(|context| Poll::Ready(pin!(events.next_event()).poll(context)));
            assert!(first.await.is_pending());
            peer.write_all(b"data")?;
            unpack!(Kind::Received(done) = events.next_event().await?.kind);
            assert_eq!(done.buffer, b"data");
            Ok(())
        })
    })
}

#[test]
fn a_source_that_stays_ready_lets_other_tasks_run() -> Result {
    block_on(async {
        let (queue, (socket, _peer)) = (Queue::new()?, readable_pair());
        queue.add(Watch::readable(&socket), 0)?;
        let mut events = EventStream::new(&queue)?;
        events.next_event().await?;
        let other = tokio::spawn(async {});
        for _ in 0..300 {
            events.next_event().await?;
        }
        assert!(other.is_finished());
        Ok(())
    })
}

#[test]
fn the_stream_ends_when_the_queue_is_shut_down() -> Result {
    on_each_queue(|queue, _| {
        block_on(async {
            let (mut events, remote) = (EventStream::new(queue)?, queue.clone());
            tokio::spawn(async move { remote.shutdown() });
            let end = poll_fn(|context| Pin::new(&mut events).poll_next(context)).await;
            assert!(end.is_none());
            Ok(())
        })
    })
}
