// SPDX-License-Identifier: GPL-2.0

//! ADD, MODIFY, REMOVE and POST, and the copying of a queue.

use super::{
    table::{Key, Name, Table},
    watch::{Added, Traits, Watch},
    work, Queue, Relay,
};
use crate::{
    abi::*,
    source::{self, Kind, Occasion},
    sys::{file::File, lock::Guard, task},
};
use kernel::prelude::*;

/// What a source needs to make a watch. It is only made with the queue's `table` held.
pub(crate) struct Request<'a> {
    pub(crate) queue: &'a Queue,
    pub(crate) record: &'a Record,
}

/// The `ret_flags` and `ret_data` of a change that did not break.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub(crate) flags: u32,
    pub(crate) data: [u32; 2],
}

impl Outcome {
    fn done(ready: u32) -> Self {
        Self {
            flags: KEVENT_RET_DONE,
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
    #[inline(always)]
    pub(super) fn reap(&self, table: &mut Table) {
        if self.work.get() & work::DEAD != 0 {
            self.reap_all(table);
        }
    }

    #[inline(never)]
    fn reap_all(&self, table: &mut Table) {
        while let Some(dead) = self.state.with(|state| {
            let watch = state.ready.first_dead()?;
            Some(table.name(watch.id, watch.user).key(watch))
        }) {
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
        apply(find(&*self.table.lock()?, record)?.0)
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
                let name = to.name(record.id, record.user);
                to.insert(name, added.watch, vacancy);
            }
            task::yield_or_die()?;
        }
        Ok(())
    }
}

/// Queues an event for the bits that a change found ready, and returns those that count.
#[inline(always)]
fn offer(watch: &Watch, ready: u32) -> u32 {
    if ready == 0 || watch.has(KEVENT_REQ_DISABLED) {
        return 0;
    }
    watch.raise(Relay::NOW);
    ready
}

/// The one watch that `record` names.
#[inline(always)]
fn find<'a>(table: &'a Table, record: &Record) -> Result<(&'a Watch, Key)> {
    let name = table.name(record.id, record.user);
    let watch = match record.kind {
        0 => find_among_several(table, name, 0, None)?,
        kind => table
            .named(name)
            .find(|watch| watch.kind() == kind && !watch.is_dead()),
    };
    watch.map(|watch| (watch, name.key(watch))).ok_or(ENOENT)
}

/// The same for a MODIFY or a REMOVE, in which an open file can be part of the name.
#[inline(always)]
fn find_for<'a>(
    queue: &Queue,
    table: &'a Table,
    op: u32,
    record: &Record,
) -> Result<(&'a Watch, Key)> {
    if !source::is_named_by_file(record) {
        return find(table, record);
    }
    let (name, file) = (
        table.name(record.id, record.user),
        source::naming_file(queue, op, record)?,
    );
    let watch = find_among_several(table, name, record.kind, Some(&file))?;
    watch.map(|watch| (watch, name.key(watch))).ok_or(ENOENT)
}

#[inline(never)]
fn find_among_several<'a>(
    table: &'a Table,
    name: Name,
    kind: u32,
    file: Option<&File>,
) -> Result<Option<&'a Watch>> {
    let mut found: Option<&Watch> = None;
    for watch in table.named(name) {
        let named = (kind == 0 || kind == watch.kind())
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
    Ok(found)
}

impl Changes<'_> {
    #[inline(always)]
    fn table(&mut self) -> Result<&mut Table> {
        match &mut self.table {
            Some(table) => Ok(table),
            unlocked => {
                let table = unlocked.insert(self.queue.table.lock()?);
                self.queue.reap(table);
                Ok(table)
            }
        }
    }

    /// An error breaks the record, and has changed nothing.
    #[inline(always)]
    pub(crate) fn apply(&mut self, op: u32, record: &Record) -> Result<Outcome> {
        let kind = source::check_common(record)?;
        match op {
            KEVENT_CTL_ADD => self.add(kind.ok_or(EINVAL)?, record),
            KEVENT_CTL_MODIFY => self.modify(record),
            KEVENT_CTL_REMOVE => self.remove(record),
            KEVENT_CTL_POST => {
                find(self.table()?, record)?.0.source().post(record)?;
                Ok(Outcome::done(0))
            }
            _ => Err(EINVAL),
        }
    }

    #[inline(always)]
    fn add(&mut self, kind: &Kind, record: &Record) -> Result<Outcome> {
        kind.check(record)?;
        let file = kind.file(record)?;
        let file = file.as_deref();
        self.add_with(
            record,
            file,
            #[inline(always)]
            |request| kind.add(request, file),
        )
    }

    /// Adds the watch that `make` builds, on `file` if its `id` is a descriptor.
    #[inline(always)]
    pub(crate) fn add_with(
        &mut self,
        record: &Record,
        file: Option<&File>,
        make: impl Fn(&Request<'_>) -> Result<Added>,
    ) -> Result<Outcome> {
        let queue = self.queue;
        loop {
            let table = self.table()?;
            let vacancy = table.reserve()?;
            let name = table.name(record.id, record.user);
            let taken = table.named(name).any(|watch| watch.kind() == record.kind);
            let old = if taken {
                displaced(table, name, record, file)?
            } else {
                None
            };
            let Added { watch, ready } = match make(&Request { queue, record }) {
                Ok(added) => added,
                Err(error) => {
                    self.recover_from(error)?;
                    continue;
                }
            };
            if let Some(old) = old {
                replace(table, old)?;
            }
            let ready = offer(&watch, ready);
            let outcome = Outcome {
                flags: if ready != 0 { KEVENT_RET_DONE } else { 0 },
                data: [ready, 0],
            };
            let Some(errand) = first_errand(&watch) else {
                table.insert(name, watch, vacancy);
                return Ok(outcome);
            };
            table.insert(name, watch, vacancy);
            return Ok(self.run(errand, outcome));
        }
    }

    /// At the user's limit, frees the watches that do not count against it, once in a call.
    #[cold]
    fn recover_from(&mut self, error: Error) -> Result {
        if error != ENOSPC || self.swept {
            return Err(error);
        }
        self.swept = true;
        self.table = None;
        self.queue.account.sweep()
    }

    #[inline(always)]
    fn modify(&mut self, record: &Record) -> Result<Outcome> {
        let queue = self.queue;
        let table = self.table()?;
        let (watch, key) = find_for(queue, table, KEVENT_CTL_MODIFY, record)?;
        if !watch.has_settings_of(record) {
            check_settings(watch, record)?;
        }
        if record.has(KEVENT_REQ_WAKEUP_ONE) && !watch.source().can_take_turns() {
            let kind = watch.kind();
            return rebuild(queue, table, key, &Record { kind, ..*record }).map(Outcome::done);
        }
        match watch.source().modify(record) {
            Ok(ready) => {
                let outcome = Outcome::done(offer(watch, ready));
                match first_errand(watch) {
                    Some(errand) => Ok(self.run(errand, outcome)),
                    None => Ok(outcome),
                }
            }
            Err(error) => {
                if watch.is_finished() {
                    table.remove(key);
                }
                Err(error)
            }
        }
    }

    #[inline(always)]
    fn remove(&mut self, record: &Record) -> Result<Outcome> {
        let queue = self.queue;
        let table = self.table()?;
        let (watch, key) = find_for(queue, table, KEVENT_CTL_REMOVE, record)?;
        if watch.traits != Traits::Plain {
            watch.source().release()?;
        }
        table.take(key).ok_or(ENOENT)?.drop_inline();
        Ok(Outcome::done(0))
    }

    /// Does what a source could not do with `table` held.
    #[inline(always)]
    fn run(&mut self, errand: source::ErrandRef, mut outcome: Outcome) -> Outcome {
        self.table = None;
        errand.run(Some(&mut outcome));
        outcome
    }
}

/// Checks a MODIFY, whose `type` may be 0, as a record of the watch's type.
#[inline(never)]
fn check_settings(watch: &Watch, record: &Record) -> Result {
    let record = Record {
        kind: watch.kind(),
        ..*record
    };
    source::check_common(&record)?.ok_or(EINVAL)?.check(&record)
}

#[inline(always)]
fn first_errand(watch: &Watch) -> Option<source::ErrandRef> {
    (watch.traits != Traits::Plain).then(|| watch.source().errand(Occasion::Change))?
}

/// The live watch that an ADD will replace, if any. Finished ones of that name are freed.
#[inline(never)]
fn displaced(
    table: &mut Table,
    name: Name,
    record: &Record,
    file: Option<&File>,
) -> Result<Option<Key>> {
    table.sweep_chain(name);
    let mut old = None;
    for watch in table
        .named(name)
        .filter(|watch| watch.kind() == record.kind)
    {
        if file.is_none_or(|file| watch.source().is_on(file)) {
            return Err(EEXIST);
        }
        if !source::is_named_by_file(record) {
            old = Some(name.key(watch));
        }
    }
    Ok(old)
}

#[cold]
fn replace(table: &mut Table, old: Key) -> Result {
    table.get(old)?.source().release()?;
    table.remove(old);
    Ok(())
}

/// A MODIFY that the watch cannot carry out in place: a copy with the new settings replaces it.
#[cold]
fn rebuild(queue: &Queue, table: &mut Table, old: Key, record: &Record) -> Result<u32> {
    let vacancy = table.reserve()?;
    let copy = table.get(old)?.source().copy(&Request { queue, record })?;
    let Added { watch, ready } = copy.ok_or(ENOENT)?;
    table.remove(old);
    let ready = offer(&watch, ready);
    table.insert(table.name(record.id, record.user), watch, vacancy);
    Ok(ready)
}
