// SPDX-License-Identifier: MIT OR Apache-2.0
//! The sources that are about processes: exits, signals and messages.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use kevent::raw;
use kevent::sys::*;

use super::queue::Queue;
use super::{Afterwards, Source, Stirred, record};
use crate::os;

pub struct Process {
    pid: libc::pid_t,
    dead: bool,
}

impl Process {
    pub fn start() -> Result<Self> {
        Ok(Self {
            pid: os::sleeper(Duration::from_secs(3600))?,
            dead: false,
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = os::kill(self.pid, libc::SIGKILL).and_then(|_| os::reap(self.pid, 0));
    }
}

impl Source for Process {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        Ok(record(KEVENT_PROC, self.pid as u32, KEVENT_PROC_EXIT))
    }

    fn stir(&mut self, _: &Queue, _: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        if self.dead || rng.u8(..3) != 0 {
            return Ok(Stirred::Nothing);
        }
        os::kill(self.pid, libc::SIGKILL)?;
        os::await_zombie(self.pid)?;
        self.dead = true;
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(if self.dead { KEVENT_PROC_EXIT } else { 0 })
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        ensure!(
            event.ret_data == [libc::SIGKILL as u32, 1],
            "the child was killed"
        );
        Ok(Afterwards::Stays)
    }
}

/// Checks that an event is from ourselves, and has the oldest word of the backlog.
fn next_of(backlog: &mut VecDeque<u64>, event: &ukevent) -> Result<Afterwards> {
    ensure!(
        event.ret_data == [os::pid() as u32, os::NOBODY],
        "we were the sender"
    );
    let oldest = backlog.pop_front();
    ensure!(
        Some(event.ext[1]) == oldest,
        "the oldest word is {oldest:x?}"
    );
    Ok(Afterwards::Continues)
}

/// A real-time signal, whose instances wait in order, watched or not.
pub struct Signal {
    number: i32,
    backlog: VecDeque<u64>,
}

impl Signal {
    pub fn new(n: u32) -> Self {
        let number = libc::SIGRTMIN() + n as i32;
        os::block(&[number]);
        os::discard(number);
        Self {
            number,
            backlog: VecDeque::new(),
        }
    }
}

impl Source for Signal {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        Ok(record(
            KEVENT_SIGNAL,
            self.number as u32,
            KEVENT_SIGNAL_FIRED,
        ))
    }

    fn stir(&mut self, _: &Queue, _: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        if rng.u8(..6) == 0 {
            os::discard(self.number);
            self.backlog.clear();
            return Ok(Stirred::Touched);
        }
        let value = rng.u32(..);
        os::signal_self(self.number, value as usize)?;
        self.backlog.push_back(value.into());
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(if self.backlog.is_empty() {
            0
        } else {
            KEVENT_SIGNAL_FIRED
        })
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        next_of(&mut self.backlog, event)
    }
}

pub struct Message {
    code: u32,
    backlog: VecDeque<u64>,
}

impl Message {
    const BACKLOG: usize = 3;

    pub fn new(code: u32) -> Self {
        Self {
            code,
            backlog: VecDeque::new(),
        }
    }
}

impl Source for Message {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        Ok(ukevent {
            ext: [Self::BACKLOG as u64, 0],
            ..record(KEVENT_MESSAGE, self.code, KEVENT_MESSAGE_RECEIVED)
        })
    }

    fn unwatched(&mut self) -> Result<()> {
        self.backlog.clear();
        Ok(())
    }

    fn stir(&mut self, queue: &Queue, watch: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        let mut message = [kevent_message {
            pid: os::pid(),
            code: self.code,
            data: [0, rng.u64(..)],
            ..Default::default()
        }];
        raw::send(queue.as_fd(), &mut message)?;
        let [kevent_message { result, data, .. }] = message;
        let expected = match watch {
            None => libc::ECONNREFUSED,
            Some(_) if self.backlog.len() == Self::BACKLOG => libc::EAGAIN,
            Some(_) => 0,
        };
        ensure!(
            result == expected as u32,
            "sending gave {result}, not {expected}"
        );
        if result != 0 {
            return Ok(Stirred::Nothing);
        }
        self.backlog.push_back(data[1]);
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(if self.backlog.is_empty() {
            0
        } else {
            KEVENT_MESSAGE_RECEIVED
        })
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        next_of(&mut self.backlog, event)
    }
}
