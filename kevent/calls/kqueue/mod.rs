// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_IOC_KQUEUE`, which is the whole of BSD's `kevent` call.

mod bsd;
mod change;
mod event;
mod extras;

use self::{
    bsd::{ev, Kevent},
    event::EventList,
};
use super::check_unused;
use crate::{
    abi::*,
    queue::{Call, Changes, Queue, RingMode, Timeout},
    sys::{task, user::UserAddr},
};
use core::mem::MaybeUninit;
use kernel::{prelude::*, sync::ArcBorrow};

/// Changes that are copied in at once.
const CHUNK: usize = 16;
const SECOND: u64 = 1_000_000_000;

#[inline(never)]
pub(super) fn call(queue: &ArcBorrow<'_, Queue>, at: UserAddr) -> Result<usize> {
    let args: kevent_kqueue_args = at.read()?;
    check_unused(args.flags, KEVENT_KQUEUE_RESTART, &args.reserved)?;
    if !queue.ring_is(RingMode::None) {
        return Err(EINVAL);
    }
    if args.nr_changes != 0 || args.max_nr == 0 {
        let answers = apply(queue, &args);
        if answers != Ok(None) || args.max_nr == 0 {
            queue.count_call();
            return answers.map(Option::unwrap_or_default);
        }
    }
    collect(queue, at, &args)
}

/// Applies the changes. If that ends the call, gives the number of errors and receipts.
///
/// No answer lands on a change that has yet to be read, so both lists can be one array.
#[inline(never)]
fn apply(queue: &ArcBorrow<'_, Queue>, args: &kevent_kqueue_args) -> Result<Option<usize>> {
    let mut chunk = [const { MaybeUninit::<Kevent>::uninit() }; CHUNK];
    let mut changes = Changes::new(queue);
    let (mut from, mut left) = (UserAddr::new(args.changes), args.nr_changes as usize);
    let mut answers = 0;
    while left > 0 {
        for change in from.read_slice(&mut chunk[..left.min(CHUNK)])? {
            let result = change::apply(&mut changes, change);
            if result.is_ok() && change.flags & ev::RECEIPT == 0 {
                continue;
            } else if answers == args.max_nr as usize {
                return result.map(|()| Some(answers));
            }
            let answer = Kevent {
                flags: ev::ERROR,
                data: result.map_or_else(errno, |()| 0).into(),
                ..*change
            };
            let to = UserAddr::new(args.events).plus(answers.wrapping_mul(size_of::<Kevent>()));
            to.write(&answer)?;
            answers += 1;
        }
        from = from.plus(CHUNK * size_of::<Kevent>());
        left = left.saturating_sub(CHUNK);
        if left > 0 {
            task::yield_or_die()?;
        }
    }
    Ok((answers != 0).then_some(answers))
}

#[inline(never)]
fn collect(queue: &Queue, at: UserAddr, args: &kevent_kqueue_args) -> Result<usize> {
    let time = (args.timeout != 0).then(|| UserAddr::new(args.timeout).read::<[u64; 2]>());
    let mut timeout = match time.transpose()? {
        None => Timeout::Never,
        Some([0, 0]) => Timeout::Now,
        Some(_) if args.deadline != 0 => Timeout::At(args.deadline.max(0)),
        Some([seconds, nanoseconds @ ..SECOND]) if seconds as i64 >= 0 => {
            Timeout::After(seconds.saturating_mul(SECOND).saturating_add(nanoseconds))
        }
        Some(_) => return Err(EINVAL),
    };
    let next = UserAddr::new(args.events);
    let call = &mut Call::new(args.max_nr.min(MAX_RECORDS) as usize);
    match queue.collect_by(call, &mut EventList { queue, next }, 1, &mut timeout) {
        Err(error) if error == EINTR => Err(interrupted(at, args, timeout)),
        result => result,
    }
}

/// If no handler runs, the kernel makes the call again, so its arguments become what is left to do.
#[cold]
fn interrupted(at: UserAddr, args: &kevent_kqueue_args, mut timeout: Timeout) -> Error {
    let rest = kevent_kqueue_args {
        nr_changes: 0,
        deadline: timeout.deadline().unwrap_or(0),
        ..*args
    };
    match args.flags & KEVENT_KQUEUE_RESTART != 0 && at.write(&rest).is_ok() {
        true => ERESTARTNOHAND,
        false => EINTR,
    }
}
