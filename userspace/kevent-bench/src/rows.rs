// SPDX-License-Identifier: MIT OR Apache-2.0
//! The rows of the benchmark: what each runs, and what kevent aims for.

use anyhow::Result;

use crate::api::Trigger::{Edge, Level, Rearm};
use crate::api::{EagerQueue, Epoll, Kqueue, PerApi, Queue, Uring};
use crate::workload::{
    Workload, churn, echo, empty, events, files, http, open, pingpong, pipe, post, redis, safe,
    timer,
};

pub type Setup = fn() -> Result<Box<dyn Workload>>;

pub struct Row {
    pub key: &'static str,
    pub title: &'static str,
    pub target: Target,
    /// I/O that is part of the workload, and whose cost is taken off unless it is the target.
    pub bare: Option<Bare>,
    pub setup: PerApi<Setup>,
}

/// Writes and reads with nobody watching.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bare {
    Unix,
    Tcp,
    Pipe,
}

impl Bare {
    pub fn name(self) -> &'static str {
        ["Unix sockets", "TCP", "a pipe"][self as usize]
    }

    pub fn setup(self) -> Setup {
        [events::bare, echo::bare, pipe::bare][self as usize]
    }
}

/// A bound on kevent's instructions.
#[derive(Clone, Copy)]
pub enum Target {
    /// This many times those of the cheaper peer.
    Peer(f64),
    /// This many times those of epoll.
    Epoll(f64),
    /// This many times those of mio, which has epoll's place in the row.
    Mio(f64),
    /// This many times those of inotify, likewise.
    Inotify(f64),
    /// This many times those of the bare I/O.
    Bare(f64),
    /// This many times its own in another row.
    Row(f64, &'static str),
    Instructions(f64),
    None,
}

const fn all(kevent: Setup, epoll: Setup, io_uring: Setup) -> PerApi<Setup> {
    PerApi::new(Some(kevent), Some(epoll), Some(io_uring))
}

const fn with_epoll(kevent: Setup, epoll: Setup) -> PerApi<Setup> {
    PerApi::new(Some(kevent), Some(epoll), None)
}

const FEW: usize = 1_000;
const MANY: usize = 100_000;

impl Row {
    /// Once a process has had a second thread, libc's system calls cost more for
    /// good. A row that starts one therefore runs after all others.
    pub fn starts_threads(&self) -> bool {
        self.key == "pingpong"
    }

    /// Whether the operation is the bare I/O itself, done beside somebody's watch.
    pub fn counts_bystander(&self) -> bool {
        matches!(self.target, Target::Bare(_))
    }

    /// How many times the peer's atomics it may add to a server's own bare I/O.
    pub fn added_atomics(&self) -> Option<f64> {
        (self.key == "crate_echo").then_some(1.5)
    }

    /// Whether the operation is one event, which should take no more atomics than on epoll.
    pub fn counts_event(&self) -> bool {
        matches!(
            self.key,
            "edge_ring" | "edge" | "level" | "rearm" | "post" | "post_call" | "pingpong"
        )
    }
}

pub const ROWS: &[Row] = &[
    Row {
        key: "edge_ring",
        title: "edge event, eager ring",
        target: Target::Peer(0.55),
        bare: Some(Bare::Unix),
        setup: all(
            || events::watched::<EagerQueue>(Edge, FEW),
            || events::watched::<Epoll>(Edge, FEW),
            || events::watched::<Uring>(Edge, FEW),
        ),
    },
    Row {
        key: "edge",
        title: "edge event by a call",
        target: Target::Epoll(0.99),
        bare: Some(Bare::Unix),
        setup: all(
            || events::watched::<Queue>(Edge, FEW),
            || events::watched::<Epoll>(Edge, FEW),
            || events::watched::<Uring>(Edge, FEW),
        ),
    },
    Row {
        key: "level",
        title: "level event by a call",
        target: Target::Epoll(1.00),
        bare: Some(Bare::Unix),
        setup: with_epoll(
            || events::watched::<Queue>(Level, FEW),
            || events::watched::<Epoll>(Level, FEW),
        ),
    },
    Row {
        key: "rearm",
        title: "one-shot event + re-arm",
        target: Target::Peer(0.75),
        bare: Some(Bare::Unix),
        setup: all(
            || events::watched::<Queue>(Rearm, FEW),
            || events::watched::<Epoll>(Rearm, FEW),
            || events::watched::<Uring>(Rearm, FEW),
        ),
    },
    Row {
        key: "churn",
        title: "add + remove a watch",
        target: Target::Peer(0.75),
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
        target: Target::Peer(0.39),
        bare: None,
        setup: all(
            timer::replace::<timer::Watches>,
            timer::replace::<timer::Descriptors>,
            timer::replace::<timer::Timeouts>,
        ),
    },
    Row {
        key: "post",
        title: "post + collect, eager ring",
        target: Target::Peer(0.80),
        bare: None,
        setup: all(post::kevent, post::epoll, post::io_uring),
    },
    Row {
        key: "pingpong",
        title: "wake another thread",
        target: Target::Peer(1.03),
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
        target: Target::Peer(0.96),
        bare: Some(Bare::Tcp),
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
        bare: Some(Bare::Tcp),
        setup: with_epoll(redis::on_kevent, redis::on_epoll),
    },
    Row {
        key: "crate_edge",
        title: "safe crate: edge event",
        target: Target::Mio(1.08),
        bare: Some(Bare::Unix),
        setup: with_epoll(safe::by_call, safe::on_mio),
    },
    Row {
        key: "crate_ring",
        title: "safe crate: eager ring",
        target: Target::Mio(0.65),
        bare: Some(Bare::Unix),
        setup: with_epoll(safe::by_ring, safe::on_mio),
    },
    Row {
        key: "crate_transfers",
        title: "safe crate: echo by transfers",
        target: Target::Mio(1.08),
        bare: Some(Bare::Tcp),
        setup: with_epoll(
            echo::served::<echo::OnTransfers>,
            echo::served::<echo::OnMio>,
        ),
    },
    Row {
        key: "crate_echo",
        title: "safe crate: echo by a reactor",
        target: Target::Mio(0.98),
        bare: Some(Bare::Tcp),
        setup: with_epoll(echo::served::<echo::OnReactor>, echo::served::<echo::OnMio>),
    },
    Row {
        key: "http",
        title: "http_server under wrk",
        target: Target::Mio(1.00),
        bare: Some(Bare::Tcp),
        setup: with_epoll(
            || http::under_wrk(http::ON_KEVENT),
            || http::under_wrk(http::ON_MIO),
        ),
    },
    Row {
        key: "post_call",
        title: "post + collect by a call",
        target: Target::Epoll(1.30),
        bare: None,
        setup: with_epoll(|| post::kevent_by_call(1), post::epoll),
    },
    Row {
        key: "open",
        title: "open + close a queue",
        target: Target::Epoll(2.00),
        bare: None,
        setup: with_epoll(open::kevent, open::epoll),
    },
    Row {
        key: "pipe_churn",
        title: "add + remove a pipe",
        target: Target::Epoll(1.40),
        bare: None,
        setup: with_epoll(|| pipe::churn::<Queue>(1), || pipe::churn::<Epoll>(1)),
    },
    Row {
        key: "pipe_first",
        title: "add + remove the only pipe",
        target: Target::Epoll(1.40),
        bare: None,
        setup: with_epoll(|| pipe::churn::<Queue>(0), || pipe::churn::<Epoll>(0)),
    },
    Row {
        key: "pipe_other",
        title: "I/O on an unwatched pipe",
        target: Target::Bare(1.00),
        bare: Some(Bare::Pipe),
        setup: with_epoll(pipe::beside_watch::<Queue>, pipe::beside_watch::<Epoll>),
    },
    Row {
        key: "file_change",
        title: "write + report, beside inotify",
        target: Target::Inotify(1.00),
        bare: None,
        setup: with_epoll(files::change::<true>, files::change::<false>),
    },
    Row {
        key: "file_add",
        title: "watch 1 of 20,000 paths, beside inotify",
        target: Target::Inotify(1.00),
        bare: None,
        setup: with_epoll(files::add::<true>, files::add::<false>),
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
        key: "kqueue_edge",
        title: "kqueue: socket event with its count",
        target: Target::Epoll(1.40),
        bare: Some(Bare::Unix),
        setup: with_epoll(
            || events::watched::<Kqueue>(Edge, FEW),
            || events::watched::<Epoll>(Edge, FEW),
        ),
    },
    Row {
        key: "kqueue_timer",
        title: "kqueue: add + delete a timer",
        target: Target::Row(1.30, "timer"),
        bare: None,
        setup: PerApi::new(Some(timer::replace::<timer::Kevents>), None, None),
    },
    Row {
        key: "edge_100k",
        title: "edge event among 100,000 watches",
        target: Target::Row(1.10, "edge"),
        bare: Some(Bare::Unix),
        setup: PerApi::new(Some(|| events::watched::<Queue>(Edge, MANY)), None, None),
    },
    Row {
        key: "churn_100k",
        title: "add + remove among 100,000 watches",
        target: Target::Row(1.10, "churn"),
        bare: None,
        setup: PerApi::new(Some(|| churn::beside::<Queue>(MANY)), None, None),
    },
    Row {
        key: "post_100k",
        title: "post + collect among 100,000 watches",
        target: Target::Row(1.10, "post_call"),
        bare: None,
        setup: PerApi::new(Some(|| post::kevent_by_call(MANY)), None, None),
    },
];
