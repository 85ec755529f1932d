// SPDX-License-Identifier: MIT OR Apache-2.0
//! Handlers, and the threads that they run on.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{process, thread};

use kevent::dispatch::{Dispatcher, Scheduling, Server};
use kevent::{Class, Messages, Queue, Timer, Watch};

use crate::support::*;

const INPUT: Class = Class::new("input", 1);
const KEY: u32 = INPUT.code(1);
const MOUSE: u32 = INPUT.code(2);

type Journal<T> = Rc<RefCell<Vec<T>>>;

fn drain(dispatcher: &mut Dispatcher) -> Result {
    while dispatcher.run_once(Duration::ZERO)? {}
    Ok(())
}

/// Has the first word of each message noted in `journal`.
fn note(
    dispatcher: &mut Dispatcher,
    messages: impl Into<Messages>,
    journal: &Journal<u64>,
) -> Result {
    let journal = journal.clone();
    dispatcher.on_messages(messages, move |_, message| {
        journal.borrow_mut().push(message.data[0]);
        Ok(())
    })
}

fn send(queue: &Queue, code: u32, words: impl IntoIterator<Item = u64>) -> Result {
    words
        .into_iter()
        .try_for_each(|word| queue.send_message(process::id(), code, [word, 0]))
}

#[test]
fn a_handler_can_ignore_itself_and_others_and_watch_more() -> Result {
    on_each_queue(|queue, _| {
        let mut dispatcher = Dispatcher::new(queue);
        let (victim, ran) = (Rc::new(Cell::new(None)), Rc::new(Cell::new(false)));
        let (doomed, flag) = (victim.clone(), ran.clone());
        let first = dispatcher.watch(Watch::user(), move |dispatcher, event| {
            dispatcher.ignore(doomed.get().unwrap())?;
            dispatcher.ignore(event.watch)?;
            let flag = flag.clone();
            dispatcher.watch(timer(MOMENT), move |_, _| {
                flag.set(true);
                Ok(())
            })?;
            Ok(())
        })?;
        let second = dispatcher.watch(Watch::user(), |_, _| panic!("it was ignored"))?;
        victim.set(Some(second));
        queue.post(first, 1, 0)?;
        queue.post(second, 1, 0)?;
        dispatcher.run()?;
        assert!(ran.get());
        assert_eq!((Rc::strong_count(&ran), counter(queue, "watches")), (1, 0));
        Ok(())
    })
}

#[test]
fn an_error_or_a_stop_ends_the_run_and_keeps_the_handler() -> Result {
    let queue = Queue::new()?;
    let mut dispatcher = Dispatcher::new(&queue);
    let mut calls = 0;
    dispatcher.watch(Watch::timer(Timer::every(MOMENT)), move |dispatcher, _| {
        calls += 1;
        match calls {
            1 => return Err(ErrorKind::Unsupported.into()),
            2 => return dispatcher.run(),
            _ => dispatcher.stop(),
        }
        Ok(())
    })?;
    assert_fails(dispatcher.run(), ErrorKind::Unsupported);
    assert_fails(dispatcher.run(), ErrorKind::InvalidInput);
    dispatcher.run()?;
    drop(dispatcher);
    assert_eq!(counter(&queue, "watches"), 0);
    Ok(())
}

#[test]
fn a_handle_s_handler_hears_of_the_close() -> Result {
    let mut dispatcher = Dispatcher::new(&Queue::new()?);
    drop(dispatcher.add_handle(|_, _| Err(ErrorKind::BrokenPipe.into()))?);
    assert_fails(dispatcher.run(), ErrorKind::BrokenPipe);
    dispatcher.run()
}

#[test]
fn held_messages_keep_their_order_even_if_they_were_fetched() -> Result {
    on_each_queue(|queue, _| {
        let (mut dispatcher, journal) = (Dispatcher::new(queue), Journal::default());
        note(&mut dispatcher, KEY, &journal)?;
        send(queue, KEY, 1..=4)?;
        for (handled, word) in [(1, 5), (2, 6)] {
            assert!(dispatcher.run_once(PATIENCE)?);
            dispatcher.hold_messages(KEY)?;
            send(queue, KEY, [word])?;
            drain(&mut dispatcher)?;
            assert_eq!(journal.borrow().len(), handled);
            dispatcher.resume_messages(KEY)?;
        }
        drain(&mut dispatcher)?;
        assert_eq!(journal.take(), [1, 2, 3, 4, 5, 6]);
        Ok(())
    })
}

#[test]
fn dropped_messages_never_arrive_whether_or_not_the_dispatcher_ran() -> Result {
    on_each_queue(|queue, _| {
        let (mut dispatcher, journal) = (Dispatcher::new(queue), Journal::default());
        note(&mut dispatcher, KEY, &journal)?;
        dispatcher.hold_messages(KEY)?;
        send(queue, KEY, [1])?;
        dispatcher.drop_messages(KEY)?;
        send(queue, KEY, [2])?;
        drain(&mut dispatcher)?;
        send(queue, KEY, [3])?;
        dispatcher.resume_messages(KEY)?;
        send(queue, KEY, [4])?;
        drain(&mut dispatcher)?;
        assert_eq!(journal.take(), [4]);
        Ok(())
    })
}

#[test]
fn a_class_s_name_covers_its_codes_and_no_others() -> Result {
    let queue = Queue::new()?;
    let (mut dispatcher, journal) = (Dispatcher::new(&queue), Journal::default());
    note(&mut dispatcher, INPUT, &journal)?;
    note(
        &mut dispatcher,
        Messages::code(KEY).backlog(1).priority(9),
        &journal,
    )?;
    note(&mut dispatcher, 7, &journal)?;
    assert_fails(dispatcher.hold_messages("output"), ErrorKind::NotFound);
    assert_fails(dispatcher.hold_messages(MOUSE), ErrorKind::NotFound);

    dispatcher.hold_messages("input")?;
    for (code, word) in [(MOUSE, 1), (KEY, 2), (7, 3)] {
        send(&queue, code, [word])?;
    }
    assert_fails(send(&queue, KEY, [0]), ErrorKind::WouldBlock);
    drain(&mut dispatcher)?;
    dispatcher.resume_messages(INPUT)?;
    drain(&mut dispatcher)?;
    assert_eq!(journal.take(), [3, 2, 1]);

    dispatcher.ignore_messages("input")?;
    assert_fails(send(&queue, KEY, [0]), ErrorKind::ConnectionRefused);
    Ok(())
}

#[test]
fn a_buffer_refills_behind_what_the_handler_left() -> Result {
    on_each_queue(|queue, _| {
        let (mut dispatcher, journal) = (Dispatcher::new(queue), Journal::default());
        let (socket, mut peer) = UnixStream::pair()?;
        peer.write_all(b"abcdefghijk")?;
        drop(peer);
        let records = journal.clone();
        dispatcher.on_data(&socket, 4, move |_, received| {
            let whole = if matches!(received.result, Ok(0)) {
                received.buffer.len()
            } else {
                received.buffer.len() / 3 * 3
            };
            records
                .borrow_mut()
                .push(received.buffer.drain(..whole).collect::<Vec<_>>());
            Ok(())
        })?;
        dispatcher.run()?;
        assert_eq!(journal.take(), [&b"abc"[..], b"def", b"ghi", b"", b"jk"]);
        Ok(())
    })
}

#[test]
fn refilling_passes_an_empty_datagram_and_ends_at_a_full_buffer() -> Result {
    let (mut dispatcher, journal) = (Dispatcher::new(&Queue::new()?), Journal::default());
    let (socket, peer) = UnixDatagram::pair()?;
    assert_fails(
        dispatcher.on_data(&socket, 0, |_, _| Ok(())),
        ErrorKind::InvalidInput,
    );
    peer.send(b"")?;
    peer.send(b"full")?;
    let results = journal.clone();
    dispatcher.on_data(&socket, 4, move |_, received| {
        results.borrow_mut().push(
            received
                .result
                .as_ref()
                .copied()
                .map_err(io::Error::raw_os_error),
        );
        Ok(())
    })?;
    dispatcher.run()?;
    assert_eq!(journal.take(), [Ok(0), Ok(4), Err(Some(libc::ENOBUFS))]);
    Ok(())
}

/// The calling thread's id, policy, real-time priority and nice value.
pub fn scheduling() -> (u32, i32, i32, i32) {
    let mut parameters = libc::sched_param { sched_priority: -1 };
    // SAFETY: `parameters` is writable, and the rest are numbers.
    unsafe {
        libc::sched_getparam(0, &mut parameters);
        (
            kevent::thread_id(),
            libc::sched_getscheduler(0),
            parameters.sched_priority,
            libc::getpriority(libc::PRIO_PROCESS, 0),
        )
    }
}

#[test]
fn a_server_runs_handlers_on_its_thread_at_its_priority() -> Result {
    let before = scheduling();
    for (chosen, policy, priority, nice) in [
        (Scheduling::Nice(-5), libc::SCHED_OTHER, 0, -5),
        (Scheduling::Fifo(10), libc::SCHED_FIFO, 10, before.3),
        (Scheduling::RoundRobin(20), libc::SCHED_RR, 20, before.3),
    ] {
        let (queue, (report, reports)) = (Queue::new()?, mpsc::channel());
        let server = Server::spawn(thread::Builder::new(), chosen, &queue, |dispatcher| {
            dispatcher.on_messages(Messages::code(1).for_this_thread(), move |_, _| {
                report.send(scheduling()).map_err(io::Error::other)
            })
        })?;
        assert_fails(send(&queue, 1, [0]), ErrorKind::ConnectionRefused);
        queue.send_message(server.thread_id(), 1, [0; 2])?;
        assert_eq!(
            reports.recv_timeout(PATIENCE),
            Ok((server.thread_id(), policy, priority, nice))
        );
        server.stop()?;
    }
    assert_eq!(scheduling(), before);
    Ok(())
}

#[test]
fn a_server_reports_what_went_wrong() -> Result {
    let queue = Queue::new()?;
    let spawn = |scheduling, setup: fn(&mut Dispatcher) -> Result| {
        Server::spawn(thread::Builder::new(), scheduling, &queue, setup)
    };
    assert_fails(
        spawn(Scheduling::Fifo(0), |_| Ok(())),
        ErrorKind::InvalidInput,
    );
    assert_fails(
        spawn(Scheduling::Nice(20), |_| Ok(())),
        ErrorKind::InvalidInput,
    );
    assert_fails(
        spawn(Scheduling::Inherit, |_| Err(ErrorKind::Unsupported.into())),
        ErrorKind::Unsupported,
    );
    let failing = spawn(Scheduling::Inherit, |dispatcher| {
        dispatcher
            .watch(timer(MOMENT), |_, _| Err(ErrorKind::TimedOut.into()))
            .map(drop)
    })?;
    assert_fails(failing.join(), ErrorKind::TimedOut);
    drop(spawn(Scheduling::Inherit, |_| Ok(()))?);
    assert_eq!(counter(&queue, "watches"), 0);
    Ok(())
}

/// Spins, without a call that could run a handler in any other way.
fn spin_until(condition: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !condition() && start.elapsed() < PATIENCE {}
    condition()
}

#[test]
fn handlers_interrupt_background_work_on_its_own_thread() -> Result {
    static TICKS: AtomicU32 = AtomicU32::new(0);
    on_each_queue(|queue, _| {
        let work = || {
            let (mut dispatcher, me) = (Dispatcher::new(queue), kevent::thread_id());
            dispatcher.watch(Watch::timer(Timer::every(MOMENT * 10)), move |_, _| {
                TICKS.fetch_add(u32::from(kevent::thread_id() == me), SeqCst);
                Ok(())
            })?;
            // SAFETY: the work only reads the clock and an atomic.
            let interrupted = unsafe {
                dispatcher.interrupt(libc::SIGIO, |_| {
                    let before = TICKS.load(SeqCst);
                    spin_until(|| TICKS.load(SeqCst) >= before + 3)
                })
            }?;
            assert!(interrupted);
            Ok(())
        };
        thread::scope(|scope| scope.spawn(work).join().unwrap())
    })
}

#[test]
fn a_masked_section_defers_handlers_and_their_error_comes_back() -> Result {
    let mut dispatcher = Dispatcher::new(&Queue::new()?);
    let ran = Rc::new(Cell::new(false));
    let flag = ran.clone();
    let bell = dispatcher.watch(Watch::user(), move |_, _| {
        flag.set(true);
        Err(ErrorKind::Unsupported.into())
    })?;
    // SAFETY: all the work is in the masked section.
    let result = unsafe {
        dispatcher.interrupt(libc::SIGIO, |interrupts| {
            interrupts.masked(|dispatcher| {
                dispatcher.queue().post(bell, 1, 0).unwrap();
                thread::sleep(MOMENT * 10);
                assert!(!ran.get());
            });
            assert!(interrupts.is_stopped());
        })
    };
    assert_fails(result, ErrorKind::Unsupported);

    ran.set(false);
    dispatcher.queue().post(bell, 1, 0)?;
    thread::sleep(MOMENT * 10);
    assert!(!ran.get());
    assert_fails(dispatcher.run(), ErrorKind::Unsupported);
    Ok(())
}
