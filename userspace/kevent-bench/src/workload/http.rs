// SPDX-License-Identifier: MIT OR Apache-2.0
//! The crate's `http_server` and the same server on mio, each as a process of its own.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

use super::Workload;
use super::echo::connect;
use crate::os;

pub const ON_KEVENT: &str = "http-on-kevent";
pub const ON_MIO: &str = "http-on-mio";

pub const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";
pub const ANSWER: &[u8] =
    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 18\r\n\r\nHello from kevent\n";
/// Every connection has a timeout running, and none reaches it.
const IDLE_MILLISECONDS: &str = "3600000";
const CLIENTS: usize = 64;
const ROUND: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(60);

/// A child that ends with its owner.
struct Process(Child);

impl Process {
    fn start(command: &mut Command) -> Result<Self> {
        let child = command.spawn();
        let program = command.get_program();
        Ok(Self(
            child.with_context(|| format!("cannot run {program:?}"))?,
        ))
    }

    fn signal(&self, signal: libc::c_int) -> Result<()> {
        // SAFETY: the call takes only numbers, and the child has not been reaped.
        os::check(unsafe { libc::kill(self.0.id() as libc::pid_t, signal) })?;
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Server {
    process: Process,
    address: SocketAddr,
}

impl Server {
    pub fn start(program: &str) -> Result<Self> {
        let mut process = Process::start(
            Command::new(env::current_exe()?.with_file_name(program))
                .args(["127.0.0.1:0", IDLE_MILLISECONDS])
                .stdout(Stdio::piped()),
        )?;
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        let address = line.trim().strip_prefix("listening on ");
        let address = address.with_context(|| format!("{program} did not start"))?;
        Ok(Self {
            address: address.parse()?,
            process,
        })
    }

    /// A new connection that has had one answer.
    pub fn client(&self) -> Result<TcpStream> {
        let mut client = connect(self.address)?;
        ask(&mut client)?;
        Ok(client)
    }
}

pub fn ask(client: &mut TcpStream) -> Result<()> {
    let mut answer = [0; ANSWER.len()];
    client.write_all(REQUEST)?;
    client.read_exact(&mut answer)?;
    ensure!(answer == ANSWER, "wrong reply: {}", answer.escape_ascii());
    Ok(())
}

/// wrk is stopped between rounds. The kernel's count of its writes is that of its requests.
struct UnderWrk {
    wrk: Process,
    server: Server,
    /// Its writes, and the bytes that it has read.
    done: [usize; 2],
}

pub fn under_wrk(program: &str) -> Result<Box<dyn Workload>> {
    let server = Server::start(program)?;
    server.client()?;
    let wrk = Process::start(
        Command::new("wrk")
            .args(["-t", "1", "-d", "1h", "-c", &CLIENTS.to_string()])
            .arg(format!("http://{}/", server.address))
            .stdout(Stdio::null()),
    )?;
    let mut load = UnderWrk {
        wrk,
        server,
        done: [0; 2],
    };
    load.run(4 * CLIENTS)?;
    Ok(Box::new(load))
}

impl UnderWrk {
    fn progress(&self) -> Result<[usize; 2]> {
        let text = fs::read_to_string(format!("/proc/{}/io", self.wrk.0.id()))?;
        let count = |name| {
            let value = text.lines().find_map(|line| line.strip_prefix(name));
            anyhow::Ok(value.context("the kernel counts no I/O")?.parse()?)
        };
        Ok([count("syscw: ")?, count("rchar: ")?])
    }

    /// Lets wrk make at least this many requests, and returns what it has done meanwhile.
    fn run(&mut self, requests: usize) -> Result<[usize; 2]> {
        let (before, start) = (self.done, Instant::now());
        self.wrk.signal(libc::SIGCONT)?;
        while self.done[0] < before[0] + requests {
            ensure!(start.elapsed() < PATIENCE, "wrk gets no answers");
            thread::sleep(ROUND);
            self.done = self.progress()?;
        }
        self.wrk.signal(libc::SIGSTOP)?;
        Ok([self.done[0] - before[0], self.done[1] - before[1]])
    }
}

impl Workload for UnderWrk {
    fn round(&mut self) -> Result<usize> {
        let [requests, bytes] = self.run(1)?;
        ensure!(
            requests.abs_diff(bytes / ANSWER.len()) <= 2 * CLIENTS,
            "{bytes} bytes in answer to {requests} requests"
        );
        Ok(requests)
    }

    fn server(&self) -> Option<u32> {
        Some(self.server.process.0.id())
    }

    fn is_ragged(&self) -> bool {
        true
    }
}
