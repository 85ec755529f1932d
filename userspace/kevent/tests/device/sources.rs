// SPDX-License-Identifier: MIT OR Apache-2.0
//! Each kind of source, from its watch to its typed event.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::{self, Command};
use std::time::{Duration, Instant, SystemTime};

use kevent::{
    Class, InodeEvents, Kind, Log, Messages, Outgoing, PollEvents, Queue, Readiness, SocketEvents,
    Timer, Watch, raw, sys,
};

use crate::support::*;

#[test]
fn a_listener_counts_its_connections() -> Result {
    on_each_queue(|queue, waiter| {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let id = queue.add(
            Watch::socket(&listener, SocketEvents::ACCEPT).counted(),
            u64::MAX,
        )?;
        assert_quiet(waiter);
        let _client = TcpStream::connect(listener.local_addr()?)?;
        let event = next(waiter);
        assert_eq!(
            (event.token, event.watch, event.last),
            (u64::MAX, id, false)
        );
        unpack!(
            Kind::Socket {
                ready: SocketEvents::ACCEPT,
                count: Some(1),
                ..
            } = event.kind
        );
        Ok(())
    })
}

#[test]
fn a_level_watch_reports_until_the_source_is_drained() -> Result {
    on_each_queue(|queue, waiter| {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        socket.send_to(b"x", socket.local_addr()?)?;
        queue.add(Watch::socket(&socket, SocketEvents::RECV), 0)?;
        for _ in 0..3 {
            unpack!(
                Kind::Socket {
                    ready: SocketEvents::RECV,
                    count: None,
                    ..
                } = next(waiter).kind
            );
        }
        socket.recv(&mut [0])?;
        assert_quiet(waiter);
        Ok(())
    })
}

#[test]
fn an_edge_watch_reports_each_wake_up() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, mut peer) = UnixStream::pair()?;
        queue.add(Watch::readable(&socket).edge(), 0)?;
        for _ in 0..3 {
            peer.write_all(b"x")?;
            unpack!(Kind::Poll(PollEvents::IN) = next(waiter).kind);
            assert_quiet(waiter);
        }
        Ok(())
    })
}

#[test]
fn a_once_watch_ends_and_a_dispatch_watch_pauses() -> Result {
    on_each_queue(|queue, waiter| {
        let (socket, _peer) = readable_pair();
        let once = queue.add(Watch::readable(&socket).once(), 0)?;
        assert!(next(waiter).last);
        assert_quiet(waiter);
        assert_eq!(counter(queue, "watches"), 0);
        assert_fails(
            queue.modify(once, Watch::readable(&socket)),
            ErrorKind::NotFound,
        );

        let watch = Watch::writable(&socket).dispatch();
        let id = queue.add(watch.disabled(), 0)?;
        for _ in 0..2 {
            assert_quiet(waiter);
            queue.modify(id, watch)?;
            assert!(!next(waiter).last);
        }
        Ok(())
    })
}

#[test]
fn a_watch_does_not_keep_its_socket_open() -> Result {
    let queue = Queue::new()?;
    let (socket, mut peer) = UnixStream::pair()?;
    let id = queue.add(Watch::socket(&socket, SocketEvents::SEND), 0)?;
    drop(socket);
    peer.set_nonblocking(true)?;
    assert_eq!(peer.read(&mut [0])?, 0);
    assert_quiet(&mut queue.waiter());
    queue.remove(id)
}

#[test]
fn unsuitable_sources_are_refused() -> Result {
    let queue = Queue::new()?;
    let file = File::open("/dev/null")?;
    let errno = |watch| queue.add(watch, 0).unwrap_err().raw_os_error().unwrap();
    assert_eq!(errno(Watch::readable(&file)), libc::EPERM);
    assert_eq!(
        errno(Watch::socket(&file, SocketEvents::RECV)),
        libc::ENOTSOCK
    );
    assert_eq!(errno(Watch::recv(&file)), libc::ENOTSOCK);
    assert_eq!(errno(Watch::signal(libc::SIGKILL)), libc::EINVAL);
    assert_eq!(errno(Watch::exit(i32::MAX as u32)), libc::ESRCH);
    assert_eq!(errno(Watch::user().counted()), libc::EINVAL);
    assert_eq!(
        errno(Watch::provider(sys::KEVENT_PROVIDER_LAST, 0, 1, [0; 2])),
        libc::EINVAL
    );
    assert_eq!(
        errno(Watch::provider(sys::KEVENT_USER, 0, 0, [0; 2])),
        libc::EINVAL
    );
    assert_eq!(counter(&queue, "watches"), 0);
    Ok(())
}

#[test]
fn no_kind_of_timer_is_early() -> Result {
    const DELAY: Duration = Duration::from_millis(15);
    let timers: [fn() -> Timer; 4] = [
        || Timer::after(DELAY),
        || Timer::after(DELAY).through_suspend(),
        || Timer::at(Instant::now() + DELAY),
        || Timer::at_time_of_day(SystemTime::now() + DELAY),
    ];
    on_each_queue(|queue, waiter| {
        for timer in timers {
            let start = Instant::now();
            queue.add(Watch::timer(timer()), 0)?;
            let event = next(waiter);
            assert!(event.last && start.elapsed() >= DELAY);
            unpack!(Kind::Timer { expirations: 1, .. } = event.kind);
        }
        assert_eq!(counter(queue, "watches"), 0);
        Ok(())
    })
}

#[test]
fn only_a_real_time_timer_reports_that_the_clock_was_set() -> Result {
    let told = |timer: Timer| Watch::timer(timer.reporting_clock_set());
    on_each_queue(|queue, waiter| {
        for timer in [
            Timer::after(MOMENT),
            Timer::at_time_of_day(SystemTime::now()),
        ] {
            queue.add(told(timer), 0)?;
            unpack!(
                Kind::Timer {
                    expirations: 1,
                    clock_set: false,
                    ..
                } = next(waiter).kind
            );
        }
        for timer in [
            Timer::at(Instant::now()),
            Timer::after(MOMENT).through_suspend(),
        ] {
            let error = queue.add(told(timer), 0).unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EINVAL));
        }
        Ok(())
    })
}

#[test]
fn a_waiters_timer_hears_of_a_clock_that_is_set_before_the_next_wait() -> Result {
    let timer = || Watch::timer(Timer::every(60 * PATIENCE).reporting_clock_set());
    let step_and_hear = |waiter: &mut kevent::Waiter, seconds| {
        // SAFETY: a `timex` is integers, for which zero is valid.
        let mut step: libc::timex = unsafe { std::mem::zeroed() };
        (step.modes, step.time.tv_sec) = (libc::ADJ_SETOFFSET, seconds);
        // SAFETY: it is readable and writable.
        assert!(unsafe { libc::adjtimex(&mut step) } >= 0);
        unpack!(Kind::Timer { clock_set, .. } = next(waiter).kind);
        assert!(clock_set);
    };
    on_each_queue(|_, waiter| {
        let id = waiter.add(timer(), 0)?;
        step_and_hear(waiter, 1);
        waiter.modify(id, timer())?;
        step_and_hear(waiter, -1);
        waiter.rearm(id)?;
        step_and_hear(waiter, 1);
        waiter.pause(id)?;
        waiter.resume(id)?;
        step_and_hear(waiter, -1);
        Ok(())
    })
}

#[test]
fn timers_take_extreme_times() -> Result {
    on_each_queue(|queue, waiter| {
        queue.add(Watch::timer(Timer::every(Duration::MAX)), 0)?;
        for past in [
            Timer::after(Duration::ZERO),
            Timer::at_time_of_day(SystemTime::UNIX_EPOCH),
        ] {
            queue.add(Watch::timer(past), 1)?;
            assert_eq!(next(waiter).token, 1);
        }
        assert_quiet(waiter);
        Ok(())
    })
}

#[test]
fn a_repeating_timer_counts_what_was_missed() -> Result {
    let queue = Queue::new()?;
    queue.add(Watch::timer(Timer::every(MOMENT)), 0)?;
    let mut waiter = queue.waiter();
    next(&mut waiter);
    std::thread::sleep(MOMENT * 10);
    unpack!(
        Kind::Timer {
            expirations: 9..,
            ..
        } = next(&mut waiter).kind
    );
    Ok(())
}

#[test]
fn a_directory_names_its_changes_and_its_end() -> Result {
    on_each_queue(|queue, waiter| {
        let path = scratch_directory("names");
        let moves = InodeEvents::MOVED_FROM | InodeEvents::MOVED_TO;
        let id = queue.add(
            Watch::inode(&File::open(&path)?, moves | InodeEvents::DELETE_SELF),
            0,
        )?;
        fs::create_dir(path.join("a\n"))?;
        fs::rename(path.join("a\n"), path.join("b"))?;
        unpack!(Kind::Inode(bits) = next(waiter).kind);
        assert_eq!(bits, moves);

        let mut seen = Vec::new();
        let log = queue.read_names(id, |entry| {
            seen.push((
                entry.name.to_owned(),
                entry.events,
                entry.is_dir,
                entry.cookie,
            ))
        })?;
        let cookie = seen[0].3;
        assert_eq!(log, Log::Complete);
        assert_eq!(
            seen,
            [
                ("a\n".into(), InodeEvents::MOVED_FROM, true, cookie),
                ("b".into(), InodeEvents::MOVED_TO, true, cookie)
            ]
        );

        fs::remove_dir_all(path)?;
        let event = next(waiter);
        assert!(event.last);
        unpack!(Kind::Inode(InodeEvents::DELETE_SELF) = event.kind);
        assert_eq!(
            queue.read_names(id, |entry| panic!("{entry:?}"))?,
            Log::Complete
        );
        Ok(())
    })
}

#[test]
fn a_full_log_is_read_in_order_and_says_that_it_overflowed() -> Result {
    let queue = Queue::new()?;
    let path = scratch_directory("overflow");
    let id = queue.add(Watch::inode(&File::open(&path)?, InodeEvents::CREATE), 0)?;
    let files = queue.info()?.name_log_bytes / 200;
    for n in 0..files {
        File::create(path.join(format!("{n:0250}")))?;
    }
    let mut n = 0;
    let log = queue.read_names(id, |entry| {
        assert_eq!(entry.name, &*format!("{n:0250}"));
        n += 1;
    })?;
    assert_eq!(log, Log::Overflowed);
    assert!((files / 2..files).contains(&n));

    let unnamed = queue.add(
        Watch::inode(&File::open(&path)?, InodeEvents::CREATE).without_names(),
        0,
    )?;
    assert_fails(queue.read_names(unnamed, |_| {}), ErrorKind::NotADirectory);
    Ok(())
}

#[test]
fn a_signal_names_its_sender() {
    fork(|| {
        assert_fails(kevent::block_signals(&[1000]), ErrorKind::InvalidInput);
        kevent::block_signals(&[libc::SIGUSR1])?;
        on_each_queue(|queue, waiter| {
            queue.add(Watch::signal(libc::SIGUSR1), 0)?;
            kill(process::id(), libc::SIGUSR1);
            unpack!(Kind::Signal(signal) = next(waiter).kind);
            assert_eq!(
                (signal.number, signal.pid, signal.code),
                (libc::SIGUSR1, process::id(), libc::SI_USER)
            );
            assert_quiet(waiter);
            Ok(())
        })
    })
    .join();
}

#[test]
fn an_exit_has_the_status_and_reaps_nothing() -> Result {
    on_each_queue(|queue, waiter| {
        let mut child = Command::new("sh").args(["-c", "exit 3"]).spawn()?;
        queue.add(Watch::exit(child.id()), 0)?;
        unpack!(
            Kind::Exit {
                pid,
                status: Some(status),
                ..
            } = next(waiter).kind
        );
        assert_eq!((pid, status.code()), (child.id(), Some(3)));
        assert_eq!(child.wait()?, status);
        assert_quiet(waiter);
        Ok(())
    })
}

#[test]
fn posts_add_their_bits_and_keep_the_newest_word() -> Result {
    let queue = Queue::new()?;
    let id = queue.add(Watch::user(), 0)?;
    queue.post(id, 1, 5)?;
    queue.post(id, 4, 0x1234_5678_9abc_def0)?;
    unpack!(
        Kind::User {
            bits: 5,
            data: 0x1234_5678_9abc_def0,
            ..
        } = next(&mut queue.waiter()).kind
    );
    Ok(())
}

#[test]
fn messages_come_in_order_to_their_code_or_class() -> Result {
    const CLASS: Class = Class::new("test", 15);
    on_each_queue(|queue, waiter| {
        let me = process::id();
        let class = queue.add(Watch::messages(Messages::class(CLASS).backlog(2)), 0)?;
        let exact = queue.add(Watch::messages(CLASS.code(9)), 0)?;
        assert_fails(
            queue.add(Watch::messages(CLASS), 0),
            ErrorKind::AlreadyExists,
        );

        let mut batch = [1, 2, 3].map(|n| Outgoing::new(me, CLASS.code(n), [n.into(), u64::MAX]));
        assert_eq!(queue.send_messages(&mut batch)?, 1);
        assert_fails(batch[2].result(), ErrorKind::WouldBlock);
        for n in [1, 2] {
            let event = next(waiter);
            assert_eq!(event.watch, class);
            unpack!(Kind::Message(message) = event.kind);
            assert_eq!(
                (message.code, message.pid, message.data),
                (CLASS.code(n), me, [n.into(), u64::MAX])
            );
        }
        queue.send_message(me, CLASS.code(9), [0; 2])?;
        assert_eq!(next(waiter).watch, exact);
        assert_fails(
            queue.send_message(me, 1, [0; 2]),
            ErrorKind::ConnectionRefused,
        );
        Ok(())
    })
}

#[test]
fn a_stranger_needs_the_receiver_s_consent() -> Result {
    let (queue, me) = (Queue::new()?, process::id());
    queue.add(Watch::messages(1), 0)?;
    queue.add(Watch::messages(Messages::code(2).admit_anyone()), 0)?;
    let child = fork(|| {
        become_nobody();
        assert_fails(
            queue.send_message(me, 1, [0; 2]),
            ErrorKind::PermissionDenied,
        );
        queue.send_message(me, 2, [0; 2])
    });
    unpack!(Kind::Message(message) = next(&mut queue.waiter()).kind);
    assert_eq!(
        (message.code, message.pid, message.uid),
        (2, child.0, 65534)
    );
    child.join();
    Ok(())
}

#[test]
fn a_handle_carries_readiness_and_priority_and_tells_each_side_of_the_end() -> Result {
    on_each_queue(|daemon, waiter| {
        let mut client = Queue::new()?.waiter();
        let (id, handle) = daemon.add_handle(7)?;
        client.add(Watch::readable(&handle).inherit_priority(), 0)?;
        assert_quiet(&mut client);
        daemon.set_readiness(id, Readiness::with_priority(PollEvents::IN, 9, 2))?;
        let event = next(&mut client);
        assert_eq!((event.priority, event.group), (9, 2));
        daemon.set_readiness(id, PollEvents::empty())?;
        assert_quiet(&mut client);
        daemon.remove(id)?;
        unpack!(Kind::Poll(PollEvents::HUP) = next(&mut client).kind);

        drop(daemon.add_handle(8)?);
        let event = next(waiter);
        assert_eq!((event.token, event.last), (8, true));
        unpack!(Kind::HandleClosed = event.kind);
        Ok(())
    })
}

#[test]
fn a_queue_can_watch_a_queue_but_not_in_a_cycle() -> Result {
    on_each_queue(|inner, _| {
        let outer = Queue::new()?;
        outer.add(Watch::readable(inner), 0)?;
        assert_eq!(
            inner
                .add(Watch::readable(&outer), 0)
                .unwrap_err()
                .raw_os_error(),
            Some(libc::ELOOP)
        );
        inner.add(timer(MOMENT), 0)?;
        unpack!(Kind::Poll(PollEvents::IN) = next(&mut outer.waiter()).kind);
        Ok(())
    })
}

#[test]
fn a_raw_watch_is_reported_under_its_own_user() -> Result {
    on_each_queue(|queue, waiter| {
        let id = sys::kevent_id { raw: [0, 1000] };
        let mut record = [sys::ukevent {
            id,
            type_: sys::KEVENT_TIMER,
            user: u64::MAX,
            ..Default::default()
        }];
        // SAFETY: a timer has no buffer.
        let broken = unsafe { raw::ctl(queue.as_fd(), sys::KEVENT_CTL_ADD, &mut record) }?;
        assert_eq!(broken, 0);
        let event = next(waiter);
        assert_eq!(event.token, u64::MAX);
        queue.remove(event.watch)?;
        assert_eq!(counter(queue, "watches"), 0);
        Ok(())
    })
}

#[test]
fn names_outlast_a_once_watch_and_a_lost_log_says_so() -> Result {
    on_each_queue(|queue, waiter| {
        let path = scratch_directory("ended");
        let watch =
            |directory| Watch::inode(directory, InodeEvents::CREATE | InodeEvents::DELETE_SELF);
        let directory = File::open(&path)?;
        let once = queue.add(watch(&directory).once(), 0)?;
        let lasting = queue.add(watch(&directory), 0)?;
        fs::create_dir(path.join("new"))?;
        assert_ne!(next(waiter).last, next(waiter).last);
        assert_quiet(waiter);
        let mut names = Vec::new();
        let log = queue.read_names(once, |entry| names.push(entry.name.to_owned()))?;
        assert_eq!((log, names), (Log::Complete, vec!["new".into()]));

        drop(directory);
        fs::remove_dir_all(path)?;
        assert!(next(waiter).last);
        assert_eq!(queue.read_names(lasting, |_| {})?, Log::Overflowed);
        Ok(())
    })
}
