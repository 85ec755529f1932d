// SPDX-License-Identifier: GPL-2.0

//! Finding the watch that a record names, and keeping the table fit for that.

use super::{ready::DEAD, Locked, Queue, Table, TableGuard, Watch};
use crate::{
    abi::Record,
    sys::{
        file::File,
        registry::{Key, Name, Search},
        task,
    },
};
use kernel::prelude::*;

/// The watches that a look-up passes with interrupts off, before it leaves the job to `table`.
const MAX_SEARCH: usize = 64;

impl Record {
    pub(super) fn name(&self) -> [u64; 2] {
        [self.id, self.user]
    }
}

/// The one of the watches with a record's name that has its `kind`, which may be 0 for any.
#[inline]
fn choose<'a>(mut named: impl Iterator<Item = &'a Watch>, kind: u32) -> Result<&'a Watch> {
    match kind {
        0 => only(named),
        _ => named
            .find(|watch| watch.kind() == kind && !watch.is_dead())
            .ok_or(ENOENT),
    }
}

/// The only one that is not finished, or else any that is not dead.
#[inline(never)]
fn only<'a>(mut watches: impl Iterator<Item = &'a Watch>) -> Result<&'a Watch> {
    watches.try_fold(None, prefer)?.ok_or(ENOENT)
}

/// One step of [`only`].
fn prefer<'a>(found: Option<&'a Watch>, watch: &'a Watch) -> Result<Option<&'a Watch>> {
    match found {
        _ if watch.is_dead() => Ok(found),
        Some(_) if watch.is_finished() => Ok(found),
        Some(other) if !other.is_finished() => Err(EINVAL),
        _ => Ok(Some(watch)),
    }
}

impl<'a> Locked<'a> {
    /// The watch that `record` names, unless the search is too long.
    #[inline(always)]
    pub(super) fn find(&self, record: &Record) -> Option<Result<&'a Watch>> {
        if record.kind == 0 {
            return self.find_any(record);
        }
        let fits = |watch: &Watch| watch.kind() == record.kind && !watch.is_dead();
        match self.search(record.name(), MAX_SEARCH, fits) {
            Search::Found(watch) => Some(Ok(watch)),
            Search::Absent => Some(Err(ENOENT)),
            Search::GaveUp => None,
        }
    }

    #[inline(never)]
    fn find_any(&self, record: &Record) -> Option<Result<&'a Watch>> {
        let mut found = Ok(None);
        let search = self.search(record.name(), MAX_SEARCH, |watch| {
            found = found.and_then(|found| prefer(found, watch));
            found.is_err()
        });
        (!matches!(search, Search::GaveUp)).then(|| found?.ok_or(ENOENT))
    }
}

impl Table {
    /// Whether a watch of the record's type has its name, even one that is finished.
    #[inline(always)]
    pub(crate) fn has_namesake(&self, record: &Record) -> bool {
        self.named(self.name(record.name()))
            .any(|watch| watch.kind() == record.kind)
    }

    /// The watch that `record` names, with `file` if an open file is part of that name.
    #[inline(always)]
    pub(crate) fn find(&self, record: &Record, file: Option<&File>) -> Result<(&Watch, Key)> {
        let (name, kind) = (self.name(record.name()), record.kind);
        let watch = match file {
            None => choose(self.named(name), kind),
            Some(file) => only(self.named(name).filter(|watch| {
                (kind == 0 || kind == watch.kind()) && watch.body().is_on(self, file)
            })),
        }?;
        Ok((watch, name.key(watch)))
    }
}

impl TableGuard<'_> {
    /// Frees the watches that ended where `table` could not be taken.
    #[inline]
    pub(super) fn reap(&mut self) {
        if self.registry().dead.get() != 0 {
            self.reap_all();
        }
    }

    #[inline(never)]
    fn reap_all(&mut self) {
        while let Some(dead) = self
            .registry()
            .lock(|locked| Some(self.key(locked.first(DEAD)?)))
        {
            self.remove(dead);
            task::yield_now();
        }
    }

    /// Frees every watch that can report nothing more.
    #[cold]
    pub(super) fn sweep(&mut self) {
        self.retain(|watch| !watch.is_finished());
    }

    /// Makes room for more watches.
    ///
    /// Before it grows, the table drops the watches whose files have closed. That bounds their
    /// number by that of the live ones, at a constant cost for each ADD.
    #[cold]
    pub(super) fn make_room(&mut self) -> Result {
        self.sweep();
        if self.len() >= self.capacity() / 2 {
            self.grow()?;
        }
        Ok(())
    }

    /// Fails if a watch of this `kind` has the name, unless it is on another file than `file`. Then
    /// it gives that watch. Finished ones are freed.
    #[inline(never)]
    pub(super) fn namesake(
        &mut self,
        name: Name,
        kind: u32,
        file: Option<&File>,
    ) -> Result<Option<Key>> {
        self.retain_near(name, |watch| !watch.is_finished());
        let mut namesake = None;
        for watch in self.named(name).filter(|watch| watch.kind() == kind) {
            if file.is_none_or(|file| watch.body().is_on(self, file)) {
                return Err(EEXIST);
            }
            namesake = Some(name.key(watch));
        }
        Ok(namesake)
    }
}

impl Queue {
    /// Lends out the watch that a record of this type, `id` and `user` would name.
    pub(crate) fn with_watch<R>(
        &self,
        record: &Record,
        apply: impl FnOnce(&Table, &Watch) -> Result<R>,
    ) -> Result<R> {
        let table = self.table(0)?;
        apply(&table, table.find(record, None)?.0)
    }
}
