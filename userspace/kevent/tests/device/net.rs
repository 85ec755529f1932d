// SPDX-License-Identifier: MIT OR Apache-2.0
//! The reactor, its connections and its buffers.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::{Duration, Instant};
use std::{fs, mem, thread};

use kevent::net::{Buffer, Connection, Event, Reactor};
use kevent::{Kind, Watch};

use crate::allocator::allocations;
use crate::support::{MOMENT, PATIENCE, Result, assert_fails, fork, scaled, timer, unpack};

/// More than a socket takes at once, and than one record carries.
const LARGE: usize = 1 << 20;

fn with_buffers(buffers: usize) -> io::Result<Reactor> {
    Reactor::builder().buffers(buffers).open()
}

/// A connection and its peer.
fn connect(reactor: &Reactor, token: u64) -> io::Result<(Connection, UnixStream)> {
    let (near, far) = UnixStream::pair()?;
    far.set_read_timeout(Some(PATIENCE))?;
    Ok((reactor.add(near, token)?, far))
}

#[track_caller]
fn next(reactor: &mut Reactor) -> Event {
    let event = reactor.wait_timeout(PATIENCE).unwrap();
    event.expect("no event came")
}

#[track_caller]
fn assert_quiet(reactor: &mut Reactor) {
    let event = reactor.wait_timeout(MOMENT).unwrap();
    assert!(event.is_none(), "unexpected {event:?}");
}

#[track_caller]
fn receive(reactor: &mut Reactor, from: u64, expected: &[u8]) -> Buffer {
    unpack!(Event::Received { token, data } = next(reactor));
    assert_eq!((token, &*data), (from, expected));
    data
}

#[track_caller]
fn expect(mut peer: impl Read, expected: &[u8]) {
    let mut got = vec![0; expected.len()];
    peer.read_exact(&mut got).unwrap();
    assert!(got == expected, "other bytes came");
}

/// Bytes in which a gap or a repeat shows.
fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

fn read_all(mut peer: UnixStream) -> thread::JoinHandle<Vec<u8>> {
    thread::spawn(move || {
        let mut all = Vec::new();
        peer.read_to_end(&mut all).unwrap();
        all
    })
}

#[test]
fn a_tcp_echo_allocates_nothing_and_ends_after_its_data() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut peer = TcpStream::connect(listener.local_addr()?)?;
    let mut reactor = with_buffers(1)?;
    let connection = reactor.add(listener.accept()?.0, u64::MAX)?;
    let mut before = 0;
    for round in 0..scaled(100) {
        if round == 1 {
            before = allocations();
        }
        let mut echo = [0; 8];
        peer.write_all(&round.to_ne_bytes())?;
        connection.send(receive(&mut reactor, u64::MAX, &round.to_ne_bytes()))?;
        reactor.flush()?;
        peer.read_exact(&mut echo)?;
        assert_eq!(echo, round.to_ne_bytes());
    }
    assert_eq!(allocations(), before);
    peer.write_all(b"last")?;
    peer.shutdown(Shutdown::Write)?;
    receive(&mut reactor, u64::MAX, b"last");
    unpack!(Event::Ended { token: u64::MAX } = next(&mut reactor));
    connection.send("bye")?;
    assert_quiet(&mut reactor);
    Ok(expect(peer, b"bye"))
}

#[test]
fn bad_pools_and_sockets_are_refused() -> Result {
    for (count, size) in [(0, 1), (65_537, 1), (1, 0), (1, usize::MAX)] {
        let builder = Reactor::builder().buffers(count).buffer_size(size);
        assert_fails(builder.open(), ErrorKind::InvalidInput);
    }
    let reactor = Reactor::new()?;
    let datagrams = UnixDatagram::unbound()?;
    assert_fails(reactor.add(datagrams, 0), ErrorKind::InvalidInput);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    assert_fails(reactor.add(listener, 0), ErrorKind::InvalidInput);
    let error = reactor.add(fs::File::open("/dev/null")?, 0).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOTSOCK));
    Ok(())
}

#[test]
fn without_transfers_opening_says_why() -> Result {
    const SWITCH: &str = "/sys/module/kevent/parameters/transfers";
    fs::write(SWITCH, "0")?;
    let opened = Reactor::new();
    fs::write(SWITCH, "1")?;
    let error = opened.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("`transfers`"));
    Ok(())
}

#[test]
fn an_empty_pool_resumes_when_a_buffer_is_dropped() -> Result {
    let mut reactor = with_buffers(2)?;
    let (_connection, mut peer) = connect(&reactor, 1)?;
    peer.write_all(b"forgotten")?;
    mem::forget(receive(&mut reactor, 1, b"forgotten"));
    peer.write_all(b"held")?;
    let held = receive(&mut reactor, 1, b"held");
    peer.write_all(b"late")?;
    unpack!(Event::PoolEmpty = next(&mut reactor));
    assert_quiet(&mut reactor);
    assert_eq!(&*held, b"held");
    drop(held);
    receive(&mut reactor, 1, b"late");
    Ok(())
}

#[test]
fn a_dropped_connection_has_no_events_and_returns_its_buffers() -> Result {
    let mut reactor = with_buffers(4)?;
    let (_first, mut first_peer) = connect(&reactor, 1)?;
    for _ in 0..10 {
        let (second, mut second_peer) = connect(&reactor, 2)?;
        first_peer.write_all(b"a")?;
        second_peer.write_all(b"stale")?;
        receive(&mut reactor, 1, b"a");
        // The next has its descriptor, its token and its place in the reactor.
        let number = second.as_raw_fd();
        drop(second);
        let (third, mut third_peer) = connect(&reactor, 2)?;
        assert_eq!(third.as_raw_fd(), number);
        third_peer.write_all(b"fresh")?;
        receive(&mut reactor, 2, b"fresh");
        drop(third);
        assert_quiet(&mut reactor);
    }
    Ok(())
}

#[test]
fn a_send_goes_to_its_own_socket_after_the_drop() -> Result {
    let mut reactor = Reactor::new()?;
    let (old, old_peer) = connect(&reactor, 0)?;
    old.send("old")?;
    drop(old);
    let (new, new_peer) = connect(&reactor, 0)?;
    new.send("new")?;
    drop(new);
    assert_quiet(&mut reactor);
    assert_eq!(io::read_to_string(old_peer)?, "old");
    assert_eq!(io::read_to_string(new_peer)?, "new");
    Ok(())
}

#[test]
fn sends_of_every_size_keep_their_order() -> Result {
    let mut reactor = Reactor::new()?;
    let (connection, peer) = connect(&reactor, 1)?;
    let (other, other_peer) = connect(&reactor, 2)?;
    let sizes = [3, 0, 5, 70_000, 1, 1, LARGE, 256 << 10, 7];
    let all = pattern(sizes.iter().sum());
    let mut rest = &all[..];
    for size in sizes {
        connection.send(rest[..size].to_vec())?;
        rest = &rest[size..];
        if size > 4 {
            other.send("x")?;
        }
    }
    connection.shutdown()?;
    assert_fails(connection.send("more"), ErrorKind::BrokenPipe);
    unpack!(Event::Stalled { token: 1 } = next(&mut reactor));
    expect(other_peer, b"xxxxx");
    drop(other);
    let reader = read_all(peer.try_clone()?);
    unpack!(Event::Drained { token: 1 } = next(&mut reactor));
    assert!(reader.join().unwrap() == all);
    (&peer).write_all(b"still heard")?;
    receive(&mut reactor, 1, b"still heard");
    Ok(())
}

#[test]
fn small_sends_go_in_one_packet() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let peer = TcpStream::connect(listener.local_addr()?)?;
    let mut reactor = Reactor::new()?;
    let connection = reactor.add(listener.accept()?.0, 0)?;
    (0..100).try_for_each(|_| connection.send("ab"))?;
    reactor.flush()?;
    expect(peer, &b"ab".repeat(100));
    // In `struct tcp_info`, whose fields are all aligned to words.
    const DATA_SEGS_OUT: usize = 156 / 4;
    let mut info = [0u32; DATA_SEGS_OUT + 1];
    let (fd, mut len) = (connection.as_raw_fd(), size_of_val(&info) as u32);
    let to = info.as_mut_ptr().cast();
    // SAFETY: `info` is writable for `len` bytes.
    unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, to, &mut len) };
    assert_eq!(info[DATA_SEGS_OUT], 1);
    Ok(())
}

#[test]
fn a_peer_that_does_not_read_holds_no_buffer() -> Result {
    // The larger buffer goes in part, and the smaller not at all.
    for size in [100, 100_000] {
        let mut reactor = Reactor::builder().buffers(1).buffer_size(size).open()?;
        let (stuck, stuck_peer) = connect(&reactor, 1)?;
        let (_source, mut source_peer) = connect(&reactor, 2)?;
        let (block, mut blocks) = (pattern(size), 0);
        loop {
            source_peer.write_all(&block)?;
            stuck.send(receive(&mut reactor, 2, &block))?;
            blocks += 1;
            if let Some(event) = reactor.wait_timeout(Duration::ZERO)? {
                unpack!(Event::Stalled { token: 1 } = event);
                break;
            }
        }
        source_peer.write_all(&vec![0; size])?;
        receive(&mut reactor, 2, &vec![0; size]);
        drop(stuck);
        let reader = read_all(stuck_peer);
        reactor.finish()?;
        assert!(reader.join().unwrap() == block.repeat(blocks));
    }
    Ok(())
}

#[test]
fn its_sends_time_out_and_are_counted_to_the_byte() -> Result {
    for is_dropped in [false, true] {
        let mut reactor = Reactor::builder().send_timeout(MOMENT).open()?;
        let (connection, peer) = connect(&reactor, 1)?;
        connection.send(pattern(LARGE))?;
        connection.send("behind")?;
        let connection = (!is_dropped).then_some(connection);
        let (error, unsent) = if let Some(connection) = connection {
            unpack!(Event::Stalled { token: 1 } = next(&mut reactor));
            unpack!(
                Event::SendFailed {
                    token: 1,
                    error,
                    unsent
                } = next(&mut reactor)
            );
            assert_fails(connection.send("more"), ErrorKind::BrokenPipe);
            (error, unsent)
        } else {
            unpack!(
                Event::Abandoned {
                    token: 1,
                    error,
                    unsent
                } = next(&mut reactor)
            );
            (error, unsent)
        };
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert!(read_all(peer).join().unwrap() == pattern(LARGE + 6 - unsent as usize));
    }
    Ok(())
}

#[test]
fn a_peer_that_has_gone_fails_the_send_and_the_finish() -> Result {
    let mut reactor = Reactor::new()?;
    let (connection, _) = connect(&reactor, 1)?;
    unpack!(Event::Ended { token: 1 } = next(&mut reactor));
    connection.send("abc")?;
    unpack!(
        Event::SendFailed {
            token: 1,
            error,
            unsent: 3
        } = next(&mut reactor)
    );
    assert_eq!(error.kind(), ErrorKind::BrokenPipe);
    let (another, _) = connect(&reactor, 2)?;
    another.send("abc")?;
    Ok(assert_fails(reactor.finish(), ErrorKind::BrokenPipe))
}

#[test]
fn a_reset_ends_the_receive() -> Result {
    let mut reactor = Reactor::new()?;
    let (connection, peer) = connect(&reactor, 1)?;
    connection.send("unread")?;
    reactor.flush()?;
    drop(peer);
    unpack!(Event::RecvFailed { token: 1, error } = next(&mut reactor));
    assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    Ok(assert_quiet(&mut reactor))
}

#[test]
fn the_idle_timeout_follows_data_and_stops_for_a_pause() -> Result {
    let mut reactor = Reactor::builder().idle_timeout(MOMENT).open()?;
    let (connection, mut peer) = connect(&reactor, 1)?;
    peer.write_all(b"a")?;
    thread::sleep(2 * MOMENT);
    let start = Instant::now();
    receive(&mut reactor, 1, b"a");
    unpack!(Event::Idle { token: 1 } = next(&mut reactor));
    assert!(start.elapsed() >= MOMENT);
    connection.pause()?;
    peer.write_all(b"b")?;
    connection.set_idle_timeout(None)?;
    assert_quiet(&mut reactor);
    connection.resume()?;
    receive(&mut reactor, 1, b"b");
    Ok(assert_quiet(&mut reactor))
}

#[test]
fn watches_take_turns_with_a_busy_connection_and_shutdown_ends_the_wait() -> Result {
    let mut reactor = Reactor::builder().buffer_size(1).open()?;
    let (connection, mut peer) = connect(&reactor, 1)?;
    peer.write_all(&[0; 100])?;
    let queue = reactor.queue().clone();
    queue.post(queue.add(Watch::user(), 7)?, 1, 0)?;
    assert!((0..3).any(|_| matches!(next(&mut reactor), Event::Watch(it) if it.token == 7)));
    drop(connection);
    queue.add(timer(MOMENT), 8)?;
    unpack!(Event::Watch(event) = next(&mut reactor));
    assert!(matches!(event.kind, Kind::Timer { .. }));
    let stopper = thread::spawn(move || queue.shutdown());
    for _ in 0..2 {
        assert_fails(reactor.wait_timeout(PATIENCE), ErrorKind::BrokenPipe);
    }
    stopper.join().unwrap()
}

#[test]
fn connections_and_buffers_outlive_their_reactor() -> Result {
    let mut reactor = Reactor::new()?;
    let (connection, mut peer) = connect(&reactor, 1)?;
    let (forgotten, forgotten_peer) = connect(&reactor, 2)?;
    peer.write_all(b"kept")?;
    let kept = receive(&mut reactor, 1, b"kept");
    connection.send("sent")?;
    forgotten.send(pattern(LARGE))?;
    mem::forget(forgotten);
    drop(reactor);
    expect(forgotten_peer, &pattern(1000));
    assert_fails(connection.send("no"), ErrorKind::BrokenPipe);
    assert_fails(connection.pause(), ErrorKind::BrokenPipe);
    drop(connection);
    assert_eq!(io::read_to_string(peer)?, "sent");

    let mut another = Reactor::new()?;
    let (connection, peer) = connect(&another, 1)?;
    connection.send(kept)?;
    another.flush()?;
    Ok(expect(peer, b"kept"))
}

#[test]
fn a_forked_child_can_only_drop_its_copies() -> Result {
    let mut reactor = Reactor::new()?;
    let (connection, mut peer) = connect(&reactor, 1)?;
    connection.send("once")?;
    peer.write_all(b"for the parent")?;
    let mut both = Some((reactor, connection));
    fork(|| {
        let (mut reactor, connection) = both.take().unwrap();
        assert_fails(reactor.wait(), ErrorKind::Unsupported);
        assert_fails(connection.send("no"), ErrorKind::Unsupported);
        Ok(assert_fails(connection.shutdown(), ErrorKind::Unsupported))
    })
    .join();
    let connection;
    (reactor, connection) = both.unwrap();
    receive(&mut reactor, 1, b"for the parent");
    drop(connection);
    assert_eq!(io::read_to_string(peer)?, "once");
    Ok(())
}
