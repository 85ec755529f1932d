// SPDX-License-Identifier: MIT OR Apache-2.0
//! One user event is posted by a call that any thread could make, and then
//! collected: in the cheapest way, or by a second call.

use std::io::Write;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use io_uring::IoUring;
use io_uring::opcode::MsgRingData;
use io_uring::squeue::Flags;
use io_uring::types::Fd;
use kevent::sys::*;

use super::{Workload, one_by_one};
use crate::api::{EVENTS, EagerQueue, Epoll, Queue, Trigger, Uring, Watcher, record};
use crate::os;

const LOST: &str = "a posted event did not arrive";

pub fn kevent() -> Result<Box<dyn Workload>> {
    let EagerQueue { queue, ring } = EagerQueue::new(Trigger::Edge)?;
    let mut post = [record(KEVENT_USER, 1)];
    queue.control(KEVENT_CTL_ADD, &mut post)?;
    post[0].event = 1;
    Ok(one_by_one(move || {
        post[0].ext[0] += 1;
        queue.control(KEVENT_CTL_POST, &mut post)?;
        let word = ring.pop().map(|event| event.ret_data[0]);
        ensure!(word == Some(post[0].ext[0] as u32), LOST);
        Ok(())
    }))
}

/// The queue has `watches` user events, which take turns, so that no lucky
/// place in its table decides the cost.
pub fn kevent_by_call(watches: usize) -> Result<Box<dyn Workload>> {
    let queue = Queue::open()?;
    let names = 1..=watches as u64;
    for name in names.clone() {
        queue.control(KEVENT_CTL_ADD, &mut [record(KEVENT_USER, name)])?;
    }
    let mut post = [record(KEVENT_USER, 0)];
    post[0].event = 1;
    let mut events = [ukevent::default(); EVENTS];
    Ok(one_by_one(move || {
        post[0].id = kevent_id::from_u64(post[0].id.raw_u64() % names.end() + 1);
        post[0].ext[0] += 1;
        queue.control(KEVENT_CTL_POST, &mut post)?;
        // SAFETY: user events lend no buffer.
        let count = unsafe { Queue::exchange(queue.fd(), &mut [], 0, &mut events, 0) }?;
        ensure!(
            count == 1 && events[0].ret_data[0] == post[0].ext[0] as u32,
            LOST
        );
        Ok(())
    }))
}

/// An edge watch saves reading the eventfd.
pub fn epoll() -> Result<Box<dyn Workload>> {
    let mut eventfd = os::eventfd()?;
    let mut epoll = Epoll::new(Trigger::Edge)?;
    epoll.add(&[eventfd.as_raw_fd()])?;
    Ok(one_by_one(move || {
        eventfd.write_all(&1u64.to_ne_bytes())?;
        ensure!(epoll.collect(0, |_| Ok(()))? == 1, LOST);
        Ok(())
    }))
}

/// The receiver does not defer task work, which saves it a system call.
pub fn io_uring() -> Result<Box<dyn Workload>> {
    let mut sender = Uring::open()?;
    let mut receiver = IoUring::new(8)?;
    let mut word = 0;
    Ok(one_by_one(move || {
        word += 1;
        let message = MsgRingData::new(Fd(receiver.as_raw_fd()), 0, word, None);
        // SAFETY: a message points to no memory.
        unsafe { sender.push([message.build().flags(Flags::SKIP_SUCCESS)]) }?;
        sender.enter(0)?;
        let got = receiver.completion().next().map(|done| done.user_data());
        ensure!(got == Some(word), LOST);
        Ok(())
    }))
}
