// SPDX-License-Identifier: GPL-2.0

//! The three ways to collect events: GET_EVENTS, WAIT and `read`.

use super::{
    changes::Array,
    check_unused,
    sinks::{EpollEvent, EpollEvents, Records, RecordsAndRing, RingOnly, Stream},
};
use crate::{
    abi::*,
    queue::{Call, Queue, RingMode, Sink, Timeout},
    sys::{clock::Clock, file::File, signal, user::UserAddr},
};
use core::mem::offset_of;
use kernel::{iov::IovIterDest, prelude::*, sync::ArcBorrow};

const WAIT_FLAGS: u32 = KEVENT_WAIT_ABSTIME | KEVENT_WAIT_BLOCK;
pub(super) const GET_FLAGS: u32 = WAIT_FLAGS | KEVENT_WAIT_EPOLL;

/// What GET_EVENTS and WAIT have in common.
struct Terms {
    min: u32,
    flags: u32,
    timeout: u64,
    sigmask: u64,
    changes: u64,
    nr_changes: u32,
    nr_broken: u32,
    /// Where `nr_changes` and, just after it, `nr_broken` are written back.
    counts: UserAddr,
}

impl Terms {
    /// [`Self::run`] for the rarer sinks, each of which needs its own stack frame.
    #[inline(never)]
    fn run_apart(
        self,
        file: &File,
        queue: &ArcBorrow<'_, Queue>,
        call: &mut Call,
        sink: &mut impl Sink,
    ) -> Result<usize> {
        self.run(file, queue, call, sink)
    }

    /// Applies the changes, and returns how many broke.
    #[inline(always)]
    fn change(&self, queue: &ArcBorrow<'_, Queue>) -> Result<u32> {
        let changes = Array::of_changes(self.changes, self.nr_changes)?;
        self.counts.write(&[0u32; 2])?;
        let broken = changes.apply(queue, None)?;
        if broken != 0 {
            self.counts.write(&[0, broken])?;
        }
        Ok(broken)
    }

    /// Applies the changes and collects the events.
    #[inline(always)]
    fn run(
        &self,
        file: &File,
        queue: &ArcBorrow<'_, Queue>,
        call: &mut Call,
        sink: &mut impl Sink,
    ) -> Result<usize> {
        let mask = (self.sigmask != 0).then(|| UserAddr::new(self.sigmask).read());
        let mask = mask.transpose()?;
        let mut broken = 0;
        if self.nr_changes != 0 || self.nr_broken != 0 {
            broken = self.change(queue).inspect_err(|_| queue.count_call())?;
        }
        let timeout = match self.timeout {
            _ if self.min == 0 || broken != 0 => Timeout::Now,
            _ if self.flags & KEVENT_WAIT_BLOCK == 0 && file.is_nonblocking() => Timeout::Now,
            0 => Timeout::Now,
            u64::MAX => Timeout::Never,
            time if self.flags & KEVENT_WAIT_ABSTIME != 0 => Timeout::At(Clock::Monotonic.at(time)),
            delay => Timeout::After(delay),
        };
        signal::with_mask(
            mask,
            #[inline(always)]
            || queue.collect(call, sink, self.min, timeout),
        )
    }
}

#[inline(never)]
pub(super) fn get_events(file: &File, queue: &ArcBorrow<'_, Queue>, at: UserAddr) -> Result<usize> {
    let args: kevent_get_args = at.read()?;
    check_unused(args.flags, GET_FLAGS, &args.reserved)?;
    let (has_ring, as_epoll) = (
        !queue.ring_is(RingMode::None),
        args.flags & KEVENT_WAIT_EPOLL != 0,
    );
    if args.min_nr > args.max_nr || (has_ring && (as_epoll || queue.ring_is(RingMode::Eager))) {
        return Err(EINVAL);
    }
    let max = args.max_nr.min(MAX_RECORDS) as usize;
    let array = UserAddr::new(args.events);
    array.check(
        max * if as_epoll {
            size_of::<EpollEvent>()
        } else {
            size_of::<Record>()
        },
    )?;
    let ring_count = at.plus(offset_of!(kevent_get_args, ring_count));
    if args.ring_count != 0 || has_ring {
        ring_count.clear_word()?;
    }
    let terms = Terms {
        min: args.min_nr,
        flags: args.flags,
        timeout: args.timeout,
        sigmask: args.sigmask,
        changes: args.changes,
        nr_changes: args.nr_changes,
        nr_broken: args.nr_broken,
        counts: at.plus(offset_of!(kevent_get_args, nr_changes)),
    };
    let call = &mut Call::new(max);
    if as_epoll {
        return terms.run_apart(file, queue, call, &mut EpollEvents(array));
    } else if !has_ring {
        return terms.run(file, queue, call, &mut Records(array));
    }
    let delivered = terms.run_apart(file, queue, call, &mut RecordsAndRing(Records(array)))?;
    if call.slots != 0 {
        // The events have been delivered, so this can no longer fail the call. If it fails, the
        // count stays 0 and the ring's consumers see them a second time.
        let first = at.plus(offset_of!(kevent_get_args, ring_first));
        let _ = first
            .write(&call.first_slot)
            .and_then(|()| ring_count.write(&call.slots));
    }
    Ok(delivered)
}

#[inline(never)]
pub(super) fn wait(file: &File, queue: &ArcBorrow<'_, Queue>, at: UserAddr) -> Result<usize> {
    let args: kevent_wait_args = at.read()?;
    check_unused(args.flags, WAIT_FLAGS, &args.reserved)?;
    if queue.ring_is(RingMode::None) {
        return Err(ENXIO);
    }
    let terms = Terms {
        min: 1,
        flags: args.flags,
        timeout: args.timeout,
        sigmask: args.sigmask,
        changes: args.changes,
        nr_changes: args.nr_changes,
        nr_broken: args.nr_broken,
        counts: at.plus(offset_of!(kevent_wait_args, nr_changes)),
    };
    terms.run(
        file,
        queue,
        &mut Call::new(args.num as usize),
        &mut RingOnly,
    )
}

pub(crate) fn read(queue: &Queue, to: &mut IovIterDest<'_>, may_wait: bool) -> Result<usize> {
    let max = (to.len() / size_of::<Record>()).min(MAX_RECORDS as usize);
    if max == 0 || queue.ring_is(RingMode::Eager) {
        return Err(EINVAL);
    }
    let call = &mut Call::new(max);
    let timeout = if may_wait {
        Timeout::Never
    } else {
        Timeout::Now
    };
    let collected = match UserAddr::of_destination(to) {
        Some(buffer) => queue
            .collect(call, &mut Records(buffer), 1, timeout)
            .inspect(|events| to.advance(events * size_of::<Record>())),
        None => read_vectored(queue, call, to, timeout),
    };
    match collected {
        Ok(0) => Err(EAGAIN),
        Ok(events) => Ok(events * size_of::<Record>()),
        Err(error) if error == EINTR => Err(ERESTARTSYS),
        Err(error) => Err(error),
    }
}

#[inline(never)]
fn read_vectored(
    queue: &Queue,
    call: &mut Call,
    to: &mut IovIterDest<'_>,
    timeout: Timeout,
) -> Result<usize> {
    queue.collect(call, &mut Stream(to), 1, timeout)
}
