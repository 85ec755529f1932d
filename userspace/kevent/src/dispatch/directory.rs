// SPDX-License-Identifier: MIT OR Apache-2.0
//! Finding a class of messages, and the process that serves it, by name.
//!
//! A published class is two listening sockets in the abstract namespace. One has the
//! name, and keeps it from being published twice. The other has the name and the
//! class's number. Connecting to that tells who listens without waiting for an answer,
//! and both vanish with their process.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::{io, mem};

use super::Dispatcher;
use crate::raw::check;
use crate::sys::KEVENT_MESSAGE_CLASS_SHIFT;
use crate::{Class, Watch, WatchId, invalid};

const LONGEST_NAME: usize = 64;

/// What [`Class::lookup`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Published {
    /// The number of the class, from 0 to 15.
    pub number: u8,
    /// The process that published it, or 0 if that is outside this one's pid namespace.
    pub pid: u32,
    /// Its effective user id at the time. Anybody can publish a name that is free, so
    /// check this before trusting the process.
    pub uid: u32,
}

impl Published {
    /// The code of the class that has the low 28 bits of `n`.
    pub const fn code(self, n: u32) -> u32 {
        Class::of("", (self.number as u32) << KEVENT_MESSAGE_CLASS_SHIFT).code(n)
    }
}

impl Class {
    /// Finds the class that some process has [published](Dispatcher::publish_class)
    /// under `name`, in this network namespace. It does not wait for that process.
    ///
    /// # Errors
    ///
    /// `NotFound` if there is none. `WouldBlock` if thousands have asked since its
    /// dispatcher last ran.
    pub fn lookup(name: &str) -> io::Result<Published> {
        for number in 0..16 {
            match listener_of(&address(name, Some(number))?) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {}
                found => {
                    let libc::ucred { pid, uid, .. } = found?;
                    let pid = pid as u32;
                    return Ok(Published { number, pid, uid });
                }
            }
        }
        let message = format!("no process has published a message class named {name:?}");
        Err(io::Error::new(io::ErrorKind::NotFound, message))
    }
}

impl Dispatcher {
    /// Lets any program [look up](Class::lookup) the class, and this process, by its
    /// name. That lasts until the watch that is returned is [ignored](Self::ignore), or
    /// the dispatcher or the process has gone. It does not keep [`run`](Self::run) from
    /// returning, and gives nobody the [right to send](crate::Messages::admit_anyone).
    ///
    /// ```standalone_crate
    /// use kevent::dispatch::Dispatcher;
    /// use kevent::{Class, Queue};
    ///
    /// const PRINTER: Class = Class::new("org.example.printer", 5);
    /// let mut dispatcher = Dispatcher::new(&Queue::new()?);
    /// dispatcher.on_messages(PRINTER, |dispatcher, _| Ok(dispatcher.stop()))?;
    /// dispatcher.publish_class(PRINTER)?;
    ///
    /// // In a program that knows only the name:
    /// let printer = Class::lookup("org.example.printer")?;
    /// Queue::new()?.send_message(printer.pid, printer.code(1), [0, 0])?;
    /// # dispatcher.run()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `AlreadyExists` if the name is taken, and `InvalidInput` unless it has from 1 to 64 bytes.
    pub fn publish_class(&mut self, class: Class) -> io::Result<WatchId> {
        let bind = |number| {
            let address = SocketAddr::from_abstract_name(address(class.name(), number)?)?;
            UnixListener::bind_addr(&address).map_err(|error| match error.kind() {
                io::ErrorKind::AddrInUse => io::Error::new(
                    io::ErrorKind::AlreadyExists,
                    format!(
                        "a message class named {:?} is published already",
                        class.name()
                    ),
                ),
                _ => error,
            })
        };
        let number = (class.code(0) >> KEVENT_MESSAGE_CLASS_SHIFT) as u8;
        let (name, numbered) = (bind(None)?, bind(Some(number))?);
        numbered.set_nonblocking(true)?;
        let watch = self.watch_owned(
            (numbered, name),
            |(numbered, _)| Watch::readable(numbered).edge(),
            |_, (numbered, _), _| {
                // Each look-up leaves a connection in the backlog.
                while numbered.accept().is_ok() {}
                Ok(())
            },
        )?;
        self.move_to_background(watch);
        Ok(watch)
    }
}

fn address(name: &str, number: Option<u8>) -> io::Result<String> {
    if !(1..=LONGEST_NAME).contains(&name.len()) {
        return Err(invalid(format!(
            "the name of a class has from 1 to {LONGEST_NAME} bytes"
        )));
    }
    Ok(match number {
        Some(number) => format!("kevent/class/{number}/{name}"),
        None => format!("kevent/class-name/{name}"),
    })
}

/// Who listens at an abstract address. The standard library can only connect by blocking.
fn listener_of(name: &str) -> io::Result<libc::ucred> {
    // SAFETY: both structures are integers, for which zero is valid.
    let (mut address, mut peer): (libc::sockaddr_un, libc::ucred) = unsafe { mem::zeroed() };
    address.sun_family = libc::AF_UNIX as _;
    let path = address.sun_path[1..].iter_mut().zip(name.bytes());
    let copied = path.map(|(to, from)| *to = from as _).count();
    let len = mem::offset_of!(libc::sockaddr_un, sun_path) + 1 + copied;

    let type_ = libc::SOCK_STREAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    // SAFETY: the call takes only numbers.
    let socket = check(unsafe { libc::socket(libc::AF_UNIX, type_, 0) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    let socket = unsafe { OwnedFd::from_raw_fd(socket as _) };
    let fd = socket.as_raw_fd();
    // SAFETY: `address` is readable for `len` bytes.
    check(unsafe { libc::connect(fd, (&raw const address).cast(), len as _) })?;
    let (to, mut size) = (
        (&raw mut peer).cast(),
        size_of_val(&peer) as libc::socklen_t,
    );
    // SAFETY: `to` is writable for `size` bytes.
    check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, to, &mut size) })?;
    Ok(peer)
}
