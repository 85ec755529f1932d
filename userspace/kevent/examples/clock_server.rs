// SPDX-License-Identifier: MIT OR Apache-2.0
//! A server that sends the time to its clients as messages, on the dispatcher.
//!
//! Usage: clock_server serve
//!        clock_server subscribe SERVER-PID PERIOD-MILLISECONDS TICKS

use std::time::{Duration, SystemTime};
use std::{env, io, process};

use kevent::dispatch::Dispatcher;
use kevent::{Class, Message, Queue, Timer, Watch};

const CLOCK: Class = Class::new("clock", 12);
/// To the server: the period in milliseconds, and the code to answer with.
const SUBSCRIBE: u32 = CLOCK.code(1);
/// To a client: the tick's number, and the time in milliseconds since 1970.
const TICK: u32 = CLOCK.code(2);

fn main() -> io::Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let number = |text: &str| text.parse::<u32>().map_err(io::Error::other);
    match &arguments[..] {
        [command] if command == "serve" => serve(),
        [command, server, period, ticks] if command == "subscribe" => {
            subscribe(number(server)?, number(period)?, number(ticks)?)
        }
        _ => Err(io::Error::other(
            "usage: clock_server serve | subscribe PID MILLISECONDS TICKS",
        )),
    }
}

fn serve() -> io::Result<()> {
    let mut dispatcher = Dispatcher::new(&Queue::new()?);
    dispatcher.on_messages(SUBSCRIBE, |dispatcher, request| {
        if let Err(error) = enrol(dispatcher, request) {
            eprintln!("cannot serve {}: {error}", request.pid);
        }
        Ok(())
    })?;
    kevent::block_signals(&[libc::SIGTERM])?;
    dispatcher.watch(Watch::signal(libc::SIGTERM), |dispatcher, _| {
        dispatcher.stop();
        Ok(())
    })?;
    println!("serving as process {}", process::id());
    dispatcher.run()
}

/// Gives the sender a timer for as long as it lives.
fn enrol(dispatcher: &mut Dispatcher, request: Message) -> io::Result<()> {
    let (client, [period, code]) = (request.pid, request.data);
    let mut sent = 0;
    let timer = Watch::timer(Timer::every(Duration::from_millis(period.max(1))));
    let timer = dispatcher.watch(timer, move |dispatcher, _| {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_millis() as u64;
        // A client whose backlog is full misses a tick, and holds up nobody else.
        if dispatcher
            .queue()
            .send_message(client, code as u32, [sent + 1, now])
            .is_ok()
        {
            sent += 1;
        }
        Ok(())
    })?;
    let exit = dispatcher.watch(Watch::exit(client), move |dispatcher, _| {
        println!("{client} has left");
        dispatcher.ignore(timer)
    });
    if let Err(error) = exit {
        return dispatcher.ignore(timer).and(Err(error));
    }
    println!("{client} has subscribed");
    Ok(())
}

fn subscribe(server: u32, period: u32, ticks: u32) -> io::Result<()> {
    let mut dispatcher = Dispatcher::new(&Queue::new()?);
    dispatcher.on_messages(TICK, move |dispatcher, message| {
        let [tick, time] = message.data;
        if message.pid == server {
            println!("tick {tick} at {}.{:03}", time / 1000, time % 1000);
            if tick >= ticks.into() {
                dispatcher.stop();
            }
        }
        Ok(())
    })?;
    dispatcher.watch(Watch::exit(server), |_, _| {
        Err(io::Error::other("the server has exited"))
    })?;
    dispatcher
        .queue()
        .send_message(server, SUBSCRIBE, [period.into(), TICK.into()])?;
    dispatcher.run()
}
