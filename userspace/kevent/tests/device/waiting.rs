// SPDX-License-Identifier: MIT OR Apache-2.0
//! Timeouts, batches, priorities and signals during a wait.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{process, thread};

use kevent::{Queue, RingMode, Waiter, Watch};

use crate::support::*;

#[test]
fn a_timeout_is_never_early() -> Result {
    on_each_queue(|queue, waiter| {
        let start = Instant::now();
        assert!(waiter.wait_timeout(MOMENT * 5)?.is_none());
        assert!(start.elapsed() >= MOMENT * 5);
        let deadline = Instant::now() + MOMENT * 5;
        assert!(waiter.wait_until(deadline)?.is_none());
        assert!(Instant::now() >= deadline);
        assert!(waiter.wait_until(start)?.is_none());
        queue.add(timer(MOMENT), 0)?;
        assert!(waiter.wait_timeout(Duration::MAX)?.is_some());
        Ok(())
    })
}

#[test]
fn an_urgent_event_overtakes() -> Result {
    for queue in [Queue::new()?, with_ring(RingMode::Ordered, 8)] {
        let mut waiter = queue.waiter();
        for token in 0..100 {
            let bell = waiter.add(
                Watch::user().priority(if token == 99 { 31 } else { 0 }),
                token,
            )?;
            waiter.post(bell, 1, 0)?;
        }
        let order: Vec<_> = (0..100).map(|_| next(&mut waiter).token).collect();
        assert!(order.into_iter().eq([99].into_iter().chain(0..99)));
    }
    Ok(())
}

#[test]
fn a_minimum_batch_wakes_the_thread_once() -> Result {
    assert_fails(
        with_ring(RingMode::Ordered, 8).waiter().set_min_batch(2),
        ErrorKind::InvalidInput,
    );
    let queue = Queue::new()?;
    let mut waiter = queue.waiter();
    waiter.set_min_batch(3)?;
    let sleeper = thread::spawn(move || {
        next(&mut waiter);
        std::iter::from_fn(|| waiter.try_next()).count()
    });
    for _ in 0..3 {
        eventually(|| counter(&queue, "waiters") == 1);
        queue.post(queue.add(Watch::user(), 0)?, 1, 0)?;
    }
    assert_eq!(sleeper.join().unwrap(), 2);
    assert_eq!(counter(&queue, "wakeups"), 1);
    Ok(())
}

#[test]
fn a_dropped_waiter_leaves_its_events_to_the_next() -> Result {
    on_each_queue(|queue, _| {
        for token in 0..5 {
            queue.post(queue.add(Watch::user(), token)?, 1, 0)?;
        }
        for token in 0..5 {
            assert_eq!(next(&mut Waiter::with_batch(queue, 4)).token, token);
        }
        Ok(())
    })
}

static HANDLED: AtomicU32 = AtomicU32::new(0);

extern "C" fn count(_: i32) {
    HANDLED.fetch_add(1, SeqCst);
}

#[test]
fn a_handler_neither_ends_the_wait_nor_repeats_its_changes() {
    let test = |queue: &Queue, waiter: &mut Waiter| {
        let (me, before) = (process::id(), HANDLED.load(SeqCst));
        let bell = queue.add(Watch::user(), 0)?;
        // A second ADD of this would be refused, and come back as an event.
        waiter.add(timer(PATIENCE * 2), 0)?;
        thread::scope(|scope| {
            scope.spawn(|| {
                kevent::block_signals(&[libc::SIGUSR1]).unwrap();
                eventually(|| counter(queue, "waiters") == 1);
                kill(me, libc::SIGUSR1);
                eventually(|| HANDLED.load(SeqCst) > before && counter(queue, "waiters") == 1);
                queue.post(bell, 1, 0).unwrap();
            });
            assert_eq!(next(waiter).watch, bell);
        });
        Ok(())
    };
    fork(|| {
        handle(libc::SIGUSR1, count);
        on_each_queue(test)
    })
    .join();
}

#[test]
fn a_signal_mask_lets_a_blocked_signal_end_the_wait() {
    fork(|| {
        handle(libc::SIGUSR1, count);
        kevent::block_signals(&[libc::SIGUSR1])?;
        on_each_queue(|_, waiter| {
            let before = HANDLED.load(SeqCst);
            kill(process::id(), libc::SIGUSR1);
            assert_fails(waiter.set_signal_mask(Some(&[65])), ErrorKind::InvalidInput);
            waiter.set_signal_mask(Some(&[libc::SIGUSR1]))?;
            assert!(waiter.wait_timeout(MOMENT)?.is_none());
            assert_eq!(HANDLED.load(SeqCst), before);
            waiter.set_signal_mask(Some(&[]))?;
            assert_fails(waiter.wait_timeout(PATIENCE), ErrorKind::Interrupted);
            assert_eq!(HANDLED.load(SeqCst), before + 1);
            Ok(())
        })
    })
    .join();
}
