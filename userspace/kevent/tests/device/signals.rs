// SPDX-License-Identifier: MIT OR Apache-2.0
//! Signals, whatever the threads' masks are and whatever the process goes on to start.

use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::{mem, ptr, thread};

use kevent::{Kind, Queue, Signal, Waiter, Watch};
use libc::{SIGTERM, SIGUSR1};

use crate::support::*;

#[track_caller]
fn signal(waiter: &mut Waiter) -> Signal {
    unpack!(Kind::Signal(signal) = next(waiter).kind);
    signal
}

fn assert_a_child_can_be_terminated() -> Result {
    let mut child = Command::new("sleep").arg("60").spawn()?;
    kill(child.id(), SIGTERM);
    assert_eq!(child.wait()?.signal(), Some(SIGTERM));
    Ok(())
}

/// The signal that ends a forked process which runs `body`.
fn fatal_signal(body: impl FnOnce() -> Result) -> i32 {
    let mut status = 0;
    // SAFETY: `status` is writable.
    unsafe { libc::waitpid(fork(body).0 as i32, &mut status, 0) };
    libc::WTERMSIG(status)
}

#[test]
fn a_child_starts_clean_before_and_after_a_signal() {
    fork(|| {
        kevent::block_signals(&[SIGTERM])?;
        assert_a_child_can_be_terminated()?;
        // With no watch yet, it has to wait for one.
        kill(process::id(), SIGTERM);
        let mut waiter = Queue::new()?.waiter();
        waiter.add(Watch::signal(SIGTERM), 0)?;
        for _ in 0..2 {
            let signal = signal(&mut waiter);
            assert_eq!((signal.pid, signal.code), (process::id(), libc::SI_USER));
            assert_a_child_can_be_terminated()?;
            kill(process::id(), SIGTERM);
        }
        Ok(())
    })
    .join();
}

#[test]
fn a_signal_is_an_event_although_running_threads_do_not_block_it() {
    fork(|| {
        thread::spawn(|| thread::sleep(PATIENCE));
        on_each_queue(|queue, waiter| {
            let id = queue.add(Watch::signal(SIGTERM).dispatch().priority(4), 7)?;
            kill(process::id(), SIGTERM);
            let event = next(waiter);
            assert_eq!((event.watch, event.token, event.priority), (id, 7, 4));
            kill(process::id(), SIGTERM);
            assert_quiet(waiter);
            waiter.rearm(id)?;
            assert_eq!(signal(waiter).number, SIGTERM);
            assert_eq!(counter(&queue.duplicate()?, "watches"), 0);

            queue.remove(id)?;
            queue.add(Watch::signal(SIGTERM).once(), 0)?;
            kill(process::id(), SIGTERM);
            assert!(next(waiter).last);
            assert_quiet(waiter);
            assert_eq!(counter(queue, "watches"), 0);
            Ok(())
        })
    })
    .join();
}

#[test]
fn queued_signals_keep_their_values_and_order_blocked_or_not() {
    fork(|| {
        let (number, mut waiter) = (libc::SIGRTMIN(), Queue::new()?.waiter());
        waiter.add(Watch::signal(number), 0)?;
        for how in [libc::SIG_UNBLOCK, libc::SIG_BLOCK] {
            // SAFETY: zeros are an empty set, and the values are never used as addresses.
            unsafe {
                let mut set = mem::zeroed();
                libc::sigaddset(&mut set, number);
                libc::pthread_sigmask(how, &set, ptr::null_mut());
                for value in 1..=3 {
                    let sival_ptr = ptr::without_provenance_mut(value);
                    libc::sigqueue(libc::getpid(), number, libc::sigval { sival_ptr });
                }
            }
            let seen = [(); 3].map(|()| signal(&mut waiter));
            assert_eq!(
                seen.map(|it| (it.value, it.code)),
                [1, 2, 3].map(|n| (n, libc::SI_QUEUE))
            );
        }
        Ok(())
    })
    .join();
}

#[test]
fn an_earlier_handler_still_runs() {
    static HANDLED: AtomicU32 = AtomicU32::new(0);
    extern "C" fn count(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    fork(|| {
        handle(SIGUSR1, count);
        let mut waiter = Queue::new()?.waiter();
        waiter.add(Watch::signal(SIGUSR1), 0)?;
        kill(process::id(), SIGUSR1);
        assert_eq!(
            (signal(&mut waiter).number, HANDLED.load(SeqCst)),
            (SIGUSR1, 1)
        );
        Ok(())
    })
    .join();
}

#[test]
fn a_signal_takes_its_course_after_the_watch_and_in_a_forked_child() {
    fork(|| {
        let mut waiter = Queue::new()?.waiter();
        let id = waiter.add(Watch::signal(SIGTERM), 0)?;
        assert_eq!(fatal_signal(|| Ok(kill(process::id(), SIGTERM))), SIGTERM);
        assert_quiet(&mut waiter);
        waiter.queue().remove(id)?;
        let after_a_watch = || {
            Queue::new()?.add(Watch::signal(SIGTERM), 0)?;
            kill(process::id(), SIGTERM);
            Ok(())
        };
        assert_eq!(fatal_signal(after_a_watch), SIGTERM);
        Ok(())
    })
    .join();
}

#[cfg(feature = "tokio")]
#[test]
fn a_signal_is_an_event_on_a_multi_threaded_runtime() {
    fork(|| {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime
            .worker_threads(2)
            .enable_io()
            .build()?
            .block_on(async {
                let queue = Queue::new()?;
                queue.add(Watch::signal(SIGTERM), 0)?;
                let mut events = kevent::EventStream::new(&queue)?;
                kill(process::id(), SIGTERM);
                unpack!(Kind::Signal(_) = events.next_event().await?.kind);
                Ok(())
            })
    })
    .join();
}
