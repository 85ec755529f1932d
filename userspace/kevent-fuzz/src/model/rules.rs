// SPDX-License-Identifier: MIT OR Apache-2.0
//! The reference model of the delivery rules.
//!
//! The rules leave some freedom: a wake-up for other bits may queue a watch, and
//! MODIFY may or may not move one. So a watch's place in line is a span of time,
//! and only an order that no choice within the spans explains is a fault.

use std::fmt::Write;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use kevent::sys::*;

use super::queue::{Errno, MOST_EVENTS, Queue, Through};
use super::{Afterwards, Source, Stirred};

type Tick = u64;

struct Watch {
    record: ukevent,
    /// The first moment at which it may have joined the line, if it may be in it.
    earliest: Option<Tick>,
    /// The last such moment, if it must be in it.
    due: Option<Tick>,
    closed: bool,
}

impl Watch {
    fn has(&self, flag: u32) -> bool {
        self.record.req_flags & flag != 0
    }

    fn class(&self) -> (u8, u8) {
        (self.record.priority, self.record.group)
    }

    /// Whether readiness without a wake-up goes unreported.
    fn is_edge(&self) -> bool {
        let lasting = matches!(self.record.type_, KEVENT_SOCKET | KEVENT_POLL | KEVENT_PROC);
        lasting && self.has(KEVENT_REQ_ET)
    }
}

/// A source and its watch, whose `user` is the subject's index.
struct Subject {
    source: Box<dyn Source>,
    watch: Option<Watch>,
}

impl Subject {
    fn ready(&self) -> Result<u32> {
        match &self.watch {
            Some(watch) if !watch.closed && !watch.has(KEVENT_REQ_DISABLED) => {
                self.source.ready(&watch.record)
            }
            _ => Ok(0),
        }
    }

    /// Works out the watch's place after something happened at `now`.
    fn update(&mut self, stirred: Stirred, now: Tick, queue: &Queue) -> Result<()> {
        let ready = stirred != Stirred::Closed && self.ready()? != 0;
        let Some(watch) = &mut self.watch else {
            return Ok(());
        };
        watch.closed |= stirred == Stirred::Closed;
        if stirred != Stirred::Nothing {
            watch.earliest.get_or_insert(now);
        }
        if !ready {
            watch.due = None;
        } else if watch.due.is_none() && (stirred == Stirred::Woke || !watch.is_edge()) {
            watch.earliest.get_or_insert(now);
            watch.due = Some(now);
            if self.source.lags() {
                queue.await_pending(watch.record.user)?;
            }
        }
        Ok(())
    }

    fn forget(&mut self) -> Result<()> {
        self.watch = None;
        self.source.unwatched()
    }
}

pub struct Model {
    subjects: Vec<Subject>,
    queue: Queue,
    now: Tick,
    /// Some rounds keep to few classes, so that lines grow long.
    priorities: &'static [u8],
    groups: &'static [u8],
    history: Vec<String>,
    delivered: Vec<u32>,
}

impl Model {
    pub fn new(sources: Vec<Box<dyn Source>>, through: Through, rng: &mut Rng) -> Result<Self> {
        let unwatched = |source| Subject {
            source,
            watch: None,
        };
        Ok(Self {
            subjects: sources.into_iter().map(unwatched).collect(),
            queue: Queue::open(through)?,
            now: 0,
            priorities: &[0, KEVENT_PRIORITY_MAX, 1][..rng.usize(1..=3)],
            groups: &[0, KEVENT_GROUP_MAX, 1][..rng.usize(1..=3)],
            history: Vec::new(),
            delivered: Vec::new(),
        })
    }

    /// The type of each event so far.
    pub fn into_delivered(self) -> Vec<u32> {
        self.delivered
    }

    /// The last steps and the state that they led to.
    pub fn history(&self) -> String {
        let mut text = String::from("after these steps:\n");
        text += &self.history[self.history.len().saturating_sub(40)..].join("\n");
        for Watch {
            record,
            earliest,
            due,
            ..
        } in self.watches()
        {
            let _ = write!(
                text,
                "\nwatch {}: in line from {earliest:?} to {due:?}",
                brief(record)
            );
        }
        text
    }

    fn watches(&self) -> impl Iterator<Item = &Watch> {
        self.subjects
            .iter()
            .filter_map(|subject| subject.watch.as_ref())
    }

    fn log(&mut self, what: String) {
        self.now += 1;
        self.history.push(format!("{}: {what}", self.now));
    }

    pub fn step(&mut self, rng: &mut Rng) -> Result<()> {
        let index = rng.usize(..self.subjects.len());
        let watched = self.subjects[index].watch.is_some();
        match (rng.u8(..20), watched) {
            (0..5, _) => self.collect(rng.choice([1, 2, 3, MOST_EVENTS]).unwrap_or(1)),
            (5, _) => self.change(index, KEVENT_CTL_REMOVE, rng),
            (6, _) | (7..9, true) => self.change(index, KEVENT_CTL_MODIFY, rng),
            (9, true) | (7..16, false) => self.change(index, KEVENT_CTL_ADD, rng),
            _ => self.stir(index, rng),
        }
    }

    fn stir(&mut self, index: usize, rng: &mut Rng) -> Result<()> {
        let subject = &mut self.subjects[index];
        let watch = subject.watch.as_ref().map(|watch| &watch.record);
        let stirred = subject.source.stir(&self.queue, watch, rng);
        self.log(format!("stir #{index}: {stirred:?}"));
        // All signals share one wait queue, so any of them, or a child's exit, may queue any.
        for watch in self
            .subjects
            .iter_mut()
            .filter_map(|subject| subject.watch.as_mut())
        {
            if watch.record.type_ == KEVENT_SIGNAL {
                watch.earliest.get_or_insert(self.now);
            }
        }
        let (subject, stirred) = (&mut self.subjects[index], stirred?);
        if stirred == Stirred::Closed && subject.watch.is_none() {
            return subject.forget();
        }
        subject.update(stirred, self.now, &self.queue)
    }

    fn random_record(&mut self, index: usize, rng: &mut Rng) -> Result<ukevent> {
        let mut record = self.subjects[index].source.record(rng)?;
        let mode = match rng.u8(..6) {
            0 if record.type_ != KEVENT_MESSAGE => KEVENT_REQ_ONESHOT,
            1 => KEVENT_REQ_DISPATCH,
            _ => 0,
        };
        let edge = if rng.u8(..3) == 0 { 0 } else { KEVENT_REQ_ET };
        let disabled = if rng.u8(..8) == 0 {
            KEVENT_REQ_DISABLED
        } else {
            0
        };
        record.req_flags |= mode | edge | disabled;
        record.user = index as u64;
        record.priority = self.priorities[rng.usize(..self.priorities.len())];
        record.group = self.groups[rng.usize(..self.groups.len())];
        Ok(record)
    }

    fn change(&mut self, index: usize, op: u32, rng: &mut Rng) -> Result<()> {
        let record = self.random_record(index, rng)?;
        let subject = &mut self.subjects[index];
        let closed = subject.watch.as_ref().is_some_and(|watch| watch.closed);
        // The number of a closed file may be anyone's by now.
        let op = if closed && op == KEVENT_CTL_ADD {
            KEVENT_CTL_REMOVE
        } else {
            op
        };
        let allowed: &[Errno] = match (op, &subject.watch) {
            (KEVENT_CTL_ADD, None) => &[0],
            (KEVENT_CTL_ADD, Some(_)) => &[libc::EEXIST],
            (_, None) => &[libc::ENOENT],
            (KEVENT_CTL_MODIFY, _) if closed => &[libc::ENOENT],
            _ if closed => &[0, libc::ENOENT],
            _ if subject.source.busy() => &[libc::EBUSY],
            _ => &[0],
        };

        let mut reply = record;
        let errno = match op {
            KEVENT_CTL_ADD => subject.source.add(&self.queue, &mut reply),
            _ => self.queue.apply(op, &mut reply),
        }?;
        let name = ["ADD", "REMOVE", "MODIFY"][op as usize];
        self.log(format!("{name} {}: errno {errno}", brief(&record)));
        ensure!(
            allowed.contains(&errno),
            "the errno should be among {allowed:?}"
        );

        let subject = &mut self.subjects[index];
        if op == KEVENT_CTL_REMOVE && (errno == 0 || closed) {
            return subject.forget();
        } else if errno != 0 {
            return Ok(());
        }
        subject.source.configured(&record);
        subject.watch = Some(Watch {
            record,
            earliest: subject.watch.as_ref().and_then(|old| old.earliest),
            due: None,
            closed: false,
        });
        let polled = matches!(record.type_, KEVENT_SOCKET | KEVENT_POLL);
        if polled && record.req_flags & KEVENT_REQ_DISABLED == 0 {
            let ready = subject.ready()?;
            let done = reply.ret_flags & KEVENT_RET_DONE != 0;
            ensure!(
                reply.ret_data[0] == ready && done == (ready != 0 || op != KEVENT_CTL_ADD),
                "the ready bits are {ready:#x}, but the reply is {reply:x?}"
            );
        }
        subject.update(Stirred::Woke, self.now, &self.queue)
    }

    fn collect(&mut self, most: usize) -> Result<()> {
        let events = self.queue.take(most)?;
        self.log(format!("take {most}: {} came", events.len()));
        let began = self.now;
        let class = events.first().map(|event| (event.priority, event.group));
        let mut spent = Vec::new();

        for (position, event) in events.iter().enumerate() {
            self.log(format!("  event {}", brief(event)));
            ensure!(
                Some((event.priority, event.group)) == class,
                "one call, two classes"
            );
            ensure!(
                !spent.contains(&event.user),
                "one call, two events of a watch"
            );
            self.check_turn(event, position == 0)?;
            if self.deliver(event)? != Afterwards::Continues {
                spent.push(event.user);
            }
        }

        if events.len() < most {
            for watch in self
                .watches()
                .filter(|watch| class.is_none_or(|it| it == watch.class()))
            {
                let waiting = watch.due.is_some_and(|due| due < began);
                ensure!(!waiting, "there was room for #{}", watch.record.user);
            }
        }
        if events.is_empty() {
            let watches = self
                .subjects
                .iter_mut()
                .filter_map(|subject| subject.watch.as_mut());
            watches.for_each(|watch| watch.earliest = None);
        }
        Ok(())
    }

    /// No watch that must be in line has a better claim than this event.
    fn check_turn(&self, event: &ukevent, first: bool) -> Result<()> {
        let subject = self.subjects.get(event.user as usize);
        let watch = subject
            .and_then(|subject| subject.watch.as_ref())
            .context("no such watch")?;
        let earliest = watch
            .earliest
            .context("nothing has happened to this watch")?;

        for other in self.watches() {
            let (Some(due), user) = (other.due, other.record.user) else {
                continue;
            };
            if other.class() == watch.class() {
                ensure!(due >= earliest, "#{user} was in line first");
            } else if first && other.record.priority == watch.record.priority {
                ensure!(due >= earliest, "the group of #{user} has an older event");
            } else {
                ensure!(
                    other.record.priority <= watch.record.priority,
                    "#{user} is more urgent"
                );
            }
        }
        Ok(())
    }

    fn deliver(&mut self, event: &ukevent) -> Result<Afterwards> {
        let subject = &mut self.subjects[event.user as usize];
        let ready = subject.ready()?;
        ensure!(ready != 0, "the watch has nothing to report");
        let watch = subject.watch.as_mut().context("no such watch")?;
        let expected = ukevent {
            event: ready,
            ret_flags: KEVENT_RET_DONE,
            ret_data: event.ret_data,
            ext: event.ext,
            op: event.op,
            ..watch.record
        };
        ensure!(
            *event == expected,
            "expected {expected:x?}\nbut got {event:x?}"
        );
        let afterwards =
            (subject.source.delivered(event)).with_context(|| format!("{event:x?}"))?;
        self.delivered.push(event.type_);

        watch.due = None;
        if afterwards != Afterwards::Continues {
            watch.earliest = None;
        }
        if afterwards == Afterwards::Disabled || watch.has(KEVENT_REQ_DISPATCH) {
            watch.record.req_flags |= KEVENT_REQ_DISABLED;
        }
        if afterwards == Afterwards::Removed || watch.has(KEVENT_REQ_ONESHOT) {
            subject.forget()?;
        }
        subject.update(Stirred::Nothing, self.now, &self.queue)?;
        Ok(afterwards)
    }
}

fn brief(record: &ukevent) -> String {
    let ukevent {
        user,
        type_,
        event,
        req_flags,
        priority,
        group,
        ..
    } = record;
    format!("#{user} type {type_} bits {event:#x} flags {req_flags:#x} class {priority}/{group}")
}
