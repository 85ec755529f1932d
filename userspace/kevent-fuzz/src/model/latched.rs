// SPDX-License-Identifier: MIT OR Apache-2.0
//! The sources that delivery clears: timers, user events, inodes, providers and handles.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Result, ensure};
use fastrand::Rng;
use kevent::raw;
use kevent::sys::*;

use super::queue::{Errno, Queue};
use super::{Afterwards, Source, Stirred, record, word};
use crate::os;
use crate::sample::{self, Order, Request, Sample};

/// Set either to a time long past or to one that never comes.
pub struct Timer {
    id: u32,
    expired: bool,
}

impl Timer {
    const PAST: u64 = 1;
    const NEVER: u64 = 1 << 60;

    pub fn new(id: u32) -> Self {
        Self { id, expired: false }
    }
}

impl Source for Timer {
    fn record(&mut self, rng: &mut Rng) -> Result<ukevent> {
        Ok(ukevent {
            req_flags: KEVENT_REQ_TIMER_ABS,
            ext: [
                if rng.u8(..3) == 0 {
                    Self::NEVER
                } else {
                    Self::PAST
                },
                0,
            ],
            ..record(KEVENT_TIMER, self.id, KEVENT_TIMER_FIRED)
        })
    }

    fn configured(&mut self, watch: &ukevent) {
        self.expired = watch.ext[0] == Self::PAST;
    }

    fn lags(&self) -> bool {
        true
    }

    fn stir(&mut self, _: &Queue, _: Option<&ukevent>, _: &mut Rng) -> Result<Stirred> {
        Ok(Stirred::Nothing)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(if self.expired { KEVENT_TIMER_FIRED } else { 0 })
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        ensure!(event.ret_data[1] == 1, "the timer expired once");
        self.expired = false;
        Ok(Afterwards::Stays)
    }
}

/// Bits that gather, and the newest word.
#[derive(Default)]
struct Latch {
    bits: u32,
    word: u64,
}

impl Latch {
    /// Returns the new bits, which are among the low four.
    fn raise(&mut self, rng: &mut Rng) -> u32 {
        let bits = rng.u32(1..16);
        self.bits |= bits;
        self.word = rng.u64(..);
        bits
    }

    fn take(&mut self, event: &ukevent) -> Result<Afterwards> {
        ensure!(
            word(event) == self.word,
            "the newest word is {:#x}",
            self.word
        );
        self.bits = 0;
        Ok(Afterwards::Stays)
    }
}

pub struct User {
    id: u32,
    latch: Latch,
}

impl User {
    pub fn new(id: u32) -> Self {
        Self {
            id,
            latch: Latch::default(),
        }
    }
}

impl Source for User {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        Ok(record(KEVENT_USER, self.id, 0))
    }

    fn unwatched(&mut self) -> Result<()> {
        self.latch.bits = 0;
        Ok(())
    }

    fn stir(&mut self, queue: &Queue, watch: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        let Some(watch) = watch else {
            return Ok(Stirred::Nothing);
        };
        let mut post = record(KEVENT_USER, self.id, self.latch.raise(rng));
        (post.user, post.ext[0]) = (watch.user, self.latch.word);
        queue.must(KEVENT_CTL_POST, post)?;
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(self.latch.bits)
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        self.latch.take(event)
    }
}

/// A channel of the sample provider, which keeps its bits while unwatched.
pub struct Provided {
    channel: u32,
    sample: Rc<Sample>,
    latch: Latch,
}

impl Provided {
    const WANTED: u32 = 0x0f;

    pub fn new(channel: u32, sample: Rc<Sample>) -> Result<Self> {
        let provided = Self {
            channel,
            sample,
            latch: Latch::default(),
        };
        provided.order(Order::Withdraw, 0)?;
        Ok(provided)
    }

    fn order(&self, order: Order, bits: u32) -> Result<usize> {
        let (channel, data) = (self.channel, self.latch.word);
        Ok(self.sample.order(
            order,
            &Request {
                channel,
                bits,
                data,
                ..Default::default()
            },
        )?)
    }
}

impl Source for Provided {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        Ok(record(sample::TYPE, self.channel, Self::WANTED))
    }

    fn stir(&mut self, _: &Queue, watch: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred> {
        let switched_on = watch.is_some_and(|watch| watch.req_flags & KEVENT_REQ_DISABLED == 0);
        if switched_on && rng.u8(..4) == 0 {
            let withdrawn = self.order(Order::Withdraw, 0)?;
            ensure!(
                withdrawn == usize::from(self.latch.bits != 0),
                "{withdrawn} withdrawn"
            );
            self.latch.bits = 0;
            return Ok(Stirred::Touched);
        }
        let unwanted = rng.u32(..) & sample::EVENTS & !Self::WANTED;
        let bits = self.latch.raise(rng);
        self.order(Order::Raise, bits | unwanted)?;
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(self.latch.bits)
    }

    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards> {
        self.latch.take(event)
    }
}

pub struct Directory {
    path: PathBuf,
    file: File,
    gathered: u32,
}

impl Directory {
    pub fn create(n: u32) -> Result<Self> {
        let path = std::env::temp_dir().join(format!("kevent-model.{}.{n}", os::pid()));
        fs::create_dir(&path)?;
        Ok(Self {
            file: File::open(&path)?,
            path,
            gathered: 0,
        })
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

impl Source for Directory {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        let bits = KEVENT_INODE_CREATE | KEVENT_INODE_REMOVE;
        Ok(record(KEVENT_INODE, self.file.as_raw_fd() as u32, bits))
    }

    fn unwatched(&mut self) -> Result<()> {
        self.gathered = 0;
        Ok(())
    }

    fn stir(&mut self, _: &Queue, watch: Option<&ukevent>, _: &mut Rng) -> Result<Stirred> {
        let entry = self.path.join("entry");
        let bit = match fs::remove_file(&entry) {
            Ok(()) => KEVENT_INODE_REMOVE,
            Err(_) => File::create(&entry).map(|_| KEVENT_INODE_CREATE)?,
        };
        self.gathered |= watch.map_or(0, |_| bit);
        Ok(Stirred::Woke)
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(self.gathered)
    }

    fn delivered(&mut self, _: &ukevent) -> Result<Afterwards> {
        self.gathered = 0;
        Ok(Afterwards::Stays)
    }
}

/// The daemon's side of a handle.
#[derive(Default)]
pub struct Handle {
    client: Option<OwnedFd>,
}

impl Source for Handle {
    fn record(&mut self, _: &mut Rng) -> Result<ukevent> {
        Ok(record(KEVENT_HANDLE, 0, KEVENT_HANDLE_CLOSED))
    }

    fn add(&mut self, queue: &Queue, record: &mut ukevent) -> Result<Errno> {
        match raw::handle(queue.as_fd(), record.id, record.user, 0) {
            Ok(client) => self.client = Some(client),
            Err(error) => return Ok(error.raw_os_error().unwrap_or(-1)),
        }
        queue.apply(KEVENT_CTL_MODIFY, record)
    }

    fn stir(&mut self, _: &Queue, _: Option<&ukevent>, _: &mut Rng) -> Result<Stirred> {
        Ok(self
            .client
            .take()
            .map_or(Stirred::Nothing, |_| Stirred::Woke))
    }

    fn ready(&self, _: &ukevent) -> Result<u32> {
        Ok(if self.client.is_none() {
            KEVENT_HANDLE_CLOSED
        } else {
            0
        })
    }

    fn delivered(&mut self, _: &ukevent) -> Result<Afterwards> {
        Ok(Afterwards::Removed)
    }
}
