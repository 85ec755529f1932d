// SPDX-License-Identifier: GPL-2.0

//! Sources of events. A new kind is one file here and one line in [`Kind::of`].

mod descriptor;
pub(crate) mod handle;
pub(crate) mod inode;
pub(crate) mod message;
mod poll;
mod process;
mod provider;
mod signal;
mod socket;
mod timer;
mod transfer;
mod user;

pub(crate) use self::poll::{is_named_by_file, naming_file};

use crate::{
    abi::*,
    queue::{Added, Outcome, Request},
    sys::{
        file::{File, FileRef},
        param,
        task::Task,
    },
};
use kernel::{prelude::*, sync::Arc};

/// A watch as its source implements it.
///
/// The methods may sleep and are called with the queue's `table` held, unless they say otherwise.
pub(crate) trait Source: Send + Sync {
    /// Carries out a MODIFY, by way of `Watch::configure`, and returns the bits that are ready.
    fn modify(&self, record: &Record) -> Result<u32>;

    /// Says whether [`Self::take`] would find an event. Called without `table`, so at the same
    /// time as any method but `stop`, and with the `scan` locks of `depth` queues held.
    fn peek(&self, depth: u32) -> Peeked;

    /// Fills in the next event. Until [`Self::commit`], it must be able to do so again.
    fn take(&self, event: &mut Record) -> Taken;

    /// The event from the last `take` has been delivered. Not called after [`After::Recheck`].
    fn commit(&self) {}

    /// The event from the last `take` could not be delivered.
    fn put_back(&self) {}

    /// Cuts every way from the source to the watch, which is freed next.
    fn stop(&self, was_pending: bool);

    /// Makes a watch of the same source, if it is still there and can be shared.
    fn copy(&self, _request: &Request<'_>) -> Result<Option<Added>> {
        Ok(None)
    }

    /// Whether it will never report again.
    fn is_closed(&self) -> bool {
        false
    }

    /// Whether it watches this file, for kinds whose `id` is a descriptor.
    fn is_on(&self, _file: &File) -> bool {
        false
    }

    /// If not, a MODIFY to `KEVENT_REQ_WAKEUP_ONE` replaces it with a copy.
    fn can_take_turns(&self) -> bool {
        true
    }

    fn post(&self, _record: &Record) -> Result {
        Err(if self.is_closed() { ENOENT } else { EINVAL })
    }

    fn names(&self, _reader: &inode::Reader) -> Result<usize> {
        Err(ENOTDIR)
    }

    /// Whether `task` may take the events of a tied watch. Called in any context, under `state`.
    fn suits(&self, _task: Task) -> bool {
        true
    }

    /// How many events a tied watch has, if it can have several. Called like [`Self::suits`].
    fn backlog(&self) -> u32 {
        1
    }

    /// Agrees to the removal of a tied watch, which follows at once.
    fn release(&self) -> Result {
        Ok(())
    }

    /// Work that a tied watch has for the caller.
    fn errand(&self, _occasion: Occasion) -> Option<ErrandRef> {
        None
    }
}

pub(crate) enum Peeked {
    /// This many events.
    Ready(u32),
    /// None until the watch is raised again.
    Stale,
    /// None for this caller, but the watch must stay pending.
    Unknown,
}

impl Peeked {
    fn one_if(ready: bool) -> Self {
        if ready {
            Self::Ready(1)
        } else {
            Self::Stale
        }
    }
}

pub(crate) enum Taken {
    Event(After),
    /// None until the watch is raised again.
    Stale,
    /// There is one for another thread.
    Foreign,
    /// The same, and that is no news.
    StillForeign,
    /// Things have changed, such as its class, and it needs another look.
    Moved,
    /// There may be one after [`Source::errand`].
    Errand,
}

/// What becomes of a watch after an event, unless its flags say otherwise.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum After {
    /// It waits to be raised.
    Rest,
    /// The source may still be ready.
    Recheck,
    /// Another event is ready.
    More,
    Disable,
    Remove,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// Just after ADD or MODIFY.
    Change,
    Delivery,
}

/// Work that may sleep for long, and so is done with no lock of the queue held.
pub(crate) trait Errand: Send + Sync {
    /// `outcome` is that of the change which gave rise to it, if any.
    fn run(&self, outcome: Option<&mut Outcome>);
}

pub(crate) type ErrandRef = Arc<dyn Errand>;

/// What the sources keep for each queue.
#[derive(Default)]
pub(crate) struct Commons {
    alarms: timer::Alarms,
}

/// What a kind's `id` is, and how its watches are made.
enum Maker {
    /// A descriptor.
    OnFile(fn(&Request<'_>, &File) -> Result<Added>),
    /// A number in `raw[0]`.
    Numbered(fn(&Request<'_>, u32) -> Result<Added>),
    /// Any 64 bits.
    Named(fn(&Request<'_>) -> Result<Added>),
}

/// A value of `ukevent.type`.
pub(crate) struct Kind {
    events: u32,
    /// Its own `KEVENT_REQ_*` flags.
    flags: u32,
    maker: Maker,
}

pub(crate) const ALL_FLAGS: u32 = COMMON_FLAGS
    | socket::KIND.flags
    | poll::KIND.flags
    | timer::KIND.flags
    | inode::KIND.flags
    | message::KIND.flags
    | transfer::SEND.flags;

impl Kind {
    #[inline(always)]
    pub(crate) fn of(number: u32) -> Result<&'static Self> {
        const BUILT_IN: &[Option<&Kind>] = &{
            let mut kinds = [None; KEVENT_PROVIDER_FIRST as usize];
            kinds[KEVENT_SOCKET as usize] = Some(&socket::KIND);
            kinds[KEVENT_POLL as usize] = Some(&poll::KIND);
            kinds[KEVENT_TIMER as usize] = Some(&timer::KIND);
            kinds[KEVENT_INODE as usize] = Some(&inode::KIND);
            kinds[KEVENT_SIGNAL as usize] = Some(&signal::KIND);
            kinds[KEVENT_PROC as usize] = Some(&process::KIND);
            kinds[KEVENT_USER as usize] = Some(&user::KIND);
            kinds[KEVENT_MESSAGE as usize] = Some(&message::KIND);
            kinds[KEVENT_RECV as usize] = Some(&transfer::RECV);
            kinds[KEVENT_SEND as usize] = Some(&transfer::SEND);
            kinds[KEVENT_HANDLE as usize] = Some(&handle::KIND);
            kinds
        };
        match BUILT_IN.get(number as usize) {
            Some(kind) => kind.ok_or(EINVAL),
            None if number <= KEVENT_PROVIDER_LAST => Ok(&provider::KIND),
            None => Err(EINVAL),
        }
    }

    /// Checks the settings of an ADD or a MODIFY of this kind, beyond [`check_common`].
    #[inline(always)]
    pub(crate) fn check(&self, record: &Record) -> Result {
        if record.event & !self.events != 0
            || record.req_flags & SPENT == SPENT
            || (record.raw_id()[1] != 0 && !matches!(self.maker, Maker::Named(_)))
        {
            return Err(EINVAL);
        }
        Ok(())
    }

    /// The file that an ADD names, if this kind has one.
    #[inline]
    pub(crate) fn file(&self, record: &Record) -> Result<Option<FileRef>> {
        let on_file = matches!(self.maker, Maker::OnFile(_));
        on_file
            .then(|| FileRef::from_fd(record.raw_id()[0]))
            .transpose()
    }

    #[inline]
    pub(crate) fn add(&self, request: &Request<'_>, file: Option<&File>) -> Result<Added> {
        match self.maker {
            Maker::OnFile(make) => make(request, file.ok_or(EBADF)?),
            Maker::Numbered(make) => make(request, request.record.raw_id()[0]),
            Maker::Named(make) => make(request),
        }
    }
}

/// Checks what every record must get right, whatever its operation, and gives its kind if any.
#[inline(always)]
pub(crate) fn check_common(record: &Record) -> Result<Option<&'static Kind>> {
    let kind = (record.kind != 0)
        .then(|| Kind::of(record.kind))
        .transpose()?;
    let flags = kind.map_or(ALL_FLAGS, |kind| COMMON_FLAGS | kind.flags);
    if !record.tag.is_valid() || record.req_flags & !flags != 0 {
        return Err(EINVAL);
    }
    Ok(kind)
}

/// A bit for each type that can be watched now.
pub(crate) fn available_types() -> u64 {
    let available = |&number: &u32| match number {
        KEVENT_RECV | KEVENT_SEND => param::transfers(),
        _ => Kind::of(number).is_ok(),
    };
    let built_in = (0..KEVENT_PROVIDER_FIRST).filter(available);
    built_in.fold(provider::types(), |types, number| types | 1 << number)
}

/// # Safety
///
/// Called once, before there is a queue or a provider.
pub(crate) unsafe fn init() {
    // SAFETY: The caller's promise.
    unsafe {
        descriptor::ANCHORS.init();
        message::MAILBOXES.init();
        provider::PROVIDERS.init();
    }
}
