// SPDX-License-Identifier: GPL-2.0

//! The queue's part of a watch.
//!
//! `Documentation/design.rst` has the table of its places, and of what moves it between them.

use super::{Class, Node, Queue, State, Watch};
use crate::{
    abi::*,
    sys::{
        cell::{scalar_enum, SetUnder, Under},
        task::Task,
    },
};

scalar_enum! {
    pub(super) enum Place {
        /// Waiting for its source.
        Idle,
        /// In the line of its class.
        Ready,
        /// Pending, but set aside by a caller that could not take it.
        Parked,
        /// Disabled.
        Off,
        /// Finished, and waiting for a holder of `table` to free it.
        Dead,
    }
}

/// The bits of `Head::marks`. Only a pending watch has any.
pub(super) mod mark {
    /// A round has picked it since it was last raised.
    pub(crate) const PICKED: u8 = 1;
    /// Since it was last raised, a scan has begun to look at it and has not found an event.
    pub(crate) const SCANNED: u8 = 2;
    /// A raise clears these. If it finds one, it is news and no mere repetition.
    pub(crate) const SEEN: u8 = PICKED | SCANNED;
    /// It is in line only because the eager ring was full.
    pub(crate) const OVERFLOW: u8 = 4;
    /// It is in the line of some class but the lowest.
    pub(crate) const HIGHER: u8 = 8;
}

/// What the queue must know of a source without asking it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Traits {
    /// Any thread can take its events, and they coalesce.
    Plain,
    /// Only the threads that it [suits](super::Source::suits) can take them.
    Tied,
    /// Tied, and each event stands alone.
    Queued,
}

/// The settings, from `ext` to `own_class`, are written with `table` held too.
pub(crate) struct Head {
    pub(super) ext: [SetUnder<State, u64>; 2],
    pub(super) event: SetUnder<State, u32>,
    pub(super) req_flags: SetUnder<State, u32>,
    pub(super) own_class: SetUnder<State, Class>,
    /// The class that its source has offered.
    pub(super) supplied: Under<State, Option<Class>>,
    /// The class that it waits in: `own_class`, or `supplied` if it inherits.
    pub(super) class: SetUnder<State, Class>,
    pub(super) place: SetUnder<State, Place>,
    pub(super) marks: Under<State, u8>,
    /// When it joined the line.
    pub(super) ticket: Under<State, u64>,
    /// Its newest slot in the ring.
    pub(super) slot: SetUnder<State, u64>,
    /// The low bits of the event in `slot`.
    pub(super) hints: Under<State, u16>,
    /// How far back from `slot` is the slot with the hint that `hints` lacks, or 0.
    pub(super) other_slot: Under<State, u32>,
    kind: u8,
    pub(super) traits: Traits,
}

impl Head {
    #[inline]
    pub(super) fn new(record: &Record, traits: Traits) -> Self {
        let disabled = record.has(KEVENT_REQ_DISABLED);
        Self {
            ext: record.ext.map(SetUnder::new),
            event: SetUnder::new(record.event),
            req_flags: SetUnder::new(record.req_flags),
            own_class: SetUnder::new(Class::of(record)),
            supplied: Under::new(None),
            class: SetUnder::new(Class::of(record)),
            place: SetUnder::new(if disabled { Place::Off } else { Place::Idle }),
            marks: Under::new(0),
            ticket: Under::new(0),
            slot: SetUnder::new(0),
            hints: Under::new(0),
            other_slot: Under::new(0),
            kind: record.kind as u8,
            traits,
        }
    }
}

impl<S, B> Node<S, B> {
    pub(crate) fn watch(&self) -> &Watch {
        self.entry()
    }
}

impl Watch {
    pub(crate) fn queue(&self) -> &Queue {
        self.owner()
    }

    /// The whole watch, if it is an `N` and its source [lets itself be found](super::Source::as_any).
    pub(crate) fn downcast<N: 'static>(&self) -> Option<&N> {
        self.body().as_any()?.downcast_ref()
    }

    pub(crate) fn id(&self) -> u64 {
        self.name()[0]
    }

    pub(crate) fn kind(&self) -> u32 {
        self.kind.into()
    }

    /// The bits asked for.
    pub(crate) fn event(&self) -> u32 {
        self.event.get()
    }

    pub(crate) fn ext(&self) -> [u64; 2] {
        [self.ext[0].get(), self.ext[1].get()]
    }

    pub(crate) fn class(&self) -> Class {
        self.class.get()
    }

    pub(crate) fn own_class(&self) -> Class {
        self.own_class.get()
    }

    pub(crate) fn flags(&self) -> u32 {
        self.req_flags.get()
    }

    /// Whether it has any of these `KEVENT_REQ_*` flags.
    pub(crate) fn has(&self, flags: u32) -> bool {
        self.req_flags.get() & flags != 0
    }

    /// Whether it asks for the same bits, with the same flags.
    pub(crate) fn has_settings_of(&self, record: &Record) -> bool {
        self.event() == record.event && self.req_flags.get() == record.req_flags
    }

    /// Whether it is reported again for as long as its source stays ready.
    pub(crate) fn is_level(&self) -> bool {
        !self.has(KEVENT_REQ_ET | SPENT)
    }

    pub(crate) fn is_enabled(&self) -> bool {
        !matches!(self.place.get(), Place::Off | Place::Dead)
    }

    pub(crate) fn is_pending(&self) -> bool {
        matches!(self.place.get(), Place::Ready | Place::Parked)
    }

    pub(super) fn is_dead(&self) -> bool {
        self.place.get() == Place::Dead
    }

    /// Whether it is only waiting to be freed.
    pub(super) fn is_finished(&self) -> bool {
        self.is_dead() || self.body().is_closed()
    }

    pub(super) fn suits(&self, task: &Task) -> bool {
        self.traits == Traits::Plain || self.body().suits(task)
    }

    pub(super) fn suits_caller(&self) -> bool {
        self.traits == Traits::Plain || self.body().suits(Task::current())
    }

    /// An event of this watch, for the source to fill in.
    #[inline]
    pub(super) fn blank_event(&self, tag: Tag) -> Record {
        let [id, user] = self.name();
        Record {
            id,
            kind: self.kind(),
            event: 0,
            req_flags: self.req_flags.get(),
            ret_flags: KEVENT_RET_DONE,
            ret_data: [0; 2],
            user,
            tag,
            ext: self.ext(),
        }
    }

    /// The ADD that would make a watch like this one as it stands.
    pub(super) fn recipe(&self) -> Record {
        let mut record = self.blank_event(self.own_class().tag());
        record.event = self.event();
        if !self.is_enabled() {
            record.req_flags |= KEVENT_REQ_DISABLED;
        }
        record
    }
}
