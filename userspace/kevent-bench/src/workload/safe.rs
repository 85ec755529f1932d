// SPDX-License-Identifier: MIT OR Apache-2.0
//! The edge event of [`events`](super::events), through the safe crate and through mio.

use std::os::fd::RawFd;

use anyhow::{Result, ensure};
use kevent::{Queue, RingMode, Watch};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::{BATCH, Pairs, Workload};
use crate::api::EVENTS;
use crate::os::{self, expect_byte, write_byte};

/// `serve` must read `stamp` from a batch of sockets, each when it has had its event.
fn rounds(
    mut pairs: Pairs,
    mut serve: impl FnMut(u8) -> Result<()> + 'static,
) -> Box<dyn Workload> {
    let mut stamp = 0u8;
    Box::new(move || {
        stamp = stamp.wrapping_add(1);
        let (_, far) = pairs.batch();
        far.iter().try_for_each(|&fd| write_byte(fd, stamp))?;
        serve(stamp).map(|()| BATCH)
    })
}

pub fn by_call() -> Result<Box<dyn Workload>> {
    on(&Queue::new()?)
}

pub fn by_ring() -> Result<Box<dyn Workload>> {
    on(&Queue::builder()
        .ring(RingMode::Eager, EVENTS as u32)
        .open()?)
}

fn on(queue: &Queue) -> Result<Box<dyn Workload>> {
    let pairs = Pairs::new()?;
    for ((near, _), &fd) in pairs.open.iter().zip(pairs.near_ends()) {
        queue.add(Watch::readable(near).edge(), fd as u64)?;
    }
    let mut waiter = queue.waiter();
    Ok(rounds(pairs, move |stamp| {
        for _ in 0..BATCH {
            let event = waiter.wait()?;
            expect_byte(event.token as RawFd, stamp)?;
        }
        Ok(())
    }))
}

pub fn on_mio() -> Result<Box<dyn Workload>> {
    let pairs = Pairs::new()?;
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(EVENTS));
    for fd in pairs.near_ends() {
        let token = Token(*fd as usize);
        poll.registry()
            .register(&mut SourceFd(fd), token, Interest::READABLE)?;
    }
    Ok(rounds(pairs, move |stamp| {
        let mut seen = 0;
        while seen < BATCH {
            os::retry(|| poll.poll(&mut events, None))?;
            for event in &events {
                expect_byte(event.token().0 as RawFd, stamp)?;
                seen += 1;
            }
        }
        ensure!(seen == BATCH, "{seen} events for {BATCH} writes");
        Ok(())
    }))
}
