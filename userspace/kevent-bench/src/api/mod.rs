// SPDX-License-Identifier: MIT OR Apache-2.0
//! The three interfaces, each used in the cheapest way that it allows.

mod epoll;
mod kqueue;
mod queue;
mod uring;

use std::ops::{Index, IndexMut};
use std::os::fd::RawFd;

use anyhow::Result;
use serde::{Deserialize, Serialize};

pub use epoll::Epoll;
pub use kqueue::Kqueue;
pub use queue::{EagerQueue, Queue, record};
pub use uring::Uring;

/// The most events that one wait returns.
pub const EVENTS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Api {
    Kevent,
    Epoll,
    IoUring,
}

impl Api {
    pub const ALL: [Self; 3] = [Self::Kevent, Self::Epoll, Self::IoUring];
    pub const PEERS: [Self; 2] = [Self::Epoll, Self::IoUring];

    pub fn name(self) -> &'static str {
        ["kevent", "epoll", "io_uring"][self as usize]
    }
}

/// A value for each interface that has one.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct PerApi<T>([Option<T>; 3]);

impl<T> PerApi<T> {
    pub const fn new(kevent: Option<T>, epoll: Option<T>, io_uring: Option<T>) -> Self {
        Self([kevent, epoll, io_uring])
    }
}

impl PerApi<f64> {
    /// The peer with the lower figure.
    pub fn best_peer(&self) -> Option<(Api, f64)> {
        let peers = Api::PEERS.into_iter();
        let figures = peers.filter_map(|api| Some((api, self[api]?)));
        figures.min_by(|a, b| a.1.total_cmp(&b.1))
    }
}

impl<T> Index<Api> for PerApi<T> {
    type Output = Option<T>;

    fn index(&self, api: Api) -> &Option<T> {
        &self.0[api as usize]
    }
}

impl<T> IndexMut<Api> for PerApi<T> {
    fn index_mut(&mut self, api: Api) -> &mut Option<T> {
        &mut self.0[api as usize]
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    Edge,
    Level,
    /// One-shot, and armed again after each event.
    Rearm,
}

/// Tells which descriptors are readable.
pub trait Watcher: Sized + 'static {
    fn new(trigger: Trigger) -> Result<Self>;

    fn add(&mut self, fds: &[RawFd]) -> Result<()>;

    fn remove(&mut self, fds: &[RawFd]) -> Result<()>;

    /// Sleeps until there are events, hands each to `handle`, and returns how many.
    /// io_uring needs to be told how many are `expected`, or it stops after a few.
    fn wait(&mut self, expected: usize, handle: impl FnMut(RawFd) -> Result<()>) -> Result<usize>;
}
