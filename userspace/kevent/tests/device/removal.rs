// SPDX-License-Identifier: MIT OR Apache-2.0
//! No event of a removed watch is ever handed out, and no watch is left behind.

use std::os::unix::net::UnixStream;

use kevent::{Queue, Waiter, Watch, WatchId};

use crate::support::*;

/// Two watches with events, of which the second's has left the kernel's care.
fn fetched_but_unseen(queue: &Queue, waiter: &mut Waiter) -> std::io::Result<WatchId> {
    let [first, second] = [queue.add(Watch::user(), 1)?, queue.add(Watch::user(), 2)?];
    queue.post(first, 1, 0)?;
    queue.post(second, 1, 0)?;
    assert_eq!(next(waiter).watch, first);
    assert_eq!(counter(queue, "pending"), 0);
    Ok(second)
}

#[test]
fn a_fetched_event_is_taken_back_by_any_means_of_removal() -> Result {
    on_each_queue(|queue, waiter| {
        let id = fetched_but_unseen(queue, waiter)?;
        queue.remove(id)?;
        assert_quiet(waiter);

        let id = fetched_but_unseen(queue, waiter)?;
        let mut other = queue.waiter();
        other.remove(id)?;
        assert_quiet(waiter);

        let id = fetched_but_unseen(queue, waiter)?;
        fork(|| queue.remove(id)).join();
        assert_quiet(waiter);
        queue.remove(id)
    })
}

#[test]
fn a_successor_with_the_same_token_does_not_inherit_the_event() -> Result {
    on_each_queue(|queue, waiter| {
        let old = fetched_but_unseen(queue, waiter)?;
        queue.remove(old)?;
        let new = queue.add(Watch::user(), 2)?;
        assert_quiet(waiter);
        queue.remove(old)?;
        queue.post(new, 1, 0)?;
        assert_eq!(next(waiter).watch, new);
        Ok(())
    })
}

#[test]
fn a_removal_that_overtakes_its_gathered_addition_still_holds() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, _peer) = readable_pair();
        queue.remove(waiter.add(Watch::readable(&socket), 0)?)?;
        assert_quiet(waiter);
        assert_eq!(counter(queue, "watches"), 0);
        Ok(())
    })
}

#[test]
fn a_sweep_spares_the_last_event_of_a_closed_file() -> Result {
    let queue = Queue::new()?;
    let mut waiter = queue.waiter();
    let (socket, _peer) = UnixStream::pair()?;
    let id = waiter.add(Watch::send(&socket), 0)?;
    waiter.start_send(id, vec![0])?;
    drop(socket);
    // Enough for one sweep.
    for _ in 0..4096 {
        waiter.add(Watch::user(), 0)?;
    }
    assert_eq!(next(&mut waiter).watch, id);
    for _ in 0..4097 {
        waiter.add(Watch::user(), 0)?;
    }
    let ended = waiter.start_send(id, vec![0]).unwrap_err();
    assert_eq!(ended.error.kind(), std::io::ErrorKind::NotFound);
    Ok(())
}

#[test]
fn watches_of_closed_files_make_room_and_others_are_spared() -> Result {
    let queue = Queue::builder().max_watches(16).open()?;
    let mut waiter = queue.waiter();
    let (socket, _peer) = readable_pair();
    let bell = queue.add(Watch::user(), 0)?;
    queue.post(bell, 1, 0)?;
    let fetched = queue.add(Watch::readable(&socket).once(), 0)?;
    assert_eq!(next(&mut waiter).watch, bell);
    let gathered = waiter.add(Watch::readable(&socket).once(), 0)?;

    for _ in 0..50 {
        let (closed, peer) = UnixStream::pair()?;
        queue.add(Watch::readable(&closed), 0)?;
        queue.add(Watch::recv(&peer), 0)?;
    }
    assert!(counter(&queue, "watches") <= 16);
    assert_eq!(
        [next(&mut waiter).watch, next(&mut waiter).watch],
        [fetched, gathered]
    );
    queue.post(bell, 1, 0)
}
