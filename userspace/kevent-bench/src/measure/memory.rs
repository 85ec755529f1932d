// SPDX-License-Identifier: MIT OR Apache-2.0
//! Memory for each watch or connection, as the fall in the machine's free pages.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};

use anyhow::Result;

use super::count::Counter;
use crate::api::{PerApi, Trigger, Watcher};
use crate::os;
use crate::workload::{echo, files, http};

const WATCHES: usize = 100_000;
const CONNECTIONS: usize = 10_000;

/// The free pages of every zone, and those that each CPU has set aside.
fn free_bytes() -> Result<f64> {
    let mut pages = 0.0;
    for line in fs::read_to_string("/proc/zoneinfo")?.lines() {
        let line = line.trim_start();
        if let Some(count) = line
            .strip_prefix("pages free")
            .or(line.strip_prefix("count:"))
        {
            pages += count.trim().parse::<f64>()?;
        }
    }
    // SAFETY: the call takes no pointer.
    Ok(pages * unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as f64)
}

pub fn of<W: Watcher>(counter: &Counter) -> Result<f64> {
    let sockets = os::idle_sockets(WATCHES)?;
    let mut watcher = W::new(Trigger::Edge)?;
    // Watches that an earlier measurement is still freeing would hide ours.
    (0..8).for_each(|_| counter.settle());
    let before = free_bytes()?;
    watcher.add(&sockets)?;
    counter.settle();
    Ok((before - free_bytes()?) / WATCHES as f64)
}

pub fn of_directories<const KEVENT: bool>(counter: &Counter) -> Result<f64> {
    let paths = files::directories(files::MANY)?;
    (0..8).for_each(|_| counter.settle());
    let before = free_bytes()?;
    let _watcher = files::watch::<KEVENT>(&paths)?;
    counter.settle();
    Ok((before - free_bytes()?) / paths.len() as f64)
}

/// `count` connections that `open` makes, and the bytes that each takes.
fn of_each<T>(
    counter: &Counter,
    count: usize,
    mut open: impl FnMut() -> Result<T>,
) -> Result<(Vec<T>, f64)> {
    counter.settle();
    let before = free_bytes()?;
    let all = (0..count).map(|_| open()).collect::<Result<_>>()?;
    counter.settle();
    Ok((all, (before - free_bytes()?) / count as f64))
}

/// What a connection that has had one answer costs each HTTP server, in the kernel and
/// in the process, above its two sockets.
///
/// All stay open to the end, so that none gets memory which an earlier one has left in a cache.
pub fn of_idle_clients(counter: &Counter) -> Result<PerApi<f64>> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let bare = || {
        let mut client = echo::connect(listener.local_addr()?)?;
        let (mut served, _) = listener.accept()?;
        client.write_all(http::REQUEST)?;
        served.read_exact(&mut [0; http::REQUEST.len()])?;
        served.write_all(http::ANSWER)?;
        client.read_exact(&mut [0; http::ANSWER.len()])?;
        Ok((client, served))
    };
    let serve = |program| {
        let server = http::Server::start(program)?;
        let (mut clients, bytes) = of_each(counter, CONNECTIONS, || server.client())?;
        // It still has them.
        clients.iter_mut().step_by(100).try_for_each(http::ask)?;
        anyhow::Ok(((server, clients), bytes))
    };
    (0..8).for_each(|_| counter.settle());
    let _filling_gaps = of_each(counter, CONNECTIONS / 5, bare)?;
    let (_bare, sockets) = of_each(counter, CONNECTIONS, bare)?;
    let (_first, kevent) = serve(http::ON_KEVENT)?;
    let (_second, mio) = serve(http::ON_MIO)?;
    Ok(PerApi::new(
        Some(kevent - sockets),
        Some(mio - sockets),
        None,
    ))
}
