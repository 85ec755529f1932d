// SPDX-License-Identifier: MIT OR Apache-2.0
//! The watches that match kqueue's filters.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use kevent::{FileEvents, Kind, LifecycleEvents, Watch};

use crate::support::*;

#[test]
fn bytes_are_counted_from_the_low_water_mark_on() -> Result {
    on_each_queue(|queue, waiter| {
        let (near, mut far) = UnixStream::pair()?;
        queue.add(Watch::bytes_to_read(&near, 3).edge(), 0)?;
        far.write_all(b"ab")?;
        assert_quiet(waiter);
        far.write_all(b"c")?;
        unpack!(
            Kind::Bytes {
                count: Some(3),
                end: false,
                ..
            } = next(waiter).kind
        );
        drop(far);
        unpack!(Kind::Bytes { end: true, .. } = next(waiter).kind);
        queue.add(Watch::room_to_write(&near, 0).once(), 0)?;
        unpack!(
            Kind::Bytes {
                count: Some(1..),
                ..
            } = next(waiter).kind
        );
        Ok(())
    })
}

#[test]
fn an_open_file_tells_how_much_is_unread() -> Result {
    let path = scratch_directory("filters").join("file");
    on_each_queue(|queue, waiter| {
        fs::write(&path, "")?;
        let (file, wanted) = (
            File::open(&path)?,
            FileEvents::EXTENDED | FileEvents::UNREAD,
        );
        queue.add(Watch::file(&file, wanted).edge(), 0)?;
        assert_quiet(waiter);
        fs::write(&path, "abc")?;
        unpack!(
            Kind::File {
                events,
                unread: 3,
                ..
            } = next(waiter).kind
        );
        assert_eq!(events, wanted);
        Ok(())
    })
}

#[test]
fn a_lifecycle_ends_with_the_exit() -> Result {
    on_each_queue(|queue, waiter| {
        let mut shell = Command::new("sh");
        shell.args(["-c", "read line; (:); exec false"]);
        let mut child = shell.stdin(Stdio::piped()).spawn()?;
        queue.add(Watch::lifecycle(child.id(), LifecycleEvents::all()), 0)?;
        let ended = child.wait()?;
        let event = next(waiter);
        unpack!(Kind::Lifecycle { events, status, .. } = event.kind);
        assert_eq!((events, status), (LifecycleEvents::all(), Some(ended)));
        assert!(event.last);
        Ok(())
    })
}

#[test]
fn an_ignored_signal_is_counted() -> Result {
    on_each_queue(|queue, waiter| {
        queue.add(Watch::signal_count(libc::SIGWINCH), 0)?;
        (0..2).for_each(|_| kill(std::process::id(), libc::SIGWINCH));
        unpack!(Kind::SignalCount { count: 2, .. } = next(waiter).kind);
        Ok(())
    })
}

#[test]
fn a_latch_stays_set_and_an_interval_keeps_its_period() -> Result {
    on_each_queue(|queue, waiter| {
        let latch = queue.add(Watch::latch(5, true), 0)?;
        for _ in 0..2 {
            unpack!(Kind::Latch { bits: 5, .. } = next(waiter).kind);
        }
        queue.modify(latch, Watch::latch(5, false))?;
        assert_quiet(waiter);
        let interval = Watch::interval(Duration::from_millis(1));
        let id = queue.add(interval.disabled(), 0)?;
        assert!(queue.modify(id, Watch::interval(Duration::MAX)).is_err());
        queue.modify(id, interval)?;
        unpack!(Kind::Timer { .. } = next(waiter).kind);
        Ok(())
    })
}
