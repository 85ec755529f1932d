// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the loop costs: allocations, system calls and instructions, all counted.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use kevent::dispatch::Dispatcher;
use kevent::{Kind, Queue, RingMode, Watch};

use crate::allocator::allocations;
use crate::support::*;

/// Runs `round` once to warm up, and then many times with no allocation.
#[track_caller]
fn assert_allocates_nothing(mut round: impl FnMut() -> Result) -> Result {
    round()?;
    let rounds = scaled(200);
    let before = allocations();
    (0..rounds).try_for_each(|_| round())?;
    assert_eq!(allocations(), before);
    drop(std::hint::black_box(Box::new(0)));
    assert_eq!(allocations(), before + 1, "the allocator does not count");
    Ok(())
}

#[test]
fn the_loop_allocates_nothing() -> Result {
    on_each_queue(|queue, waiter| {
        let (mut socket, mut peer) = UnixStream::pair()?;
        let (near, far) = UnixStream::pair()?;
        let (send, recv) = (
            queue.add(Watch::send(&near), 0)?,
            queue.add(Watch::recv(&far), 0)?,
        );
        let (bell, idle) = (queue.add(Watch::user(), 0)?, queue.add(timer(PATIENCE), 0)?);
        queue.add(Watch::messages(1), 0)?;
        let mut buffers = vec![Vec::with_capacity(8), Vec::with_capacity(8)];
        assert_allocates_nothing(|| {
            waiter.add(Watch::readable(&socket).once(), 0)?;
            waiter.add(timer(Duration::ZERO), 0)?;
            waiter.modify(idle, timer(PATIENCE))?;
            waiter.post(bell, 1, 0)?;
            queue.remove(queue.add(Watch::user(), 0)?)?;
            queue.send_message(std::process::id(), 1, [0; 2])?;
            peer.write_all(b"x")?;
            for (n, mut buffer) in buffers.drain(..).enumerate() {
                buffer.resize(n, 0);
                if n == 0 {
                    waiter.start_recv(recv, buffer)
                } else {
                    waiter.start_send(send, buffer)
                }?;
            }
            for _ in 0..6 {
                if let Kind::Received(done) | Kind::Sent(done) = next(waiter).kind {
                    assert_eq!(done.result?, 1);
                    buffers.push(done.buffer);
                }
            }
            socket.read_exact(&mut [0])
        })
    })
}

#[test]
fn the_dispatcher_s_loop_allocates_nothing() -> Result {
    let queue = Queue::new()?;
    let mut dispatcher = Dispatcher::new(&queue);
    let (socket, mut peer) = UnixStream::pair()?;
    let bell = dispatcher.watch(Watch::user(), |_, _| Ok(()))?;
    dispatcher.on_data(&socket, 16, |_, received| {
        received.buffer.clear();
        Ok(())
    })?;
    assert_allocates_nothing(|| {
        queue.post(bell, 1, 0)?;
        peer.write_all(b"x")?;
        assert!(dispatcher.run_once(PATIENCE)? && dispatcher.run_once(PATIENCE)?);
        Ok(())
    })
}

#[test]
fn keeping_up_with_an_eager_ring_takes_no_call() -> Result {
    let queue = with_ring(RingMode::Eager, 8);
    let mut waiter = queue.waiter();
    let (mut socket, mut peer) = UnixStream::pair()?;
    queue.add(Watch::readable(&socket).edge(), 0)?;
    let before = counter(&queue, "calls");
    for _ in 0..200 {
        peer.write_all(b"x")?;
        next(&mut waiter);
        socket.read_exact(&mut [0])?;
    }
    assert_eq!(counter(&queue, "calls"), before);
    assert!(!waiter.needs_wait());
    Ok(())
}

#[test]
fn one_call_receives_on_a_batch_of_connections() -> Result {
    let queue = Queue::new()?;
    let mut waiter = queue.waiter();
    let pairs: Vec<_> = (0..32).map(|_| readable_pair()).collect();
    for (socket, _) in &pairs {
        let id = queue.add(Watch::recv(socket), 0)?;
        waiter.start_recv(id, Vec::with_capacity(8))?;
    }
    let before = counter(&queue, "calls");
    for _ in &pairs {
        unpack!(Kind::Received(done) = next(&mut waiter).kind);
        assert_eq!(done.buffer, b"x");
    }
    assert_eq!(counter(&queue, "calls"), before + 1);
    Ok(())
}

/// Counts instructions with the processor's trap flag.
#[cfg(all(target_arch = "x86_64", not(debug_assertions)))]
mod instructions {
    use std::arch::asm;
    use std::hint::black_box;
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::*;

    static STEPS: AtomicU32 = AtomicU32::new(0);

    extern "C" fn step(_: i32) {
        STEPS.fetch_add(1, SeqCst);
    }

    #[inline(never)]
    fn count(work: &mut dyn FnMut()) -> u32 {
        STEPS.store(0, SeqCst);
        // SAFETY: only the trap flag changes, and SIGTRAP has a handler.
        unsafe { asm!("pushfq", "or qword ptr [rsp], 0x100", "popfq") };
        black_box(work)();
        // SAFETY: as above.
        unsafe { asm!("pushfq", "and qword ptr [rsp], -0x101", "popfq") };
        STEPS.load(SeqCst)
    }

    #[test]
    fn checking_an_empty_ring_takes_at_most_30() {
        handle(libc::SIGTRAP, step);
        let queue = with_ring(RingMode::Eager, 8);
        let (ring, mut waiter) = (queue.ring().unwrap(), queue.waiter());
        let bare = count(&mut || {});
        let raw = count(&mut || assert!(ring.pop().is_none())) - bare;
        let typed = count(&mut || assert!(waiter.try_next().is_none())) - bare;
        println!("Ring::pop takes {raw} instructions and Waiter::try_next {typed}");
        assert!((3..=30).contains(&raw) && (3..=30).contains(&typed));
    }
}
