// SPDX-License-Identifier: MIT OR Apache-2.0
//! What a dispatcher owns, when its run ends, and how it is scheduled and found.

use std::cell::RefCell;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::time::Duration;
use std::{process, thread};

use kevent::dispatch::{Dispatcher, Scheduling, Server};
use kevent::{Class, Messages, Queue, Watch};

use crate::dispatcher::scheduling;
use crate::support::*;

#[test]
fn a_queue_has_one_server_at_a_time() -> Result {
    let queue = Queue::new()?;
    let spawn = || {
        Server::spawn(
            thread::Builder::new(),
            Scheduling::Inherit,
            &queue,
            |dispatcher| dispatcher.watch(Watch::user(), |_, _| Ok(())).map(drop),
        )
    };
    let first = spawn()?;
    assert_fails(spawn(), ErrorKind::ResourceBusy);
    assert_fails(
        Dispatcher::new(&queue).run_once(Duration::ZERO),
        ErrorKind::ResourceBusy,
    );
    first.stop()?;
    spawn()?.stop()
}

#[test]
fn a_server_with_nothing_left_to_serve_can_be_joined() -> Result {
    let setup =
        |dispatcher: &mut Dispatcher| dispatcher.watch(timer(MOMENT), |_, _| Ok(())).map(drop);
    Server::spawn(
        thread::Builder::new(),
        Scheduling::Inherit,
        &Queue::new()?,
        setup,
    )?
    .join()
}

#[test]
fn a_run_ends_when_its_last_watch_is_removed_or_closed_behind_its_back() -> Result {
    on_each_queue(|queue, waiter| {
        let mut dispatcher = Dispatcher::new(queue);
        let mut run_while =
            |prepare: &mut dyn FnMut(&mut Dispatcher) -> Box<dyn FnOnce() + Send>| {
                let end = prepare(&mut dispatcher);
                thread::scope(|scope| {
                    scope.spawn(|| {
                        eventually(|| counter(queue, "waiters") == 1);
                        end();
                    });
                    dispatcher.run()
                })
            };
        run_while(&mut |dispatcher| {
            let (id, queue) = (
                dispatcher.watch(Watch::user(), |_, _| Ok(())),
                queue.clone(),
            );
            Box::new(move || queue.remove(id.unwrap()).unwrap())
        })?;
        let (socket, _peer) = UnixStream::pair()?;
        let mut socket = Some(socket);
        run_while(&mut |dispatcher| {
            let socket = socket.take().unwrap();
            dispatcher.on_data(&socket, 8, |_, _| Ok(())).unwrap();
            Box::new(move || drop(socket))
        })?;

        waiter.remove(dispatcher.watch(Watch::user(), |_, _| Ok(()))?)?;
        waiter.flush()?;
        dispatcher.run()?;
        assert_eq!(counter(queue, "watches"), 0);
        Ok(())
    })
}

#[test]
fn a_handler_can_own_its_source_which_closes_with_it() -> Result {
    let mut dispatcher = Dispatcher::new(&Queue::new()?);
    let [(polled, mut first), (received, mut second)] = [readable_pair(), readable_pair()];
    dispatcher.watch_owned(
        polled,
        |it| Watch::readable(it).once(),
        |_, socket, _| {
            socket.read_exact(&mut [0])?;
            socket.write_all(b"1")
        },
    )?;
    dispatcher.on_data_owned(received, 8, |_, socket, done| {
        socket.write_all(done.buffer.drain(..).as_slice())
    })?;
    second.shutdown(std::net::Shutdown::Write)?;
    dispatcher.run()?;
    assert_eq!(std::io::read_to_string(&mut first)?, "1");
    assert_eq!(std::io::read_to_string(&mut second)?, "x");
    Ok(())
}

#[test]
fn an_event_with_no_handler_can_be_heard_and_a_failure_is() -> Result {
    let mut dispatcher = Dispatcher::new(&Queue::new()?);
    dispatcher.waiter().add(Watch::user().priority(32), 0)?;
    assert_fails(dispatcher.run_once(PATIENCE), ErrorKind::InvalidInput);
    dispatcher.on_unhandled(|_, _| Err(ErrorKind::Unsupported.into()));
    dispatcher.waiter().add(timer(MOMENT), 0)?;
    assert_fails(dispatcher.run_once(PATIENCE), ErrorKind::Unsupported);
    Ok(())
}

#[test]
fn each_handler_runs_at_its_event_s_priority_and_the_thread_goes_back() -> Result {
    let (queue, before) = (Queue::new()?, scheduling());
    let mut dispatcher = Dispatcher::new(&queue);
    dispatcher.set_scheduling(20.., Scheduling::Fifo(10))?;
    dispatcher.set_scheduling(1..10, Scheduling::Nice(7))?;
    assert_fails(
        dispatcher.set_scheduling(32.., Scheduling::Nice(0)),
        ErrorKind::InvalidInput,
    );
    assert_fails(
        dispatcher.set_scheduling(.., Scheduling::Fifo(0)),
        ErrorKind::InvalidInput,
    );
    let seen = Rc::new(RefCell::new(Vec::new()));
    for priority in [0, 5, 25] {
        let seen = seen.clone();
        let note = move |_: &mut _, _| Ok(seen.borrow_mut().push(scheduling()));
        queue.post(
            dispatcher.watch(Watch::user().once().priority(priority), note)?,
            1,
            0,
        )?;
    }
    dispatcher.run()?;
    let (me, _, _, nice) = before;
    assert_eq!(
        seen.take(),
        [
            (me, libc::SCHED_FIFO, 10, nice),
            (me, libc::SCHED_OTHER, 0, 7),
            before
        ]
    );

    dispatcher.watch(timer(MOMENT).priority(31), |_, _| {
        panic::resume_unwind(Box::new(()))
    })?;
    assert!(panic::catch_unwind(AssertUnwindSafe(|| dispatcher.run())).is_err());
    assert_eq!(scheduling(), before);
    Ok(())
}

#[test]
fn a_scheduling_with_no_way_back_is_refused() {
    fork(|| {
        let mut dispatcher = Dispatcher::new(&Queue::new()?);
        become_nobody();
        let before = scheduling();
        for chosen in [Scheduling::Nice(19), Scheduling::Fifo(1)] {
            assert_fails(
                dispatcher.set_scheduling(.., chosen),
                ErrorKind::PermissionDenied,
            );
        }
        assert_eq!(scheduling(), before);
        Ok(())
    })
    .join();
}

#[test]
fn a_stranger_finds_a_class_by_its_name() -> Result {
    const SPOOL: Class = Class::new("test.spool", 11);
    let (mut dispatcher, me) = (Dispatcher::new(&Queue::new()?), process::id());
    assert_fails(Class::lookup("test.spool"), ErrorKind::NotFound);
    assert_fails(Class::lookup(&"x".repeat(200)), ErrorKind::InvalidInput);
    dispatcher.on_messages(
        Messages::class(SPOOL).admit_anyone(),
        |dispatcher, message| {
            assert_eq!(message.code, SPOOL.code(3));
            dispatcher.ignore_messages(SPOOL)
        },
    )?;
    let published = dispatcher.publish_class(SPOOL)?;
    assert_fails(
        dispatcher.publish_class(Class::new("test.spool", 2)),
        ErrorKind::AlreadyExists,
    );
    fork(|| {
        let queue = Queue::new()?;
        become_nobody();
        let found = Class::lookup("test.spool")?;
        assert_eq!((found.number, found.pid, found.uid), (11, me, 0));
        queue.send_message(found.pid, found.code(3), [0; 2])
    })
    .join();
    dispatcher.run()?;
    dispatcher.ignore(published)?;
    assert_fails(Class::lookup("test.spool"), ErrorKind::NotFound);
    Ok(())
}
