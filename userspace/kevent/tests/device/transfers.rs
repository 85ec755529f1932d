// SPDX-License-Identifier: MIT OR Apache-2.0
//! RECV and SEND, and the life of their buffers.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::{mem, thread};

use kevent::{Completion, Kind, Queue, RingMode, Waiter, Watch, WatchId};

use crate::allocator::{is_freed, tracked_buffer};
use crate::support::*;

#[track_caller]
fn completion(waiter: &mut Waiter) -> Completion {
    unpack!((Kind::Received(done) | Kind::Sent(done)) = next(waiter).kind);
    done
}

/// A socket whose watch has lent the tracked buffer to the kernel, and its peer.
fn receiving(waiter: &mut Waiter) -> io::Result<(WatchId, UnixStream, UnixStream)> {
    let (socket, peer) = UnixStream::pair()?;
    let id = waiter.add(Watch::recv(&socket), 0)?;
    waiter.start_recv(id, tracked_buffer())?;
    waiter.flush()?;
    Ok((id, socket, peer))
}

/// Checks that the kernel leaves a socket's data where it is.
fn assert_not_received(
    mut socket: &UnixStream,
    mut peer: &UnixStream,
    call: impl FnOnce(),
) -> Result {
    peer.write_all(b"x")?;
    call();
    socket.set_nonblocking(true)?;
    socket.read_exact(&mut [0])
}

#[test]
fn receiving_appends_until_end_of_file() -> Result {
    on_each_queue(|_, waiter| {
        let (id, _socket, mut peer) = receiving(waiter)?;
        peer.write_all(b"one")?;
        let done = completion(waiter);
        assert_eq!(done.result?, 3);
        peer.write_all(b"two")?;
        drop(peer);
        assert_quiet(waiter);
        waiter.start_recv(id, done.buffer)?;
        let done = completion(waiter);
        waiter.start_recv(id, done.buffer)?;
        let done = completion(waiter);
        assert_eq!((done.result?, &*done.buffer), (0, &b"onetwo"[..]));
        Ok(())
    })
}

#[test]
fn a_cut_datagram_says_so() -> Result {
    let mut waiter = Queue::new()?.waiter();
    let (socket, peer) = UnixDatagram::pair()?;
    let id = waiter.add(Watch::recv(&socket).priority(3), 0)?;
    waiter.start_recv(id, Vec::with_capacity(4))?;
    peer.send(b"too long")?;
    let event = next(&mut waiter);
    assert_eq!(event.priority, 3);
    unpack!(Kind::Received(done) = event.kind);
    assert_eq!(
        (&*done.buffer, done.truncated, done.control_lost),
        (&b"too "[..], true, false)
    );
    Ok(())
}

#[test]
fn a_long_send_completes_once_with_every_byte() -> Result {
    let data: Vec<_> = (0..1_000_000_u32).map(|n| (n % 251) as u8).collect();
    on_each_queue(|_, waiter| {
        let (socket, mut peer) = UnixStream::pair()?;
        let id = waiter.add(Watch::send(&socket), 0)?;
        waiter.start_send(id, data.clone())?;
        let reader = thread::spawn(move || {
            let mut all = Vec::new();
            peer.read_to_end(&mut all).map(|_| all)
        });
        let done = completion(waiter);
        assert_eq!((done.result?, done.buffer.len()), (data.len(), 0));
        waiter.start_send(id, Vec::new())?;
        assert_eq!(completion(waiter).result?, 0);
        drop(socket);
        assert!(reader.join().unwrap()? == data);
        Ok(())
    })
}

#[test]
fn a_failed_send_gives_back_what_is_unsent() -> Result {
    on_each_queue(|_, waiter| {
        let (socket, _) = UnixStream::pair()?;
        let id = waiter.add(Watch::send(&socket), 0)?;
        waiter.start_send(id, b"unsent".to_vec())?;
        let done = completion(waiter);
        assert_fails(done.result, ErrorKind::BrokenPipe);
        assert_eq!(done.buffer, b"unsent");

        drop(socket);
        waiter.start_send(id, done.buffer)?;
        let done = completion(waiter);
        assert_fails(done.result, ErrorKind::NotFound);
        assert_eq!(done.buffer, b"unsent");
        Ok(())
    })
}

#[test]
fn misuse_is_rejected_with_the_buffer() -> Result {
    let mut waiter = Queue::new()?.waiter();
    let (id, socket, _peer) = receiving(&mut waiter)?;
    let roomy = || {
        let mut buffer = Vec::with_capacity(9);
        buffer.extend(b"kept");
        buffer
    };
    let rejections = [
        (waiter.start_recv(id, roomy()), ErrorKind::ResourceBusy),
        (
            waiter.start_recv(id, b"kept".to_vec()),
            ErrorKind::InvalidInput,
        ),
        (waiter.start_send(id, roomy()), ErrorKind::InvalidInput),
        (
            Queue::new()?.waiter().start_recv(id, roomy()),
            ErrorKind::InvalidInput,
        ),
    ];
    for (result, kind) in rejections {
        let rejected = result.unwrap_err();
        assert_eq!(
            (rejected.error.kind(), &*rejected.buffer),
            (kind, &b"kept"[..])
        );
    }
    assert_fails(
        waiter.modify(id, Watch::recv(&socket)),
        ErrorKind::InvalidInput,
    );
    assert!(!is_freed());
    Ok(())
}

#[test]
fn removal_frees_the_buffer_only_once_the_kernel_knows() -> Result {
    on_each_queue(|_, waiter| {
        let (id, socket, peer) = receiving(waiter)?;
        waiter.remove(id)?;
        assert!(!is_freed());
        waiter.flush()?;
        assert!(is_freed());
        assert_not_received(&socket, &peer, || assert_quiet(waiter))
    })
}

#[test]
fn a_gathered_loan_of_a_freed_buffer_comes_to_nothing() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, peer) = UnixStream::pair()?;
        let id = waiter.add(Watch::recv(&socket), 0)?;
        waiter.start_recv(id, tracked_buffer())?;
        queue.remove(id)?;
        assert!(is_freed());
        queue.add(Watch::recv(&socket), 0)?;
        assert_not_received(&socket, &peer, || assert_quiet(waiter))
    })
}

#[test]
fn removal_with_a_completion_on_its_way_finishes_later() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, _peer) = UnixStream::pair()?;
        let id = waiter.add(Watch::send(&socket), 0)?;
        let mut buffer = tracked_buffer();
        buffer.push(0);
        waiter.start_send(id, buffer)?;
        waiter.flush()?;
        queue.remove(id)?;
        assert!(!is_freed());
        assert_quiet(waiter);
        assert!(is_freed());
        assert_eq!(counter(queue, "watches"), 0);
        Ok(())
    })
}

#[test]
fn the_buffer_outlives_a_dropped_or_forgotten_waiter() -> Result {
    for lose in [drop, mem::forget] as [fn(Waiter); 2] {
        let queue = Queue::new()?;
        let mut waiter = queue.waiter();
        let (_, _socket, mut peer) = receiving(&mut waiter)?;
        lose(waiter);
        assert!(!is_freed());
        peer.write_all(b"late")?;
        assert_eq!(completion(&mut queue.waiter()).buffer, b"late");
    }
    Ok(())
}

#[test]
fn dropping_the_queue_takes_the_buffer_from_a_surviving_descriptor() -> Result {
    let mut waiter = Queue::new()?.waiter();
    let mut survivor = File::from(waiter.queue().as_fd().try_clone_to_owned()?);
    let (_, socket, peer) = receiving(&mut waiter)?;
    waiter.add(timer(MOMENT), 0)?;
    drop(waiter);
    assert!(is_freed());
    assert_not_received(&socket, &peer, || {
        assert_eq!(survivor.read(&mut [0; 128]).unwrap(), 64)
    })
}

#[test]
fn a_forked_child_can_neither_use_nor_cancel_the_parent_s_transfer() -> Result {
    let mut slot = Some(Queue::new()?.waiter());
    let (id, _socket, mut peer) = receiving(slot.as_mut().unwrap())?;
    peer.write_all(b"mine")?;
    fork(|| {
        let mut inherited = slot.take().unwrap();
        assert_quiet(&mut inherited);
        assert_eq!(
            inherited
                .start_recv(id, Vec::with_capacity(8))
                .unwrap_err()
                .error
                .kind(),
            ErrorKind::InvalidInput
        );
        drop(inherited);
        assert!(is_freed());
        Ok(())
    })
    .join();
    assert_eq!(completion(slot.as_mut().unwrap()).buffer, b"mine");
    Ok(())
}

#[test]
fn a_completion_taken_by_another_process_exposes_no_memory() -> Result {
    let queue = with_ring(RingMode::Ordered, 8);
    let mut waiter = queue.waiter();
    let bell = queue.add(Watch::user(), 0)?;
    let (id, _socket, mut peer) = receiving(&mut waiter)?;
    queue.post(bell, 1, 0)?;
    peer.write_all(b"x")?;
    assert_eq!(next(&mut waiter).watch, bell);
    fork(|| {
        unpack!(Kind::Failed(_) = next(&mut queue.waiter()).kind);
        Ok(())
    })
    .join();
    queue.remove(id)?;
    assert!(is_freed());
    Ok(())
}

#[test]
fn another_thread_can_take_the_completion() -> Result {
    on_each_queue(|queue, waiter| {
        let (_, _socket, mut peer) = receiving(waiter)?;
        thread::scope(|scope| {
            let taker = scope.spawn(|| completion(&mut queue.waiter()));
            peer.write_all(b"over")?;
            assert_eq!(taker.join().unwrap().buffer, b"over");
            Ok(())
        })
    })
}
