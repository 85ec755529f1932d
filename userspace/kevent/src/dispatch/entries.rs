// SPDX-License-Identifier: MIT OR Apache-2.0
//! A dispatcher's handlers, and its claim to be the only one on its queue.

use std::sync::atomic::Ordering::SeqCst;
use std::{io, process};

use super::{Dispatcher, Event, Inbox};
use crate::{Queue, WatchId};

pub(super) type Handler = Box<dyn FnMut(&mut Dispatcher, Event) -> io::Result<()>>;

pub(super) struct Entry {
    pub watch: WatchId,
    /// Missing while it runs.
    pub handler: Option<Handler>,
    pub inbox: Option<Inbox>,
    tenure: Tenure,
}

/// What a watch means for [`Dispatcher::run`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tenure {
    /// Its end is an event or a notice.
    Announced,
    /// Its descriptor is the caller's, and can be closed without a word.
    Borrowed,
    /// It is no reason to go on.
    Background,
}

/// Indexed by token.
#[derive(Default)]
pub(super) struct Entries {
    slots: Vec<Option<Entry>>,
    vacant: Vec<usize>,
    /// How many there are of each tenure.
    counts: [usize; 3],
    /// What this has put in the queue's `dispatcher`, while it has entries.
    claim: Option<u32>,
}

impl Entries {
    pub fn count(&self, tenure: Tenure) -> usize {
        self.counts[tenure as usize]
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.vacant.len()
    }

    /// Every token that may be in use.
    pub fn tokens(&self) -> std::ops::Range<u64> {
        0..self.slots.len() as u64
    }

    pub fn get(&self, token: u64) -> Option<&Entry> {
        self.slots.get(usize::try_from(token).ok()?)?.as_ref()
    }

    pub fn get_mut(&mut self, token: u64) -> Option<&mut Entry> {
        self.slots.get_mut(usize::try_from(token).ok()?)?.as_mut()
    }

    pub fn is_borrowed(&self, token: u64) -> bool {
        self.get(token)
            .is_some_and(|entry| entry.tenure == Tenure::Borrowed)
    }

    /// Has `add` add a watch with the token that it is given. The entry has no handler yet.
    pub fn insert(
        &mut self,
        queue: &Queue,
        add: impl FnOnce(u64) -> io::Result<WatchId>,
    ) -> io::Result<&mut Entry> {
        self.claim(queue)?;
        let index = self.vacant.last().copied().unwrap_or(self.slots.len());
        let watch = add(index as u64).inspect_err(|_| self.release_if_empty(queue))?;
        if self.vacant.pop().is_none() {
            self.slots.push(None);
        }
        let tenure = watch
            .descriptor()
            .map_or(Tenure::Announced, |_| Tenure::Borrowed);
        self.counts[tenure as usize] += 1;
        Ok(self.slots[index].insert(Entry {
            watch,
            handler: None,
            inbox: None,
            tenure,
        }))
    }

    pub fn set_tenure(&mut self, token: u64, tenure: Tenure) {
        if let Some(entry) = self.get_mut(token) {
            let old = std::mem::replace(&mut entry.tenure, tenure);
            self.counts[old as usize] -= 1;
            self.counts[tenure as usize] += 1;
        }
    }

    /// Drops the entry if it is that of the watch with this key.
    pub fn vacate(&mut self, queue: &Queue, token: u64, key: u64) {
        if let Some(entry) = self.get(token).filter(|entry| entry.watch.key == key) {
            self.counts[entry.tenure as usize] -= 1;
            self.slots[token as usize] = None;
            self.vacant.push(token as usize);
            self.release_if_empty(queue);
        }
    }

    /// Fails if another dispatcher has handlers on the queue.
    pub fn check_alone(&self, queue: &Queue) -> io::Result<()> {
        match self.claim {
            Some(_) => Ok(()),
            None => vacancy(queue).map(drop),
        }
    }

    fn claim(&mut self, queue: &Queue) -> io::Result<()> {
        let holder = &queue.shared.table.common().dispatcher;
        while self.claim.is_none() {
            let me = process::id();
            let claimed = holder.compare_exchange(vacancy(queue)?, me, SeqCst, SeqCst);
            self.claim = claimed.ok().map(|_| me);
        }
        Ok(())
    }

    fn release_if_empty(&mut self, queue: &Queue) {
        if self.len() == 0 {
            if let Some(me) = self.claim.take() {
                let holder = &queue.shared.table.common().dispatcher;
                let _ = holder.compare_exchange(me, 0, SeqCst, SeqCst);
            }
        }
    }
}

/// The queue's `dispatcher`, if that is 0 or a process that has gone.
fn vacancy(queue: &Queue) -> io::Result<u32> {
    let holder = queue.shared.table.common().dispatcher.load(SeqCst);
    // SAFETY: the call takes only numbers, and signal 0 is not sent.
    let probe = || crate::raw::check(unsafe { libc::kill(holder as i32, 0) });
    if holder == 0 || probe().is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH)) {
        return Ok(holder);
    }
    Err(io::Error::new(
        io::ErrorKind::ResourceBusy,
        "another dispatcher serves this queue, and each would take the other's events; \
         give each a queue of its own",
    ))
}
