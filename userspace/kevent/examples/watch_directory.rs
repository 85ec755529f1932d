// SPDX-License-Identifier: MIT OR Apache-2.0
//! Prints each change to a directory's entries, until the directory is deleted.
//!
//! Usage: watch_directory [DIRECTORY]

use std::fs::File;
use std::{env, io};

use kevent::{InodeEvents, Kind, Log, Queue, Watch};

fn main() -> io::Result<()> {
    let path = env::args_os().nth(1).unwrap_or(".".into());
    let queue = Queue::new()?;
    // The watch follows the inode, so the file need not stay open.
    queue.add(Watch::inode(&File::open(&path)?, InodeEvents::all()), 0)?;
    println!("watching {path:?}");

    let mut waiter = queue.waiter();
    loop {
        let event = waiter.wait()?;
        let log = queue.read_names(event.watch, |entry| {
            for (change, _) in entry.events.iter_names() {
                println!(
                    "{change} {:?}{}",
                    entry.name,
                    if entry.is_dir { "/" } else { "" }
                );
            }
        })?;
        if log == Log::Overflowed {
            println!("too many changes at once; some were not listed");
        }
        if event.last {
            let unmounted =
                matches!(event.kind, Kind::Inode(how) if how.contains(InodeEvents::UNMOUNT));
            println!(
                "the directory was {}",
                if unmounted { "unmounted" } else { "deleted" }
            );
            return Ok(());
        }
    }
}
