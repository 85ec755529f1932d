// SPDX-License-Identifier: MIT OR Apache-2.0
//! A thread that carries out steps, and what it shares with the others.

use std::fmt::Debug;
use std::io;
use std::os::fd::RawFd;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use anyhow::Result;
use kevent::sys::ukevent;
use libc::{c_int, pid_t};
use memmap2::MmapRaw;

use super::arena::Arena;
use super::coverage::Trace;
use super::dice::{Dice, Step};
use super::files::Files;
use super::injection::Injector;
use super::rings::Mapping;
use super::{calls, rings, stir, uring};
use crate::os;
use crate::sample::Sample;

/// The signals to watch and send: blocked, and harmless when a mask lets them in.
pub const SIGNALS: [c_int; 4] = [libc::SIGUSR1, 40, libc::SIGCHLD, libc::SIGIO];
/// No call blocks for longer, unless its mask shuts `SIGALRM` out.
const INTERRUPT_EVERY: Duration = Duration::from_millis(25);
/// Codes from here up are for the kernel's internal use.
const ERESTARTSYS: i32 = 512;

type Action = fn(&mut Lane<'_>, &mut Dice);

const ACTIONS: &[(usize, Action)] = &[
    (44, calls::add),
    (24, calls::ctl),
    (3, calls::ctl_many),
    (2, calls::chain),
    (8, calls::write),
    (32, calls::get_events),
    (30, super::kqueue::call),
    (14, calls::wait),
    (7, calls::read),
    (3, uring::transfer),
    (3, calls::clone),
    (4, calls::handle),
    (4, calls::names),
    (2, calls::add_paths),
    (3, calls::send),
    (1, calls::info),
    (2, calls::fdinfo),
    (4, rings::init),
    (2, rings::remap),
    (5, rings::consume),
    (3, rings::scribble),
    (1, rings::discard),
    (55, stir::watched),
    (5, stir::any_file),
    (2, stir::any_path),
    (4, stir::poll_queue),
    (3, stir::queue_flags),
    (4, stir::epoll),
    (2, stir::close_queue),
    (2, stir::tasks),
    (10, Lane::fail_next),
];

/// A watch that was added. It may be gone, which is as good a test.
#[derive(Clone, Copy)]
pub struct Watch {
    pub queue: RawFd,
    pub record: ukevent,
}

/// What the threads of one process share.
pub struct World<'a> {
    pub files: Files,
    pub sample: &'a Sample,
    watches: Mutex<Vec<Watch>>,
    /// Threads and processes to watch and send messages to, all of them ours.
    tasks: Mutex<Vec<pid_t>>,
    verbose: bool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a lane panicked")
}

/// One of the last sixteen.
fn recent<T: Copy>(items: &[T], dice: &mut Dice) -> Option<T> {
    let back = dice.below(items.len().clamp(1, 16));
    items.iter().rev().nth(back).copied()
}

impl<'a> World<'a> {
    pub fn new(sample: &'a Sample, verbose: bool) -> Self {
        Self {
            files: Files::default(),
            sample,
            watches: Mutex::default(),
            // The parent is root's, and so out of this user's reach.
            tasks: Mutex::new(vec![std::os::unix::process::parent_id() as pid_t]),
            verbose,
        }
    }

    pub fn remember(&self, watch: Watch) {
        lock(&self.watches).push(watch);
    }

    pub fn watch(&self, dice: &mut Dice) -> Option<Watch> {
        recent(&lock(&self.watches), dice)
    }

    pub fn watch_of_type(&self, type_: u32) -> Option<Watch> {
        (lock(&self.watches).iter().copied()).rfind(|watch| watch.record.type_ == type_)
    }

    /// Mostly a queue that has watches.
    pub fn busy_queue(&self, dice: &mut Dice) -> RawFd {
        match self.watch(dice) {
            Some(watch) if !dice.one_in(8) => watch.queue,
            _ => self.files.queue(dice),
        }
    }

    pub fn meet(&self, task: pid_t) {
        lock(&self.tasks).push(task);
    }

    pub fn task(&self, dice: &mut Dice) -> pid_t {
        let task = recent(&lock(&self.tasks), dice).unwrap_or(0);
        dice.mostly(task, 16, &[0, -1, pid_t::MAX])
    }
}

pub struct Lane<'a> {
    pub world: &'a World<'a>,
    pub arena: Arena,
    pub rings: Vec<Mapping>,
    /// The buffer of a perf event, which keeps that file open.
    pub samples: Option<MmapRaw>,
    index: usize,
    injector: Injector,
    /// Which allocation or copy of the next call on a queue is to fail.
    fault: Option<usize>,
}

impl<'a> Lane<'a> {
    pub fn start(world: &'a World<'a>, index: usize, trace: &Trace) -> Result<Self> {
        world.meet(os::tid());
        let lane = Self {
            world,
            arena: Arena::new()?,
            rings: Vec::new(),
            samples: None,
            index,
            injector: Injector::open()?,
            fault: None,
        };
        trace.follow_this_thread()?;
        os::interrupt_every(INTERRUPT_EVERY)?;
        Ok(lane)
    }

    pub fn run<'s>(&mut self, steps: impl IntoIterator<Item = &'s Step>) {
        for &step in steps {
            let mut dice = Dice::new(step);
            let _lane = dice.byte();
            self.arena.clear();
            dice.weighted(ACTIONS)(self, &mut dice);
        }
    }

    fn fail_next(lane: &mut Lane<'_>, dice: &mut Dice) {
        lane.fault = Some(1 + dice.below(12).min(dice.below(24)));
    }

    /// Whether the next call has the restrictions of [`Injector::failing`].
    pub fn fault_is_due(&self) -> bool {
        self.fault.is_some()
    }

    /// Prints something for whoever replays the program.
    pub fn note(&self, what: &str, details: impl Debug) {
        if self.world.verbose {
            println!("{}: {what} {details:x?}", self.index);
        }
    }

    /// Makes a call into the module, with a fault injected if one is due.
    pub fn call<T: Debug>(
        &mut self,
        name: &str,
        arguments: impl Debug,
        call: impl FnOnce() -> io::Result<T>,
    ) -> Option<T> {
        let fault = self.fault.take();
        self.note(name, (arguments, fault));
        let result = match fault {
            Some(nth) => self.injector.failing(nth, call),
            None => call(),
        };
        self.note("  =", &result);
        let errno = result.as_ref().err().and_then(io::Error::raw_os_error);
        assert!(errno < Some(ERESTARTSYS), "{name} gave {result:?}");
        result.ok()
    }
}
