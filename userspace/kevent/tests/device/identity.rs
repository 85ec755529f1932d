// SPDX-License-Identifier: MIT OR Apache-2.0
//! A change reaches the file and the watch that were meant, in the order that was meant.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::thread;

use kevent::{Kind, PollEvents, Queue, Watch};

use crate::support::*;

#[test]
fn a_watch_never_passes_to_the_next_file_with_its_number() -> Result {
    on_each_queue(|_, waiter| {
        let (socket, _peer) = UnixStream::pair()?;
        let number = socket.as_raw_fd();
        waiter.add(Watch::readable(&socket), 0)?;
        drop(socket);
        let (other, _its_peer) = readable_pair();
        assert_eq!(other.as_raw_fd(), number);
        assert_quiet(waiter);
        Ok(())
    })
}

#[test]
fn a_send_outlives_its_socket() -> Result {
    on_each_queue(|_, waiter| {
        for len in [5, 1_000_000] {
            let (socket, mut peer) = UnixStream::pair()?;
            let id = waiter.add(Watch::send(&socket), 0)?;
            waiter.start_send(id, vec![7; len])?;
            drop(socket);
            let reader = thread::spawn(move || peer.read_to_end(&mut Vec::new()));
            unpack!(Kind::Sent(done) = next(waiter).kind);
            assert_eq!((done.result?, reader.join().unwrap()?), (len, len));
        }
        Ok(())
    })
}

#[test]
fn abandoning_a_long_send_lets_its_socket_close() -> Result {
    let mut waiter = Queue::new()?.waiter();
    let (socket, mut peer) = UnixStream::pair()?;
    let id = waiter.add(Watch::send(&socket), 0)?;
    waiter.start_send(id, vec![7; 1_000_000])?;
    drop(socket);
    waiter.remove(id)?;
    peer.set_nonblocking(true)?;
    peer.read_to_end(&mut Vec::new()).map(drop)
}

#[test]
fn a_flushed_send_completes_on_any_waiter() -> Result {
    on_each_queue(|queue, other| {
        let (socket, _peer) = UnixStream::pair()?;
        let mut sender = queue.waiter();
        sender.start_send(queue.add(Watch::send(&socket), 0)?, vec![0])?;
        thread::scope(|scope| {
            let taker = scope.spawn(|| next(other).kind);
            eventually(|| counter(queue, "waiters") == 1);
            sender.flush()?;
            unpack!(Kind::Sent(_) = taker.join().unwrap());
            Ok(())
        })
    })
}

#[test]
fn a_run_of_sends_starves_nothing() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, _peer) = UnixStream::pair()?;
        let (send, bell) = (
            queue.add(Watch::send(&socket), 0)?,
            queue.add(Watch::user(), 0)?,
        );
        queue.post(bell, 1, 0)?;
        let heard = (0..10).any(|_| {
            waiter.start_send(send, vec![0]).unwrap();
            next(waiter).watch == bell
        });
        assert!(heard);
        Ok(())
    })
}

#[test]
fn an_id_that_is_younger_than_a_duplicate_means_nothing_there() -> Result {
    let queue = Queue::new()?;
    let [old, ended] = [queue.add(Watch::user(), 0)?, queue.add(Watch::user(), 0)?];
    queue.remove(ended)?;
    let copy = queue.duplicate()?;
    let (ours, theirs) = (queue.add(Watch::user(), 1)?, copy.add(Watch::user(), 2)?);
    let grandchild = copy.duplicate()?;
    assert_ne!(ours, theirs);
    for (queue, foreign) in [(&copy, ours), (&queue, theirs), (&grandchild, ours)] {
        assert_fails(queue.remove(foreign), ErrorKind::InvalidInput);
        assert_fails(queue.post(foreign, 1, 0), ErrorKind::InvalidInput);
    }
    for (queue, id) in [
        (&copy, old),
        (&copy, theirs),
        (&grandchild, old),
        (&grandchild, theirs),
    ] {
        queue.remove(ended)?;
        queue.post(id, 1, 0)?;
        assert_eq!(next(&mut queue.waiter()).watch, id);
    }
    Ok(())
}

#[test]
fn a_gathered_change_does_not_undo_a_later_one() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, _peer) = readable_pair();
        let id = queue.add(Watch::readable(&socket).disabled(), 0)?;
        waiter.modify(id, Watch::readable(&socket).once().priority(9))?;
        queue.pause(id)?;
        assert_quiet(waiter);
        queue.resume(id)?;
        assert_eq!(next(waiter).priority, 9);

        let alarm = waiter.add(timer(PATIENCE * 2), 0)?;
        queue.modify(alarm, timer(MOMENT))?;
        unpack!(Kind::Timer { .. } = next(waiter).kind);

        let bell = queue.add(Watch::user().disabled(), 0)?;
        waiter.post(bell, 1, 1)?;
        queue.post(bell, 2, 2)?;
        waiter.resume(bell)?;
        unpack!(
            Kind::User {
                bits: 3,
                data: 2,
                ..
            } = next(waiter).kind
        );

        let (job, handle) = queue.add_handle(0)?;
        queue.add(Watch::readable(&handle), 0)?;
        waiter.set_readiness(job, PollEvents::IN)?;
        queue.set_readiness(job, PollEvents::empty())?;
        assert_quiet(waiter);
        Ok(())
    })
}

#[test]
fn starting_a_timer_over_takes_back_an_expiry_that_was_fetched() -> Result {
    on_each_queue(|queue, waiter| {
        for (idle, gathered) in [(timer(MOMENT), true), (timer(MOMENT).dispatch(), false)] {
            let bell = queue.add(Watch::user().once(), 0)?;
            queue.post(bell, 1, 0)?;
            let id = queue.add(idle, 0)?;
            let unclaimed = || queue.ring().map_or(0, |ring| ring.len() as u64);
            eventually(|| counter(queue, "pending") + unclaimed() == 2);
            assert_eq!(next(waiter).watch, bell);
            match gathered {
                true => waiter.modify(id, timer(PATIENCE))?,
                false => queue.modify(id, timer(PATIENCE))?,
            }
            assert_quiet(waiter);
            queue.modify(id, timer(MOMENT))?;
            assert_eq!(next(waiter).watch, id);
        }
        Ok(())
    })
}

#[test]
fn a_timer_that_threads_race_to_restart_still_fires() -> Result {
    let queue = Queue::new()?;
    let mut waiter = queue.waiter();
    for _ in 0..scaled(20) {
        let id = queue.add(timer(MOMENT).dispatch(), 0)?;
        let restart = || (0..50).for_each(|_| queue.rearm(id).unwrap());
        thread::scope(|scope| _ = [scope.spawn(restart), scope.spawn(restart)]);
        assert_eq!(next(&mut waiter).watch, id);
        queue.remove(id)?;
    }
    Ok(())
}

#[test]
fn rearming_pausing_and_resuming_keep_every_option() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, mut peer) = UnixStream::pair()?;
        peer.write_all(b"x")?;
        let id = queue.add(Watch::readable(&socket).dispatch().priority(7).group(2), 0)?;
        let reported_once = |waiter: &mut _| {
            let event = next(waiter);
            assert_eq!((event.watch, event.priority, event.group), (id, 7, 2));
            assert_quiet(waiter);
        };
        reported_once(waiter);
        assert_fails(
            queue.modify(id, Watch::readable(&socket).priority(32)),
            ErrorKind::InvalidInput,
        );
        queue.rearm(id)?;
        reported_once(waiter);
        waiter.resume(id)?;
        assert_quiet(waiter);
        waiter.rearm(id)?;
        waiter.pause(id)?;
        assert_quiet(waiter);
        waiter.resume(id)?;
        reported_once(waiter);

        assert_fails(
            queue.rearm(queue.add(Watch::recv(&socket), 0)?),
            ErrorKind::InvalidInput,
        );
        queue.remove(id)?;
        assert_fails(queue.rearm(id), ErrorKind::NotFound);
        Ok(())
    })
}

#[test]
fn a_refusal_names_its_cause() -> Result {
    let queue = Queue::new()?;
    let mut waiter = queue.waiter();
    let file = File::create(scratch_directory("refusal").join("file"))?;
    queue.add(Watch::messages(7), 0)?;
    for (watch, kind, cause) in [
        (
            Watch::readable(&file),
            ErrorKind::PermissionDenied,
            "regular file",
        ),
        (
            Watch::messages(7),
            ErrorKind::AlreadyExists,
            "message code 7",
        ),
        (
            Watch::user().priority(32),
            ErrorKind::InvalidInput,
            "priority 32",
        ),
        (Watch::user().group(16), ErrorKind::InvalidInput, "group 16"),
    ] {
        let gathered = waiter.add(watch, 0).err().unwrap_or_else(|| {
            unpack!(Kind::Failed(error) = next(&mut waiter).kind);
            error
        });
        for error in [queue.add(watch, 0).unwrap_err(), gathered] {
            assert_eq!(error.kind(), kind);
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
    Ok(())
}
