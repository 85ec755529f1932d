// SPDX-License-Identifier: GPL-2.0

//! ADD, MODIFY, REMOVE and POST, and the copying of a queue.

use super::{
    account::Account, watch::Head, Node, Posted, Queue, Relay, Source, Table, TableGuard, Traits,
    Watch,
};
use crate::{
    abi::*,
    sys::{
        array::ArrayVec,
        file::File,
        registry::{Binding, Key, Name, Unbound},
        task,
    },
};
use core::mem;
use kernel::{prelude::*, sync::ArcBorrow};

pub(crate) const MAX_HALTED: usize = 8;

/// What a source needs to make a watch.
pub(crate) struct Request<'a> {
    pub(crate) table: &'a Table,
    pub(crate) record: &'a Record,
    name: Name,
}

/// A new watch, and the bits that count of those that its source had ready.
pub(crate) struct Added {
    key: Key,
    ready: u32,
    traits: Traits,
}

/// The `ret_flags` and `ret_data` of a change.
#[derive(Clone, Copy)]
pub(crate) struct Outcome {
    pub(crate) flags: u32,
    pub(crate) data: [u32; 2],
}

impl Outcome {
    pub(crate) fn done(data: [u32; 2]) -> Self {
        let flags = KEVENT_RET_DONE;
        Self { flags, data }
    }

    /// For work that goes on, and has got this far.
    pub(crate) fn begun(progress: u32) -> Self {
        let data = [0, progress];
        Self { flags: 0, data }
    }

    pub(crate) fn broken(error: Error, progress: u32) -> Self {
        let (flags, data) = (KEVENT_RET_BROKEN, [errno(error), progress]);
        Self { flags, data }
    }

    /// What it broke with, after it had taken some effect.
    pub(crate) fn error(self) -> Option<Error> {
        (self.flags & KEVENT_RET_BROKEN != 0)
            .then(|| Error::from_errno((self.data[0] as i32).wrapping_neg()))
    }

    /// That of an ADD or a MODIFY of a tied watch, unless its source has another.
    #[inline]
    fn unless_finished_by(self, table: &Table, watch: &Watch) -> Self {
        watch.body().start_work(table).map_or(self, Self::done)
    }
}

impl<'a> Request<'a> {
    fn new(table: &'a Table, record: &'a Record) -> Self {
        let name = table.name(record.name());
        Self {
            table,
            record,
            name,
        }
    }

    pub(crate) fn queue(&self) -> &'a Queue {
        self.table.registry()
    }

    /// Makes the watch, and has `start` connect it to its source and give the bits that are ready.
    #[inline(always)]
    pub(crate) fn install<S: 'static, B: Binding<Node<S, B>> + 'static>(
        &self,
        traits: Traits,
        (source, binding): (S, B),
        start: impl FnOnce(Unbound<'_, Node<S, B>, B>) -> Result<u32>,
    ) -> Result<Added>
    where
        Node<S, B>: Source,
    {
        let account = Account::of(self.table)?;
        account.charge()?;
        let parts = (Head::new(self.record, traits), source, binding);
        let new = self.table.insert(self.name, parts, |node| node);
        let new = new.inspect_err(|_| account.refund())?;
        let watch = new.node().watch();
        let ready = start(new).inspect_err(|_| watch.retire())?;
        Ok(Added {
            key: self.name.key(watch),
            ready: offer(watch, ready),
            traits,
        })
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

/// A run of changes, each of which has changed nothing if it fails. It keeps `table` locked from
/// one to the next where it can.
pub(crate) struct Changes<'a> {
    owner: &'a ArcBorrow<'a, Queue>,
    queue: &'a Queue,
    table: Option<TableGuard<'a>>,
    swept: bool,
    /// For a source to note what the rest of the run must leave alone.
    pub(crate) halted: ArrayVec<u64, MAX_HALTED>,
}

impl<'a> Changes<'a> {
    pub(crate) fn new(queue: &'a ArcBorrow<'a, Queue>) -> Self {
        Self {
            owner: queue,
            queue,
            table: None,
            swept: false,
            halted: ArrayVec::new(),
        }
    }

    pub(crate) fn queue(&self) -> &'a Queue {
        self.queue
    }

    #[inline(always)]
    pub(crate) fn table(&mut self) -> Result<&mut TableGuard<'a>> {
        match &mut self.table {
            Some(table) => Ok(table),
            unlocked => {
                let table = unlocked.insert(self.queue.table(0)?);
                table.reap();
                Ok(table)
            }
        }
    }

    /// Lets others have the table, before something that may take long.
    pub(crate) fn unlock(&mut self) {
        self.table = None;
    }

    /// Locks the table, and does for a new watch all that it takes the table to itself to do.
    #[inline(always)]
    fn table_for(&mut self, record: &Record) -> Result<&mut TableGuard<'a>> {
        let owner = self.owner;
        let table = self.table()?;
        if table.len() >= table.capacity() {
            Account::enrol(table, owner)?;
            table.make_room()?;
        }
        table.make_lines_for(record)?;
        Ok(table)
    }

    /// Adds the watch that `make` builds, on `file` if its `id` is a descriptor. If it `replaces`,
    /// one that has the same name and was on another file goes.
    #[inline(always)]
    pub(crate) fn add(
        &mut self,
        record: &Record,
        (file, replaces): (Option<&File>, bool),
        make: impl Fn(&Request<'_>) -> Result<Added>,
    ) -> Result<Outcome> {
        loop {
            let table = self.table_for(record)?;
            let name = table.name(record.name());
            let mut old = None;
            if table.named(name).any(|watch| watch.kind() == record.kind) {
                old = table
                    .namesake(name, record.kind, file)?
                    .filter(|_| replaces);
                if old.is_some() && record.has(KEVENT_REQ_NO_REPLACE) {
                    return Err(EEXIST);
                }
            }
            let added = match make(&Request {
                table,
                record,
                name,
            }) {
                Ok(added) => added,
                Err(error) => {
                    self.recover_from(error)?;
                    continue;
                }
            };
            if let Some(old) = old {
                replace(table, old, added.key)?;
            }
            let outcome = Outcome {
                flags: if added.ready != 0 { KEVENT_RET_DONE } else { 0 },
                data: [added.ready, 0],
            };
            let tied = (added.traits != Traits::Plain).then(|| table.get(added.key));
            let mut outcome = tied
                .flatten()
                .map_or(outcome, |watch| outcome.unless_finished_by(table, watch));
            outcome.flags |= old.map_or(0, |_| KEVENT_RET_REPLACED);
            return Ok(outcome);
        }
    }

    /// An [`Self::add`] that never lets go of `table`, and so can free only this queue's watches.
    pub(crate) fn add_in_one_hold(
        &mut self,
        record: &Record,
        file: &File,
        make: impl Fn(&Request<'_>) -> Result<Added>,
    ) -> Result<Outcome> {
        let mut may_sweep = !self.swept;
        let swept = mem::replace(&mut self.swept, true);
        let result = loop {
            match self.add(record, (Some(file), false), &make) {
                Err(error) if error == ENOSPC && mem::take(&mut may_sweep) => self.table()?.sweep(),
                result => break result,
            }
        };
        self.swept = swept;
        result
    }

    /// Clears up after a failed ADD. At the user's limit, lets go of `table` and frees the watches
    /// that do not count against it, once in a call.
    #[cold]
    pub(crate) fn recover_from(&mut self, error: Error) -> Result {
        let table = self.table()?;
        table.reap();
        let account = table.ledger().clone();
        if error != ENOSPC || self.swept {
            return Err(error);
        }
        self.swept = true;
        self.table = None;
        account.ok_or(error)?.sweep()
    }

    /// `check` is for settings that differ from those of the watch.
    #[inline(always)]
    pub(crate) fn modify(
        &mut self,
        record: &Record,
        file: Option<&File>,
        check: fn(&Record) -> Result,
    ) -> Result<Outcome> {
        let table = self.table()?;
        table.make_lines_for(record)?;
        let (watch, key) = table.find(record, file)?;
        if !watch.has_settings_of(record) {
            let kind = watch.kind();
            let record = &Record { kind, ..*record };
            check(record)?;
            if record.has(KEVENT_REQ_WAKEUP_ONE) && !watch.body().can_take_turns() {
                return rebuild(table, key, record).map(|ready| Outcome::done([ready, 0]));
            }
        }
        match watch.body().modify(table, record) {
            Ok(ready) => {
                let outcome = Outcome::done([offer(watch, ready), 0]);
                match watch.traits {
                    Traits::Plain => Ok(outcome),
                    _ => Ok(outcome.unless_finished_by(table, watch)),
                }
            }
            Err(error) => {
                if watch.is_finished() {
                    discard(table, key);
                }
                Err(error)
            }
        }
    }

    /// Replaces a watch with a copy that has the record's settings, which have been checked.
    pub(crate) fn rebuild(&mut self, record: &Record) -> Result {
        let table = self.table()?;
        let (_, key) = table.find(record, None)?;
        rebuild(table, key, record).map(drop)
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, record: &Record, file: Option<&File>) -> Result {
        let table = self.table()?;
        let (watch, key) = table.find(record, file)?;
        if watch.traits != Traits::Plain {
            watch.body().release(table)?;
        }
        table.remove(key);
        Ok(())
    }

    /// Takes only `state`, so that a producer does not sleep behind a consumer's copy.
    #[inline(always)]
    pub(crate) fn post(&mut self, record: &Record) -> Result {
        let posted = self.queue.lock(
            #[inline(always)]
            |locked| match locked.find(record) {
                Some(Ok(watch)) => watch.body().post(locked, record),
                Some(Err(error)) => Posted::Refused(error),
                None => Posted::Wait,
            },
        );
        if let Posted::Done(news) = posted {
            // It owns nothing.
            core::mem::forget(posted);
            self.queue.tell(news, Relay::NOW);
            return Ok(());
        }
        self.finish_post(record, posted)
    }

    #[cold]
    fn finish_post(&mut self, record: &Record, mut posted: Posted) -> Result {
        if let Posted::Wait = posted {
            let (watch, _) = self.table()?.find(record, None)?;
            posted = watch.queue().lock(|locked| match watch.is_dead() {
                true => Posted::Wait,
                false => watch.body().post(locked, record),
            });
        }
        match posted {
            Posted::Done(news) => self.queue.tell(news, Relay::NOW),
            Posted::Job(job) => job.run(record),
            Posted::Refused(error) => return Err(error),
            Posted::Wait => return Err(ENOENT),
        }
        Ok(())
    }

    /// Copies the watches that can be copied from `original`. No user can reach this queue yet.
    pub(crate) fn copy_from(&mut self, original: &Queue) -> Result {
        while let Err(error) = self.try_copy_from(original) {
            self.table()?.retain(|_| false);
            // This lets go of the table, which is locked after that of the original.
            self.recover_from(error)?;
        }
        Ok(())
    }

    fn try_copy_from(&mut self, original: &Queue) -> Result {
        let from = original.table(0)?;
        self.table = Some(self.queue.table(1)?);
        for watch in from.iter().filter(|watch| !watch.is_finished()) {
            let record = &watch.recipe();
            let request = Request::new(self.table_for(record)?, record);
            watch.body().copy(&from, &request)?;
            task::yield_or_die()?;
        }
        Ok(())
    }
}

#[cold]
fn discard(table: &mut TableGuard<'_>, watch: Key) {
    table.remove(watch);
}

/// Frees the `old` watch if its source agrees, and otherwise the `new` one.
#[cold]
fn replace(table: &mut TableGuard<'_>, old: Key, new: Key) -> Result {
    let released = table
        .get(old)
        .map_or(Ok(()), |old| old.body().release(table));
    discard(table, if released.is_ok() { old } else { new });
    released
}

/// A MODIFY that the watch cannot carry out in place: a copy with the new settings replaces it.
#[cold]
fn rebuild(table: &mut TableGuard<'_>, old: Key, record: &Record) -> Result<u32> {
    let source = table.get(old).ok_or(ENOENT)?.body();
    let added = source
        .copy(table, &Request::new(table, record))?
        .ok_or(ENOENT)?;
    discard(table, old);
    Ok(added.ready)
}
