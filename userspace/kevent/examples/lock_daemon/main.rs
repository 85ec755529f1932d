// SPDX-License-Identifier: MIT OR Apache-2.0
//! A daemon that grants a lock to one client at a time, through handles.
//!
//! Usage: lock_daemon serve SOCKET
//!        lock_daemon hold SOCKET     (holds the lock until its input ends)
//!
//! Each client is passed a handle, which turns readable when the lock is its
//! own. Closing the handle gives the lock up, so a crash does too.

mod pass;

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::{env, io};

use kevent::{Kind, PollEvents, Queue, Watch};

fn main() -> io::Result<()> {
    match &env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [command, path] if command == "serve" => serve(&UnixListener::bind(path)?),
        [command, path] if command == "hold" => hold(&UnixStream::connect(path)?),
        _ => Err(io::Error::other("usage: lock_daemon serve|hold SOCKET")),
    }
}

fn serve(listener: &UnixListener) -> io::Result<()> {
    let queue = Queue::new()?;
    queue.add(Watch::readable(listener), 0)?;
    println!("serving");

    let mut waiter = queue.waiter();
    let mut line = VecDeque::new();
    let mut clients = 0;
    loop {
        let event = waiter.wait()?;
        let holder = line.front().copied();
        match event.kind {
            Kind::Poll(_) => {
                let (socket, _) = listener.accept()?;
                clients += 1;
                let (watch, handle) = queue.add_handle(clients)?;
                line.push_back((watch, clients));
                println!("client {clients} is number {} in line", line.len());
                // If this fails, ours was the only copy, and its close is reported like any other.
                let _ = pass::send(&socket, handle.as_fd());
            }
            Kind::HandleClosed => {
                line.retain(|&(watch, _)| watch != event.watch);
                println!("client {} has left", event.token);
            }
            // A grant failed because its client has just gone.
            _ => {}
        }
        if let Some(&(watch, client)) = line.front().filter(|&&first| Some(first) != holder) {
            println!("client {client} has the lock");
            waiter.set_readiness(watch, PollEvents::IN)?;
        }
    }
}

fn hold(daemon: &UnixStream) -> io::Result<()> {
    let handle = pass::receive(daemon)?;
    // It is an ordinary descriptor: poll or epoll would do as well.
    let queue = Queue::new()?;
    queue.add(Watch::readable(&handle), 0)?;
    if !matches!(queue.waiter().wait()?.kind, Kind::Poll(PollEvents::IN)) {
        return Err(io::Error::other("the daemon has gone"));
    }
    println!("locked");
    io::copy(&mut io::stdin(), &mut io::sink()).map(drop)
}
