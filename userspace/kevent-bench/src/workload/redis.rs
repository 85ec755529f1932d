// SPDX-License-Identifier: MIT OR Apache-2.0
//! An unmodified Redis, whose clients each have one GET under way at a time.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use super::Workload;
use super::echo::{connect, expect};

/// As many as redis-benchmark has.
const CLIENTS: usize = 50;
const SET: &[u8] = b"SET key 0123456789abcdef\r\n";
const GET: &[u8] = b"*2\r\n$3\r\nGET\r\n$3\r\nkey\r\n";
const VALUE: &[u8] = b"$16\r\n0123456789abcdef\r\n";
const QUEUE: &str = "/dev/kevent";
const EPOLL: &str = "anon_inode:[eventpoll]";

struct Redis {
    server: Child,
    clients: Vec<TcpStream>,
}

pub fn on_kevent() -> Result<Box<dyn Workload>> {
    let beside = env::current_exe()?.with_file_name("kevent");
    let mut command = Command::new(if beside.exists() {
        beside
    } else {
        "kevent".into()
    });
    command.args(["run", "--", "redis-server"]);
    Redis::start(command, QUEUE, EPOLL)
}

pub fn on_epoll() -> Result<Box<dyn Workload>> {
    Redis::start(Command::new("redis-server"), EPOLL, QUEUE)
}

impl Redis {
    fn start(mut command: Command, holds: &str, lacks: &str) -> Result<Box<dyn Workload>> {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let server = command
            .args(["--bind", "127.0.0.1", "--port", &address.port().to_string()])
            .args(["--save", "", "--appendonly", "no"])
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let mut redis = Self {
            server,
            clients: Vec::new(),
        };
        redis.await_start()?;
        let files = redis.files()?;
        ensure!(files.contains(&holds.into()), "Redis holds no {holds}");
        ensure!(!files.contains(&lacks.into()), "Redis holds {lacks}");
        for _ in 0..CLIENTS {
            let mut client = connect(address)?;
            client.write_all(SET)?;
            expect(&client, b"+OK\r\n")?;
            redis.clients.push(client);
        }
        Ok(Box::new(redis))
    }

    fn await_start(&mut self) -> Result<()> {
        let mut log = BufReader::new(self.server.stdout.as_mut().context("no log")?);
        let mut text = String::new();
        while !text.contains("Ready to accept connections") {
            ensure!(
                log.read_line(&mut text)? > 0,
                "Redis did not start:\n{text}"
            );
        }
        Ok(())
    }

    fn files(&self) -> Result<Vec<PathBuf>> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.server.id()))?;
        let links = entries.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        Ok(links.collect())
    }
}

impl Workload for Redis {
    fn round(&mut self) -> Result<usize> {
        for client in &mut self.clients {
            client.write_all(GET)?;
        }
        for client in &self.clients {
            expect(client, VALUE)?;
        }
        Ok(CLIENTS)
    }

    fn server(&self) -> Option<u32> {
        Some(self.server.id())
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}
