// SPDX-License-Identifier: MIT OR Apache-2.0
//! The rows of the benchmark: what each runs, and what kevent aims for.

use anyhow::Result;

use crate::api::Trigger::{Edge, Level, Rearm};
use crate::api::{EagerQueue, Epoll, PerApi, Queue, Uring};
use crate::workload::{Workload, churn, echo, empty, events, pingpong, post, redis, timer};

pub type Setup = fn() -> Result<Box<dyn Workload>>;

pub struct Row {
    pub key: &'static str,
    pub title: &'static str,
    pub target: Target,
    /// I/O that is part of the workload, and whose cost is taken off.
    pub bare: Option<Setup>,
    pub setup: PerApi<Setup>,
}

/// A bound on kevent's instructions.
#[derive(Clone, Copy)]
pub enum Target {
    /// This many times those of the cheaper peer.
    Peer(f64),
    /// This many times its own in another row.
    Row(f64, &'static str),
    Instructions(f64),
    None,
}

const fn all(kevent: Setup, epoll: Setup, io_uring: Setup) -> PerApi<Setup> {
    PerApi::new(Some(kevent), Some(epoll), Some(io_uring))
}

const FEW: usize = 1_000;
const MANY: usize = 100_000;

impl Row {
    /// Once a process has had a second thread, libc's system calls cost more for
    /// good. A row that starts one therefore runs after all others.
    pub fn starts_threads(&self) -> bool {
        self.key == "pingpong"
    }
}

pub const ROWS: &[Row] = &[
    Row {
        key: "edge_ring",
        title: "edge event, eager ring",
        target: Target::Peer(0.70),
        bare: Some(events::bare),
        setup: all(
            || events::watched::<EagerQueue>(Edge, FEW),
            || events::watched::<Epoll>(Edge, FEW),
            || events::watched::<Uring>(Edge, FEW),
        ),
    },
    Row {
        key: "edge",
        title: "edge event",
        target: Target::Peer(1.00),
        bare: Some(events::bare),
        setup: all(
            || events::watched::<Queue>(Edge, FEW),
            || events::watched::<Epoll>(Edge, FEW),
            || events::watched::<Uring>(Edge, FEW),
        ),
    },
    Row {
        key: "level",
        title: "level event",
        target: Target::Peer(1.00),
        bare: Some(events::bare),
        setup: PerApi::new(
            Some(|| events::watched::<Queue>(Level, FEW)),
            Some(|| events::watched::<Epoll>(Level, FEW)),
            None,
        ),
    },
    Row {
        key: "rearm",
        title: "one-shot event + re-arm",
        target: Target::Peer(0.60),
        bare: Some(events::bare),
        setup: all(
            || events::watched::<Queue>(Rearm, FEW),
            || events::watched::<Epoll>(Rearm, FEW),
            || events::watched::<Uring>(Rearm, FEW),
        ),
    },
    Row {
        key: "churn",
        title: "add + remove a watch",
        target: Target::Peer(0.80),
        bare: None,
        setup: all(
            || churn::beside::<Queue>(FEW),
            || churn::beside::<Epoll>(FEW),
            || churn::beside::<Uring>(FEW),
        ),
    },
    Row {
        key: "timer",
        title: "arm + cancel a timer",
        target: Target::Peer(0.40),
        bare: None,
        setup: all(
            timer::replace::<timer::Watches>,
            timer::replace::<timer::Descriptors>,
            timer::replace::<timer::Timeouts>,
        ),
    },
    Row {
        key: "post",
        title: "post + collect",
        target: Target::Peer(0.60),
        bare: None,
        setup: all(post::kevent, post::epoll, post::io_uring),
    },
    Row {
        key: "pingpong",
        title: "wake another thread",
        target: Target::Peer(1.00),
        bare: None,
        setup: all(
            pingpong::start::<Queue>,
            pingpong::start::<Epoll>,
            pingpong::start::<Uring>,
        ),
    },
    Row {
        key: "echo",
        title: "TCP echo request",
        target: Target::Peer(0.95),
        bare: Some(echo::bare),
        setup: all(
            echo::served::<echo::OnKevent>,
            echo::served::<echo::OnEpoll>,
            echo::served::<echo::OnUring>,
        ),
    },
    Row {
        key: "redis",
        title: "Redis GET",
        target: Target::Peer(1.02),
        bare: Some(echo::bare),
        setup: PerApi::new(Some(redis::on_kevent), Some(redis::on_epoll), None),
    },
    Row {
        key: "timer_reset",
        title: "restart a timer",
        target: Target::None,
        bare: None,
        setup: all(
            timer::restart::<timer::Watches>,
            timer::restart::<timer::Descriptors>,
            timer::restart::<timer::Timeouts>,
        ),
    },
    Row {
        key: "empty",
        title: "check an empty queue",
        target: Target::Instructions(30.0),
        bare: None,
        setup: all(empty::kevent, empty::epoll, empty::io_uring),
    },
    Row {
        key: "edge_100k",
        title: "edge, 100,000 watches",
        target: Target::Row(1.10, "edge"),
        bare: Some(events::bare),
        setup: PerApi::new(Some(|| events::watched::<Queue>(Edge, MANY)), None, None),
    },
    Row {
        key: "churn_100k",
        title: "churn, 100,000 watches",
        target: Target::Row(1.10, "churn"),
        bare: None,
        setup: PerApi::new(Some(|| churn::beside::<Queue>(MANY)), None, None),
    },
];
