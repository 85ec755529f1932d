// SPDX-License-Identifier: MIT OR Apache-2.0
//! Changes that a waiter gathers.

use std::io::ErrorKind;

use kevent::{Kind, Queue, RingMode, Watch};

use crate::support::*;

#[test]
fn gathered_changes_ride_on_the_wait() -> Result {
    on_each_queue(|queue, waiter| {
        let doomed = waiter.add(timer(PATIENCE), 1)?;
        let bell = waiter.add(Watch::user().disabled(), 2)?;
        waiter.modify(bell, Watch::user())?;
        waiter.post(bell, 1, 0)?;
        waiter.remove(doomed)?;
        assert!(waiter.needs_wait());
        assert_eq!(counter(queue, "calls"), 0);
        assert_eq!(next(waiter).watch, bell);
        assert_eq!((counter(queue, "calls"), counter(queue, "watches")), (1, 1));
        Ok(())
    })
}

#[test]
fn a_refused_change_is_an_event_and_spares_the_others() -> Result {
    on_each_queue(|_, waiter| {
        let bad = waiter.add(Watch::user().priority(99), 1)?;
        let good = waiter.add(Watch::user(), 2)?;
        waiter.modify(good, Watch::user().group(99))?;
        waiter.post(good, 1, 0)?;
        for expected in [(bad, 1, true), (good, 2, false)] {
            let event = next(waiter);
            assert_eq!((event.watch, event.token, event.last), expected);
            unpack!(Kind::Failed(error) = event.kind);
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
        }
        unpack!(Kind::User { .. } = next(waiter).kind);
        Ok(())
    })
}

#[test]
fn flushing_or_dropping_sends_changes_and_takes_no_event() -> Result {
    on_each_queue(|queue, waiter| {
        let mut other = queue.waiter();
        let bell = other.add(Watch::user(), 0)?;
        other.post(bell, 1, 0)?;
        other.flush()?;
        unpack!(Kind::User { bits: 1, .. } = next(waiter).kind);
        other.post(bell, 2, 0)?;
        drop(other);
        unpack!(Kind::User { bits: 2, .. } = next(waiter).kind);
        Ok(())
    })
}

#[test]
fn a_list_can_be_longer_than_one_call_takes() -> Result {
    let queue = Queue::new()?;
    let mut waiter = queue.waiter();
    let (noise, bell) = (
        waiter.add(Watch::user().disabled(), 0)?,
        waiter.add(Watch::user(), 0)?,
    );
    for _ in 0..queue.info()?.max_records {
        waiter.post(noise, 1, 0)?;
    }
    waiter.post(bell, 1, 0)?;
    assert_eq!(next(&mut waiter).watch, bell);
    Ok(())
}

#[test]
fn an_id_of_another_queue_or_kind_is_refused() -> Result {
    let (ours, theirs) = (Queue::new()?, Queue::new()?);
    let (bell, foreign) = (ours.add(Watch::user(), 0)?, theirs.add(Watch::user(), 0)?);
    assert_fails(ours.remove(foreign), ErrorKind::InvalidInput);
    assert_fails(ours.waiter().post(foreign, 1, 0), ErrorKind::InvalidInput);
    assert_fails(ours.modify(bell, timer(MOMENT)), ErrorKind::InvalidInput);
    ours.post(bell, 1, 0)
}

#[test]
fn a_busy_eager_ring_holds_up_neither_changes_nor_other_events() -> Result {
    let queue = with_ring(RingMode::Eager, 8);
    let mut waiter = queue.waiter();
    let (socket, _peer) = readable_pair();
    let bell = queue.add(Watch::user(), 0)?;
    let level = waiter.add(Watch::readable(&socket), 0)?;
    let seen = (0..1000).any(|_| {
        queue.post(bell, 1, 0).unwrap();
        next(&mut waiter).watch == level
    });
    assert!(seen);
    Ok(())
}
