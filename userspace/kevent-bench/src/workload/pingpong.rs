// SPDX-License-Identifier: MIT OR Apache-2.0
//! Two threads pass a byte back and forth, each sleeping on a queue of its own.
//! An operation is one way: write, wake up, read. If there are two CPUs, each
//! thread has its own.

use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};

use super::{BATCH, Workload, socket_pair};
use crate::api::{Trigger, Watcher};
use crate::os::{self, expect_byte, write_byte};

struct Player<W> {
    socket: UnixStream,
    watcher: W,
    ball: u8,
}

impl<W: Watcher> Player<W> {
    fn new(socket: UnixStream, cpu: usize) -> Result<Self> {
        os::pin(Some(cpu))?;
        let mut watcher = W::new(Trigger::Edge)?;
        watcher.add(&[socket.as_raw_fd()])?;
        Ok(Self {
            socket,
            watcher,
            ball: 0,
        })
    }

    fn send(&mut self) -> Result<()> {
        self.ball = self.ball.wrapping_add(1);
        write_byte(self.socket.as_raw_fd(), self.ball)
    }

    fn receive(&mut self) -> Result<()> {
        self.ball = self.ball.wrapping_add(1);
        let read = |fd: RawFd| expect_byte(fd, self.ball);
        let mut events = 0;
        while events == 0 {
            events = self.watcher.wait(1, read)?;
        }
        ensure!(events == 1, "{events} events for one write");
        Ok(())
    }
}

impl<W> Drop for Player<W> {
    /// Ends the other player's game, even if a watch holds the socket open.
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = os::pin(None);
    }
}

struct Game<W> {
    near: Player<W>,
    /// Joined once `near` is dropped.
    _far: Joined,
}

struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

impl<W: Watcher> Workload for Game<W> {
    fn round(&mut self) -> Result<usize> {
        for _ in 0..BATCH / 2 {
            self.near.send()?;
            self.near.receive()?;
        }
        Ok(BATCH)
    }
}

pub fn start<W: Watcher>() -> Result<Box<dyn Workload>> {
    let (near, far) = socket_pair()?;
    let near = Player::<W>::new(near, 0)?;
    let (ready, wait) = mpsc::channel();
    let far = thread::spawn(move || match Player::<W>::new(far, 1) {
        Ok(mut far) => {
            let _ = ready.send(Ok(()));
            // A fault here hangs up, and so fails the near player too.
            while far.receive().and_then(|()| far.send()).is_ok() {}
        }
        Err(error) => drop(ready.send(Err(error))),
    });
    wait.recv().context("the other thread died")??;
    Ok(Box::new(Game {
        near,
        _far: Joined(Some(far)),
    }))
}
