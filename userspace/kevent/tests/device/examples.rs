// SPDX-License-Identifier: MIT OR Apache-2.0
//! The programs in `examples/`, run as their users would.

use std::io::{self, BufRead, BufReader, Lines, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use crate::support::{PATIENCE, Result, eventually, kill, scratch_directory};

struct Example {
    child: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Example {
    fn start(name: &str, arguments: &[&str]) -> io::Result<Self> {
        let program = env::current_exe()?.with_file_name("../examples").join(name);
        let mut child = Command::new(program)
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(child.stdout.take().unwrap()).lines();
        Ok(Self { child, output })
    }

    #[track_caller]
    fn line(&mut self) -> String {
        self.output.next().expect("the output ended").unwrap()
    }

    #[track_caller]
    fn last_word(&mut self) -> String {
        self.line().rsplit(' ').next().unwrap().into()
    }

    /// Ends its input, and returns the rest of its output once it has succeeded.
    #[track_caller]
    fn finish(mut self) -> Vec<String> {
        self.child.stdin = None;
        let rest = self.output.by_ref().map(io::Result::unwrap).collect();
        assert!(self.child.wait().unwrap().success(), "after {rest:?}");
        rest
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn the_demo_shows_all_three_sources_and_ends() -> Result {
    let lines = Example::start("demo", &[])?.finish();
    let count = |text| lines.iter().filter(|line| line.contains(text)).count();
    assert_eq!(
        [
            "accepted",
            "hello from client",
            "closed",
            "was created",
            "was written"
        ]
        .map(count),
        [3; 5]
    );
    assert!(count("  tick ") > 0);
    assert!(
        lines
            .last()
            .unwrap()
            .ends_with("events came through the ring")
    );
    Ok(())
}

const REQUEST: &str = "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";
const ANSWER: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 18\r\n\r\nHello from kevent\n";

fn connect(address: &str, request: &str) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(request.as_bytes())?;
    Ok(stream)
}

#[test]
fn the_http_server_answers_split_pipelined_and_bad_requests() -> Result {
    let mut server = Example::start("http_server", &["127.0.0.1:0", "600000"])?;
    let address = server.last_word();
    let mut slow = connect(&address, &REQUEST[..9])?;

    let pipelined = connect(
        &address,
        &format!("{REQUEST}{REQUEST}GET / HTTP/1.0\r\n\r\n"),
    )?;
    assert_eq!(io::read_to_string(pipelined)?, ANSWER.repeat(3));
    assert!(
        io::read_to_string(connect(&address, "PUT / HTTP/1.1\r\n\r\n")?)?
            .starts_with("HTTP/1.1 501")
    );
    assert!(io::read_to_string(connect(&address, &"x".repeat(8192))?)?.starts_with("HTTP/1.1 431"));

    for request in [&REQUEST[9..], REQUEST] {
        slow.write_all(request.as_bytes())?;
        let mut answer = [0; ANSWER.len()];
        slow.read_exact(&mut answer)?;
        assert_eq!(answer, ANSWER.as_bytes());
    }
    kill(server.child.id(), libc::SIGTERM);
    assert_eq!(server.finish(), ["served 4 connections"]);
    Ok(())
}

#[test]
fn the_http_server_drops_a_client_that_never_reads() -> Result {
    let mut server = Example::start("http_server", &["127.0.0.1:0", "400"])?;
    let mut deaf = connect(&server.last_word(), "")?;
    deaf.set_write_timeout(Some(PATIENCE))?;
    let requests = "GET /\r\n\r\n".repeat(10_000);
    let error = (0..).find_map(|_| deaf.write_all(requests.as_bytes()).err());
    assert_ne!(error.unwrap().kind(), io::ErrorKind::WouldBlock);
    kill(server.child.id(), libc::SIGTERM);
    assert_eq!(server.finish(), ["served 1 connections"]);
    Ok(())
}

#[test]
fn the_http_server_counts_idle_time_from_the_last_request() -> Result {
    // A stalled machine can miss a short limit, and then a longer one is tried.
    for idle in [400, 3000, 20_000].map(Duration::from_millis) {
        let mut server = Example::start(
            "http_server",
            &["127.0.0.1:0", &idle.as_millis().to_string()],
        )?;
        let address = server.last_word();
        let (silent, mut active) = (connect(&address, "")?, connect(&address, "")?);
        thread::sleep(idle / 4);
        let asked = Instant::now();
        active.write_all(REQUEST.as_bytes())?;
        if io::read_to_string(active).is_ok_and(|answer| answer == ANSWER)
            && asked.elapsed() >= idle
        {
            assert_eq!(io::read_to_string(silent)?, "");
            return Ok(());
        }
    }
    panic!("a request did not put off the timeout");
}

#[test]
fn the_http_server_answers_a_timely_request_however_late_it_runs() -> Result {
    // As above, a stalled machine can send the request too late for a short limit.
    for idle in [400, 3000, 20_000].map(Duration::from_millis) {
        let limit = idle.as_millis().to_string();
        let mut server = Example::start("http_server", &["127.0.0.1:0", &limit])?;
        let (address, pid) = (server.last_word(), server.child.id());
        let is_in_state = |state| {
            fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(state))
        };
        let start = Instant::now();
        let mut client = connect(&address, REQUEST)?;
        let mut answer = [0; ANSWER.len()];
        let first = client.read_exact(&mut answer);
        eventually(|| is_in_state(") S "));
        kill(pid, libc::SIGSTOP);
        eventually(|| is_in_state(") T "));
        if first.and(client.write_all(REQUEST.as_bytes())).is_err() || start.elapsed() >= idle {
            continue;
        }
        thread::sleep(idle);
        kill(pid, libc::SIGCONT);
        client.read_exact(&mut answer)?;
        client.write_all(REQUEST.as_bytes())?;
        return client.read_exact(&mut answer);
    }
    panic!("no request came in time");
}

#[test]
fn the_directory_watcher_escapes_names_and_ends_with_the_directory() -> Result {
    let path = scratch_directory("example");
    let mut watcher = Example::start("watch_directory", &[path.to_str().unwrap()])?;
    assert!(watcher.line().starts_with("watching"));
    fs::create_dir(path.join("new\n\x1b"))?;
    assert_eq!(watcher.line(), r#"CREATE "new\n\u{1b}"/"#);
    fs::remove_dir_all(path)?;
    assert_eq!(
        watcher.finish().last().unwrap(),
        "the directory was deleted"
    );
    Ok(())
}

#[test]
fn the_clock_server_ticks_for_each_client_until_it_leaves() -> Result {
    let mut server = Example::start("clock_server", &["serve"])?;
    let pid = server.last_word();
    let subscribe = |period| Example::start("clock_server", &["subscribe", &pid, period, "3"]);
    let mut expected = Vec::new();
    for client in [subscribe("20")?, subscribe("30")?] {
        expected
            .extend(["left", "subscribed"].map(|what| format!("{} has {what}", client.child.id())));
        let ticks: Vec<_> = client
            .finish()
            .iter()
            .map(|line| line[..9].to_owned())
            .collect();
        assert_eq!(ticks, ["tick 1 at", "tick 2 at", "tick 3 at"]);
    }
    let mut said = [(); 4].map(|()| server.line());
    said.sort();
    expected.sort();
    assert_eq!(said[..], expected);
    kill(server.child.id(), libc::SIGTERM);
    assert!(server.finish().is_empty());
    Ok(())
}

#[test]
fn the_lock_daemon_serves_clients_in_turn_through_handles() -> Result {
    let socket = scratch_directory("lock").join("socket");
    let start = |command| Example::start("lock_daemon", &[command, socket.to_str().unwrap()]);
    let mut daemon = start("serve")?;
    assert_eq!(daemon.line(), "serving");
    let mut first = start("hold")?;
    assert_eq!(first.line(), "locked");
    assert_eq!(
        [daemon.line(), daemon.line()],
        ["client 1 is number 1 in line", "client 1 has the lock"]
    );

    let mut second = start("hold")?;
    assert_eq!(daemon.line(), "client 2 is number 2 in line");
    drop(first);
    assert_eq!(
        [daemon.line(), daemon.line()],
        ["client 1 has left", "client 2 has the lock"]
    );
    assert_eq!(second.line(), "locked");
    assert!(second.finish().is_empty());
    assert_eq!(daemon.line(), "client 2 has left");
    Ok(())
}
