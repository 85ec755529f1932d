// SPDX-License-Identifier: GPL-2.0

//! ADD, MODIFY, REMOVE and POST, and the copying of a queue.

use super::{
    table::{Key, Table},
    watch::{Added, Traits, Watch},
    work, Queue, Relay,
};
use crate::{
    abi::*,
    source::{self, Kind, Occasion},
    sys::{file::File, lock::Guard, task},
};
use kernel::prelude::*;

/// What a source needs to make a watch.
pub(crate) struct Request<'a> {
    pub(crate) queue: &'a Queue,
    pub(crate) record: &'a Record,
}

/// The `ret_flags` and `ret_data` of a change that did not break.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub(crate) done: bool,
    pub(crate) data: [u32; 2],
}

impl Outcome {
    fn done(ready: u32) -> Self {
        Self {
            done: true,
            data: [ready, 0],
        }
    }
}

/// A run of changes. It keeps `table` locked from one to the next where it can.
pub(crate) struct Changes<'a> {
    queue: &'a Queue,
    table: Option<Guard<'a, Table>>,
    swept: bool,
}

impl Queue {
    #[inline]
    pub(crate) fn changes(&self) -> Changes<'_> {
        Changes {
            queue: self,
            table: None,
            swept: false,
        }
    }

    /// Frees the watches that ended where `table` could not be taken.
    #[inline]
    pub(super) fn reap(&self, table: &mut Table) {
        while self.work.get() & work::DEAD != 0 {
            let dead = self
                .state
                .with(|state| state.ready.first_dead().map(Watch::key));
            let Some(dead) = dead else { break };
            table.remove(dead);
            task::yield_now();
        }
    }

    /// Lends out the watch that a record of this type, `id` and `user` would name.
    pub(crate) fn with_watch<R>(
        &self,
        record: &Record,
        apply: impl FnOnce(&Watch) -> Result<R>,
    ) -> Result<R> {
        apply(find(&*self.table.lock()?, record, None)?)
    }

    /// Copies the watches that can be copied into `copy`, a queue that no user can reach yet.
    pub(crate) fn copy_into(&self, copy: &Queue) -> Result {
        match self.try_copy_into(copy) {
            Err(error) if error == ENOSPC => {
                copy.table.lock()?.retain(|_| false);
                copy.account.sweep()?;
                self.try_copy_into(copy)
            }
            result => result,
        }
    }

    fn try_copy_into(&self, queue: &Queue) -> Result {
        let (from, mut to) = (self.table.lock()?, queue.table.lock_nested(1)?);
        for watch in from.iter().filter(|watch| !watch.is_finished()) {
            let vacancy = to.reserve()?;
            let record = &watch.recipe();
            if let Some(added) = watch.source().copy(&Request { queue, record })? {
                offer(&added.watch, added.ready);
                to.insert(added.watch, vacancy);
            }
            task::yield_or_die()?;
        }
        Ok(())
    }
}

/// Queues an event for the bits that a change found ready, and returns those that count.
#[inline]
fn offer(watch: &Watch, ready: u32) -> u32 {
    if ready == 0 || watch.has(KEVENT_REQ_DISABLED) {
        return 0;
    }
    watch.raise(Relay::NOW);
    ready
}

/// The one watch that `record` names. With a `file`, that is part of the name.
#[inline]
fn find<'a>(table: &'a Table, record: &Record, file: Option<&File>) -> Result<&'a Watch> {
    let mut found: Option<&Watch> = None;
    for watch in table.named(record.id, record.user) {
        let named = (record.kind == 0 || record.kind == watch.kind())
            && file.is_none_or(|file| watch.source().is_on(file));
        if !named || watch.is_dead() {
            continue;
        }
        found = match found {
            Some(other) if !other.is_finished() && !watch.is_finished() => return Err(EINVAL),
            Some(other) if watch.is_finished() => Some(other),
            _ => Some(watch),
        };
    }
    found.ok_or(ENOENT)
}

impl Changes<'_> {
    #[inline]
    fn table(&mut self) -> Result<&mut Table> {
        if self.table.is_none() {
            let mut table = self.queue.table.lock()?;
            self.queue.reap(&mut table);
            self.table = Some(table);
        }
        self.table.as_deref_mut().ok_or(EINTR)
    }

    /// An error breaks the record, and has changed nothing.
    #[inline]
    pub(crate) fn apply(&mut self, op: u32, record: &Record) -> Result<Outcome> {
        source::check_common(record)?;
        match op {
            KEVENT_CTL_ADD => self.add(record),
            KEVENT_CTL_MODIFY => self.modify(record),
            KEVENT_CTL_REMOVE => self.remove(record),
            KEVENT_CTL_POST => {
                find(self.table()?, record, None)?.source().post(record)?;
                Ok(Outcome::done(0))
            }
            _ => Err(EINVAL),
        }
    }

    fn add(&mut self, record: &Record) -> Result<Outcome> {
        let kind = Kind::of(record.kind)?;
        kind.check(record)?;
        let file = kind.file(record)?;
        let file = file.as_deref();
        self.add_with(record, file, &|request| kind.add(request, file))
    }

    /// Adds the watch that `make` builds, on `file` if its `id` is a descriptor.
    #[inline]
    pub(crate) fn add_with(
        &mut self,
        record: &Record,
        file: Option<&File>,
        make: &impl Fn(&Request<'_>) -> Result<Added>,
    ) -> Result<Outcome> {
        loop {
            match self.try_add(record, file, make) {
                Err(error) if error == ENOSPC && !self.swept => {
                    self.swept = true;
                    self.table = None;
                    self.queue.account.sweep()?;
                }
                result => return result,
            }
        }
    }

    #[inline]
    fn try_add(
        &mut self,
        record: &Record,
        file: Option<&File>,
        make: &impl Fn(&Request<'_>) -> Result<Added>,
    ) -> Result<Outcome> {
        let queue = self.queue;
        let table = self.table()?;
        let vacancy = table.reserve()?;
        let old = displaced(table, record, file)?;
        let Added { watch, ready } = make(&Request { queue, record })?;
        if let Some(old) = old {
            table.get(old)?.source().release()?;
            table.remove(old);
        }
        let ready = offer(&watch, ready);
        let errand = first_errand(&watch);
        table.insert(watch, vacancy);
        let outcome = Outcome {
            done: ready != 0,
            data: [ready, 0],
        };
        Ok(self.run(errand, outcome))
    }

    fn modify(&mut self, record: &Record) -> Result<Outcome> {
        let queue = self.queue;
        let file = source::naming_file(queue, KEVENT_CTL_MODIFY, record)?;
        let table = self.table()?;
        let watch = find(table, record, file.as_deref())?;
        Kind::of(watch.kind())?.check(record)?;
        if record.has(KEVENT_REQ_WAKEUP_ONE) && !watch.source().can_take_turns() {
            let (kind, old) = (watch.kind(), watch.key());
            return rebuild(queue, table, old, &Record { kind, ..*record });
        }
        match watch.source().modify(record) {
            Ok(ready) => {
                let outcome = Outcome::done(offer(watch, ready));
                let errand = first_errand(watch);
                Ok(self.run(errand, outcome))
            }
            Err(error) => {
                if watch.is_finished() {
                    table.remove(watch.key());
                }
                Err(error)
            }
        }
    }

    fn remove(&mut self, record: &Record) -> Result<Outcome> {
        let file = source::naming_file(self.queue, KEVENT_CTL_REMOVE, record)?;
        let table = self.table()?;
        let watch = find(table, record, file.as_deref())?;
        if watch.traits != Traits::Plain {
            watch.source().release()?;
        }
        table.remove(watch.key());
        Ok(Outcome::done(0))
    }

    /// Does what a source could not do with `table` held.
    #[inline]
    fn run(&mut self, errand: Option<source::ErrandRef>, mut outcome: Outcome) -> Outcome {
        if let Some(errand) = errand {
            self.table = None;
            errand.run(Some(&mut outcome));
        }
        outcome
    }
}

#[inline]
fn first_errand(watch: &Watch) -> Option<source::ErrandRef> {
    (watch.traits != Traits::Plain).then(|| watch.source().errand(Occasion::Change))?
}

/// The live watch that an ADD will replace, if any. Finished ones of that name are freed.
#[inline]
fn displaced(table: &mut Table, record: &Record, file: Option<&File>) -> Result<Option<Key>> {
    loop {
        let (mut old, mut finished) = (None, None);
        for watch in table.named(record.id, record.user) {
            if watch.kind() != record.kind {
                continue;
            } else if watch.is_finished() {
                finished = Some(watch.key());
                break;
            } else if file.is_none_or(|file| watch.source().is_on(file)) {
                return Err(EEXIST);
            } else if !source::is_named_by_file(record) {
                old = Some(watch.key());
            }
        }
        match finished {
            Some(finished) => table.remove(finished),
            None => return Ok(old),
        }
    }
}

/// A MODIFY that the watch cannot carry out in place: a copy with the new settings replaces it.
#[cold]
fn rebuild(queue: &Queue, table: &mut Table, old: Key, record: &Record) -> Result<Outcome> {
    let vacancy = table.reserve()?;
    let copy = table.get(old)?.source().copy(&Request { queue, record })?;
    let Added { watch, ready } = copy.ok_or(ENOENT)?;
    table.remove(old);
    let ready = offer(&watch, ready);
    table.insert(watch, vacancy);
    Ok(Outcome::done(ready))
}
