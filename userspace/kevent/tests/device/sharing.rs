// SPDX-License-Identifier: MIT OR Apache-2.0
//! One queue among threads and processes, and its duplicates.

use std::io::{ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{io, process, thread};

use kevent::{Kind, Queue, RingMode, Waiter, Watch, raw};

use crate::support::*;

const QUIT: u64 = u64::MAX;

/// Posts each token once, on a watch of its own, and then tells all to quit.
fn produce(
    queue: &Queue,
    tokens: u64,
    all_taken: impl FnMut() -> bool,
    quit: &mut UnixStream,
) -> Result {
    for token in 0..tokens {
        queue.post(queue.add(Watch::user().once(), token)?, 1, 0)?;
    }
    eventually(all_taken);
    quit.write_all(b"x")
}

/// Calls `each` on the tokens that come before the word to quit.
fn consume(queue: &Queue, mut each: impl FnMut(u64)) {
    let mut waiter = Waiter::with_batch(queue, 4);
    std::iter::repeat_with(|| next(&mut waiter).token)
        .take_while(|&token| token != QUIT)
        .for_each(&mut each);
}

/// A count for each token, in memory that forked processes share.
fn shared_counts(len: u64) -> &'static [AtomicU64] {
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_SHARED | libc::MAP_ANONYMOUS,
    );
    // SAFETY: the mapping is new, zeroed, large enough and never unmapped.
    unsafe {
        let map = libc::mmap(std::ptr::null_mut(), len as usize * 8, access, flags, -1, 0);
        assert_ne!(map, libc::MAP_FAILED);
        std::slice::from_raw_parts(map.cast(), len as usize)
    }
}

#[test]
fn each_event_goes_to_one_of_many_threads_and_processes() -> Result {
    on_each_queue(|queue, _| {
        let tokens = scaled(5000);
        let counts = shared_counts(tokens);
        let (quit, mut peer) = UnixStream::pair()?;
        queue.add(Watch::readable(&quit), QUIT)?;
        let consumer = || {
            consume(queue, |token| {
                _ = counts[token as usize].fetch_add(1, SeqCst)
            })
        };
        let children = [(); 2].map(|()| {
            fork(|| {
                thread::scope(|scope| _ = [scope.spawn(consumer), scope.spawn(consumer)]);
                Ok(())
            })
        });
        // The watches are added after the fork, and the children must still know their tokens.
        produce(
            queue,
            tokens,
            || counts.iter().all(|count| count.load(SeqCst) > 0),
            &mut peer,
        )?;
        children.into_iter().for_each(Child::join);
        assert!(counts.iter().all(|count| count.load(SeqCst) == 1));
        Ok(())
    })
}

#[test]
fn a_second_mapping_shares_the_ring() -> Result {
    assert_eq!(
        raw::Ring::attach(Queue::new()?.as_fd())
            .unwrap_err()
            .raw_os_error(),
        Some(libc::ENXIO)
    );
    let queue = with_ring(RingMode::Eager, 128);
    let ring = raw::Ring::attach(queue.as_fd())?;
    let ids = (0..3)
        .map(|_| queue.add(Watch::user(), 0))
        .collect::<io::Result<Vec<_>>>()?;
    ids.iter().try_for_each(|&id| queue.post(id, 1, 0))?;
    assert_eq!(
        (ring.capacity(), ring.len(), ring.has_more()),
        (128, 3, false)
    );

    let mut events = [Default::default(); 2];
    assert_eq!(ring.pop_into(&mut events), 2);
    assert_eq!(
        events.map(|event| event.user),
        [ids[0], ids[1]].map(|id| id.to_raw().user)
    );
    assert_eq!(queue.waiter().try_next().unwrap().watch, ids[2]);
    assert!(ring.is_empty() && ring.pop().is_none());
    Ok(())
}

#[test]
fn a_duplicate_has_the_watches_and_goes_its_own_way() -> Result {
    on_each_queue(|queue, waiter| {
        let bell = queue.add(Watch::user(), 7)?;
        queue.remove(queue.add(Watch::user(), 0)?)?;
        queue.add(Watch::messages(1), 8)?;
        let copy = queue.duplicate()?;
        assert_eq!(
            copy.ring().map(raw::Ring::capacity),
            queue.ring().map(raw::Ring::capacity)
        );
        assert_eq!(counter(&copy, "watches"), 1);

        queue.remove(bell)?;
        assert_fails(queue.post(bell, 1, 0), ErrorKind::NotFound);
        let added = copy.add(Watch::user(), 9)?;
        for (id, token) in [(bell, 7), (added, 9)] {
            copy.post(id, 1, 0)?;
            assert_eq!(next(&mut copy.waiter()).token, token);
        }
        copy.send_message(process::id(), 1, [0; 2])?;
        unpack!(Kind::Message(_) = next(waiter).kind);
        Ok(())
    })
}

#[test]
fn wake_one_readies_one_of_two_queues() -> Result {
    let (socket, mut peer) = UnixStream::pair()?;
    let queues = [Queue::new()?, Queue::new()?];
    for queue in &queues {
        queue.add(Watch::readable(&socket).edge().wake_one(), 0)?;
    }
    peer.write_all(b"x")?;
    assert_eq!(
        queues
            .iter()
            .map(|queue| counter(queue, "pending"))
            .sum::<u64>(),
        1
    );
    Ok(())
}
