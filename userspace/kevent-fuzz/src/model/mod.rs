// SPDX-License-Identifier: MIT OR Apache-2.0
//! The model test.
//!
//! A round puts a few sources of every type on one queue and plays random
//! changes, stirrings and collections on them from one thread. The [`Source`]s
//! know what each has to report, and [`rules`] when and in which order.

mod descriptors;
mod latched;
mod queue;
mod rules;
mod tasks;
mod transfers;

use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use kevent::sys::*;

pub use queue::Through;

use crate::os;
use crate::sample::Sample;
use queue::{Errno, Queue};
use rules::Model;

const STEPS: usize = 400;

/// What a stirring did to its source.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stirred {
    Nothing,
    /// Something that may, but need not, wake the watch.
    Touched,
    Woke,
    /// The file's last descriptor was closed.
    Closed,
}

/// What becomes of a watch, by its type, once an event is delivered.
#[derive(Clone, Copy, PartialEq)]
enum Afterwards {
    /// Cleared, or still ready and at the back of the line.
    Stays,
    /// The next of its backlog may keep its place, and come in the same call.
    Continues,
    Disabled,
    Removed,
}

/// One source, and the model of its state. It has one watch at most.
trait Source {
    /// `type`, `id`, `event` and `ext` for an ADD or a MODIFY.
    fn record(&mut self, rng: &mut Rng) -> Result<ukevent>;

    /// Makes the watch, or tries to make it a second time.
    fn add(&mut self, queue: &Queue, record: &mut ukevent) -> Result<Errno> {
        queue.apply(KEVENT_CTL_ADD, record)
    }

    /// An ADD or a MODIFY has succeeded.
    fn configured(&mut self, _watch: &ukevent) {}

    /// The watch is gone, or was never there.
    fn unwatched(&mut self) -> Result<()> {
        Ok(())
    }

    /// Whether MODIFY and REMOVE must break with `EBUSY`.
    fn busy(&self) -> bool {
        false
    }

    /// Whether the kernel hears of readiness only some time after we do.
    fn lags(&self) -> bool {
        false
    }

    /// Does something to the source.
    fn stir(&mut self, queue: &Queue, watch: Option<&ukevent>, rng: &mut Rng) -> Result<Stirred>;

    /// The bits that an event would have now, or 0.
    fn ready(&self, watch: &ukevent) -> Result<u32>;

    /// Checks an event's payload, and takes from the source what it reports.
    fn delivered(&mut self, event: &ukevent) -> Result<Afterwards>;
}

fn record(type_: u32, id: u32, event: u32) -> ukevent {
    ukevent {
        type_,
        id: kevent_id::new(id),
        event,
        ..Default::default()
    }
}

/// The 64-bit word in an event's `ret_data`.
fn word(event: &ukevent) -> u64 {
    u64::from(event.ret_data[0]) | (u64::from(event.ret_data[1]) << 32)
}

fn sources(sample: &Rc<Sample>) -> Result<Vec<Box<dyn Source>>> {
    // First, so that the child inherits no descriptor of the others.
    let mut all: Vec<Box<dyn Source>> = vec![Box::new(tasks::Process::start()?)];
    for kind in descriptors::KINDS {
        all.push(Box::new(descriptors::Descriptor::open(kind)?));
    }
    for n in 0..2 {
        all.push(Box::new(latched::Timer::new(n)));
        all.push(Box::new(latched::User::new(n)));
        all.push(Box::new(latched::Directory::create(n)?));
        all.push(Box::new(latched::Provided::new(n, sample.clone())?));
        all.push(Box::new(tasks::Signal::new(n)));
        all.push(Box::new(tasks::Message::new(n)));
    }
    all.push(Box::new(latched::Handle::default()));
    all.push(Box::new(transfers::Transfer::open(KEVENT_RECV)?));
    all.push(Box::new(transfers::Transfer::open(KEVENT_SEND)?));
    Ok(all)
}

/// Returns the events delivered, by type.
fn round(seed: u64, through: Through, sample: &Rc<Sample>) -> Result<Vec<u32>> {
    let mut rng = Rng::with_seed(seed);
    let mut model = Model::new(sources(sample)?, through, &mut rng)?;
    for _ in 0..STEPS {
        model.step(&mut rng).with_context(|| model.history())?;
    }
    Ok(model.into_delivered())
}

/// Plays the rounds, and fails at the first difference from the model.
pub fn run(seed: u64, rounds: u64, through: Through) -> Result<()> {
    let sample = Rc::new(Sample::open()?);
    os::drop_privilege()?;
    let mut delivered = std::collections::BTreeMap::<u32, u64>::new();
    for seed in (0..rounds).map(|n| seed.wrapping_add(n)) {
        for type_ in round(seed, through, &sample).with_context(|| format!("with seed {seed}"))? {
            *delivered.entry(type_).or_default() += 1;
        }
    }
    println!("{rounds} rounds of {STEPS} steps; events by type: {delivered:?}");
    let mut types = (KEVENT_SOCKET..=KEVENT_HANDLE).chain([crate::sample::TYPE]);
    ensure!(
        rounds < 10 || types.all(|type_| delivered.contains_key(&type_)),
        "some type never had an event"
    );
    Ok(())
}
