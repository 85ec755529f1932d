// SPDX-License-Identifier: MIT OR Apache-2.0
//! The work that is measured. Each workload checks that it was really done.

pub mod churn;
pub mod echo;
pub mod empty;
pub mod events;
pub mod files;
pub mod http;
pub mod open;
pub mod pingpong;
pub mod pipe;
pub mod post;
pub mod redis;
pub mod safe;
pub mod timer;

use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;

/// The operations in a round.
const BATCH: usize = 64;

pub trait Workload {
    /// Does a batch of operations and returns how many.
    fn round(&mut self) -> Result<usize>;

    /// The process that does the work, if this one is only its client.
    fn server(&self) -> Option<u32> {
        None
    }

    /// Whether a round ends with operations half done, so that a count takes many more.
    fn is_ragged(&self) -> bool {
        false
    }
}

impl<F: FnMut() -> Result<usize>> Workload for F {
    fn round(&mut self) -> Result<usize> {
        self()
    }
}

/// A workload whose rounds do `operation` [`BATCH`] times.
fn one_by_one(mut operation: impl FnMut() -> Result<()> + 'static) -> Box<dyn Workload> {
    Box::new(move || (0..BATCH).try_for_each(|_| operation()).map(|()| BATCH))
}

fn socket_pair() -> Result<(UnixStream, UnixStream)> {
    let (near, far) = UnixStream::pair()?;
    near.set_nonblocking(true)?;
    far.set_nonblocking(true)?;
    Ok((near, far))
}

/// Unix socket pairs, which are handed out a batch at a time, in rotation.
struct Pairs {
    open: Vec<(UnixStream, UnixStream)>,
    /// The descriptors, and the first batch of them again so that none wraps.
    near: Vec<RawFd>,
    far: Vec<RawFd>,
    next: usize,
}

impl Pairs {
    const COUNT: usize = 1_000;

    fn new() -> Result<Self> {
        let open = (0..Self::COUNT).map(|_| socket_pair());
        let open = open.collect::<Result<Vec<_>>>()?;
        let wrapped = open.iter().chain(&open[..BATCH]);
        let (near, far) = wrapped.map(|(a, b)| (a.as_raw_fd(), b.as_raw_fd())).unzip();
        Ok(Self {
            open,
            near,
            far,
            next: 0,
        })
    }

    fn near_ends(&self) -> &[RawFd] {
        &self.near[..Self::COUNT]
    }

    /// The near and the far ends of the next batch.
    fn batch(&mut self) -> (&[RawFd], &[RawFd]) {
        let batch = self.next..self.next + BATCH;
        self.next = batch.end % Self::COUNT;
        (&self.near[batch.clone()], &self.far[batch])
    }
}
