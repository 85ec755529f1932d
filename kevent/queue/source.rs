// SPDX-License-Identifier: GPL-2.0

//! What the queue asks of a source, and the answers.

use super::{Added, Locked, News, Request, Table};
use crate::{
    abi::Record,
    sys::{file::File, registry::Erased, task::Task},
};
use core::any::Any;
use kernel::{prelude::*, sync::Arc};

/// A watch as its source implements it.
///
/// A method that is shown the [`Table`] may sleep. One that is not may be called under `state`,
/// unless it says otherwise.
pub(crate) trait Source: Erased + Send + Sync {
    /// Carries out a MODIFY, by way of `Watch::configure`, and returns the bits that are ready.
    fn modify(&self, table: &Table, record: &Record) -> Result<u32>;

    /// Says whether [`Self::take`] would find an event. It may sleep. It is called at the same time
    /// as any method but `stop`, with the `scan` locks of `depth` queues held.
    fn peek(&self, depth: u32) -> Peeked;

    /// Fills in the next event.
    fn take(&self, table: &Table, event: &mut Record) -> Taken;

    /// The event from the last `take` has been delivered. Not called after [`After::Recheck`].
    fn commit(&self, _table: &Table) {}

    /// The event from the last `take` could not be delivered, and the next must give it again.
    fn put_back(&self, _table: &Table) {}

    /// The watch has been cut from its binding, and is freed next.
    fn stop(&self, _table: &Table, _was_pending: bool) {}

    /// Makes a watch of the same source, if it is still there and can be shared.
    fn copy(&self, _table: &Table, _request: &Request<'_>) -> Result<Option<Added>> {
        Ok(None)
    }

    /// Whether it will never report again.
    fn is_closed(&self) -> bool {
        false
    }

    /// Whether it watches this file, for kinds whose `id` is a descriptor.
    fn is_on(&self, _table: &Table, _file: &File) -> bool {
        false
    }

    /// If not, a MODIFY to `KEVENT_REQ_WAKEUP_ONE` replaces it with a copy.
    fn can_take_turns(&self) -> bool {
        true
    }

    fn post(&self, _locked: &mut Locked<'_>, _record: &Record) -> Posted {
        Posted::Refused(if self.is_closed() { ENOENT } else { EINVAL })
    }

    /// Itself, for a kind that has calls of its own.
    fn as_any(&self) -> Option<&dyn Any> {
        None
    }

    /// Whether `task` may take the events of a tied watch.
    fn suits(&self, _task: &Task) -> bool {
        true
    }

    /// How many events a tied watch has, if it can have several.
    fn backlog(&self) -> u32 {
        1
    }

    /// Agrees to the removal of a tied watch, which follows at once.
    fn release(&self, _table: &Table) -> Result {
        Ok(())
    }

    /// Ends an ADD or a MODIFY of a tied watch. Gives its `ret_data` if the work is done already.
    fn start_work(&self, _table: &Table) -> Option<[u32; 2]> {
        None
    }
}

pub(crate) enum Peeked {
    /// This many events.
    Ready(u32),
    /// None until the watch is raised again.
    Stale,
    /// None for this caller, but the watch must stay pending.
    Foreign,
}

impl Peeked {
    pub(crate) fn one_if(ready: bool) -> Self {
        if ready {
            Self::Ready(1)
        } else {
            Self::Stale
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Taken {
    Event(After),
    /// None until the watch is raised again.
    Stale,
    /// There is one, but not for this caller.
    Foreign,
    /// The same, and the other threads have been told of it already.
    StillForeign,
    /// Things have changed, such as its class, and it needs another look.
    Again,
}

/// What becomes of a watch after an event, unless its flags say otherwise.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum After {
    /// The source may still be ready.
    Recheck,
    /// It waits to be raised.
    Rest,
    /// Another event is ready.
    More,
    Disable,
    Remove,
}

pub(crate) enum Posted {
    /// With this for those outside the queue.
    Done(News),
    Refused(Error),
    /// The rest cannot be done under `state`.
    Job(Arc<dyn Job>),
    /// Only a holder of `table` can tell whether the watch is still there.
    Wait,
}

pub(crate) trait Job {
    fn run(&self, post: &Record);
}
