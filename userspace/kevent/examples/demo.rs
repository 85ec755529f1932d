// SPDX-License-Identifier: MIT OR Apache-2.0
//! A TCP server, a timer and a watched directory on one mapped ring.
//!
//! Three clients each send a line. The server echoes it and files it in the
//! directory. Every event is printed, and the demo ends when all have come.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, process, thread};

use kevent::{InodeEvents, Kind, Log, Queue, RingMode, SocketEvents, Timer, Watch};

const CLIENTS: u64 = 3;
const TICKS: u32 = 5;
/// The listener's token. A connection's is its number, from 1.
const LISTENER: u64 = 0;

fn main() -> process::ExitCode {
    let directory = env::temp_dir().join(format!("kevent-demo-{}", process::id()));
    let result = fs::create_dir(&directory)
        .and_then(|()| demo(&directory).and(fs::remove_dir_all(&directory)));
    if let Err(error) = result {
        eprintln!("demo: {error}");
        return process::ExitCode::FAILURE;
    }
    process::ExitCode::SUCCESS
}

fn demo(directory: &Path) -> io::Result<()> {
    let queue = Queue::builder().ring(RingMode::Ordered, 64).open()?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let changes = InodeEvents::CREATE | InodeEvents::CLOSE_WRITE;
    queue.add(Watch::socket(&listener, SocketEvents::ACCEPT), LISTENER)?;
    queue.add(Watch::inode(&File::open(directory)?, changes), 0)?;
    queue.add(Watch::timer(Timer::every(Duration::from_millis(100))), 0)?;
    println!("listening on {address}, watching {directory:?}, ticking every 100 ms");

    let clients: Vec<_> = (1..=CLIENTS)
        .map(|n| thread::spawn(move || client(address, n)))
        .collect();

    let start = Instant::now();
    let mut waiter = queue.waiter();
    let mut connections = HashMap::new();
    let (mut accepted, mut filed, mut ticks) = (0, 0, 0);
    while filed < CLIENTS || ticks < TICKS {
        let event = waiter
            .wait_timeout(Duration::from_secs(60))?
            .ok_or(io::ErrorKind::TimedOut)?;
        let say =
            |source, what| println!("{:5} ms  {source:9}  {what}", start.elapsed().as_millis());
        match event.kind {
            Kind::Socket { .. } if event.token == LISTENER => {
                let (stream, peer) = listener.accept()?;
                accepted += 1;
                say(
                    "socket",
                    format!("accepted connection {accepted} from {peer}"),
                );
                waiter.add(Watch::socket(&stream, SocketEvents::RECV), accepted)?;
                connections.insert(accepted, (stream, Vec::new()));
            }
            Kind::Socket { .. } => {
                let n = event.token;
                let Some((stream, heard)) = connections.get_mut(&n) else {
                    continue;
                };
                let mut buffer = [0; 256];
                let len = stream.read(&mut buffer)?;
                if len > 0 {
                    say(
                        "socket",
                        format!("connection {n} sent \"{}\"", buffer[..len].escape_ascii()),
                    );
                    stream.write_all(&buffer[..len])?;
                    heard.extend(&buffer[..len]);
                } else {
                    say("socket", format!("connection {n} closed"));
                    fs::write(directory.join(format!("connection-{n}.txt")), heard)?;
                    waiter.remove(event.watch)?;
                    connections.remove(&n);
                }
            }
            Kind::Timer { expirations, .. } => {
                ticks += expirations;
                say("timer", format!("tick {ticks}"));
                if ticks >= TICKS {
                    waiter.remove(event.watch)?;
                }
            }
            Kind::Inode(_) => {
                let log = queue.read_names(event.watch, |entry| {
                    let written = entry.events.contains(InodeEvents::CLOSE_WRITE);
                    filed += u64::from(written);
                    say(
                        "directory",
                        format!(
                            "{:?} was {}",
                            entry.name,
                            if written { "written" } else { "created" }
                        ),
                    );
                })?;
                if log == Log::Overflowed {
                    return Err(io::Error::other("the directory's log overflowed"));
                }
            }
            other => return Err(io::Error::other(format!("unexpected {other:?}"))),
        }
    }

    for client in clients {
        client
            .join()
            .map_err(|_| io::Error::other("a client panicked"))??;
    }
    let events = queue.ring().map_or(0, |ring| ring.claimed());
    println!("{CLIENTS} clients had their echo; {events} events came through the ring");
    Ok(())
}

fn client(server: SocketAddr, n: u64) -> io::Result<()> {
    // Only to spread the output among the ticks.
    thread::sleep(Duration::from_millis(120 * n));
    let line = format!("hello from client {n}");
    let mut stream = TcpStream::connect(server)?;
    stream.write_all(line.as_bytes())?;
    stream.shutdown(Shutdown::Write)?;
    if io::read_to_string(stream)? != line {
        return Err(io::Error::other("the echo was wrong"));
    }
    Ok(())
}
