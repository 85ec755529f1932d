// SPDX-License-Identifier: MIT OR Apache-2.0
//! Several waiters on one queue: none keeps an event from the others, and all can be stopped.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use kevent::dispatch::Dispatcher;
use kevent::{Kind, Queue, RingMode, Waiter, Watch};

use crate::support::*;

fn ready_sockets(queue: &Queue, count: u64) -> io::Result<Vec<(UnixStream, UnixStream)>> {
    let add = |token| {
        let pair = readable_pair();
        queue.add(Watch::readable(&pair.0).dispatch().priority(3), token)?;
        Ok(pair)
    };
    (0..count).map(add).collect()
}

/// The sorted tokens of the next events, which must be those of [`ready_sockets`].
fn tokens(waiter: &mut Waiter, count: usize) -> Vec<u64> {
    let take = |_| {
        let event = next(waiter);
        assert_eq!(event.priority, 3);
        unpack!(Kind::Poll(_) = event.kind);
        event.token
    };
    let mut tokens: Vec<_> = (0..count).map(take).collect();
    tokens.sort();
    tokens
}

#[test]
fn a_sleeper_gets_what_a_worker_leaves_behind() -> Result {
    on_each_queue(|queue, other| {
        let _sockets = ready_sockets(queue, 8)?;
        let mut quitter = Waiter::with_batch(queue, 8);
        assert_eq!(next(&mut quitter).token, 0);
        thread::scope(|scope| {
            let rest = scope.spawn(|| tokens(other, 7));
            eventually(|| counter(queue, "waiters") == 1);
            drop(quitter);
            assert_eq!(rest.join().unwrap(), [1, 2, 3, 4, 5, 6, 7]);
        });
        assert_quiet(other);
        Ok(())
    })
}

#[test]
fn what_a_worker_leaves_behind_outlives_its_process_and_comes_once() -> Result {
    on_each_queue(|queue, waiter| {
        let _sockets = ready_sockets(queue, 8)?;
        let take_one = || assert_eq!(tokens(&mut Waiter::with_batch(queue, 8), 1).len(), 1);
        fork(|| Ok(take_one())).join();
        // This process and its child now both know of the other six.
        take_one();
        fork(|| Ok(take_one())).join();
        assert_eq!(tokens(waiter, 5), [3, 4, 5, 6, 7]);
        assert_quiet(waiter);
        Ok(())
    })
}

#[test]
fn no_job_waits_behind_a_busy_worker() -> Result {
    on_each_queue(|queue, _| {
        for jobs in [4, 32] {
            let _sockets = ready_sockets(queue, jobs)?;
            let busy = &AtomicU32::new(0);
            thread::scope(|scope| {
                for mut waiter in [(); 4].map(|()| queue.waiter()) {
                    scope.spawn(move || {
                        next(&mut waiter);
                        busy.fetch_add(1, SeqCst);
                        eventually(|| busy.load(SeqCst) == 4);
                    });
                }
            });
        }
        Ok(())
    })
}

#[test]
fn a_batch_is_shared_with_a_worker_that_comes_late() -> Result {
    on_each_queue(|queue, first| {
        let _sockets = ready_sockets(queue, 8)?;
        assert_eq!(next(first).token, 0);
        assert_eq!(counter(queue, "pending"), 0);
        let mut late = queue.waiter();
        assert_eq!(next(first).token, 1);
        assert_eq!(tokens(&mut late, 6), [2, 3, 4, 5, 6, 7]);
        assert_quiet(first);
        Ok(())
    })
}

#[test]
fn a_lone_waiter_claims_a_batch_of_slots_at_once() -> Result {
    let queue = with_ring(RingMode::Eager, 64);
    let (ring, mut waiter) = (queue.ring().unwrap(), queue.waiter());
    let post = |token| queue.post(queue.add(Watch::user(), token)?, 1, 0);
    let other = queue.waiter();
    (0..32).try_for_each(post)?;
    assert_eq!((next(&mut waiter).token, ring.claimed()), (0, 1));
    drop(other);
    assert_eq!((next(&mut waiter).token, ring.claimed()), (1, 32));
    Ok(())
}

#[test]
fn one_call_stops_every_worker() -> Result {
    on_each_queue(|queue, waiter| {
        let work = |least| {
            let mut waiter = queue.waiter();
            let _ = waiter.set_min_batch(least);
            assert_fails(waiter.wait_timeout(PATIENCE), ErrorKind::BrokenPipe);
        };
        let child = fork(|| Ok(work(1)));
        thread::scope(|scope| {
            for least in [1, 1, 5] {
                scope.spawn(move || work(least));
            }
            scope.spawn(|| {
                let mut dispatcher = Dispatcher::new(queue);
                dispatcher.watch(Watch::user(), |_, _| Ok(())).unwrap();
                dispatcher.run().unwrap();
            });
            eventually(|| counter(queue, "waiters") == 5);
            assert!(!queue.is_shut_down());
            queue.shutdown()
        })?;
        child.join();
        assert_fails(waiter.wait(), ErrorKind::BrokenPipe);
        assert_quiet(&mut queue.duplicate()?.waiter());
        Ok(())
    })
}

#[test]
fn a_shutdown_loses_nothing_that_was_fetched() -> Result {
    on_each_queue(|queue, waiter| {
        let _sockets = ready_sockets(queue, 3)?;
        next(waiter);
        queue.shutdown()?;
        assert_eq!(tokens(waiter, 2), [1, 2]);
        assert_fails(waiter.wait(), ErrorKind::BrokenPipe);
        Ok(())
    })
}
