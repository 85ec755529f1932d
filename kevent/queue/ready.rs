// SPDX-License-Identifier: GPL-2.0

//! Where watches wait: a line for each class, and a list each for the parked and the dead.

use super::{
    class::{Class, GROUPS, PRIORITIES},
    watch::{mark, Place},
    Locked, State, TableGuard, Watch,
};
use crate::{
    abi::*,
    sys::{cell::SetUnder, registry::List},
};
use kernel::prelude::*;

const LOWEST: List = List(0);
pub(super) const PARKED: List = List(1);
pub(super) const DEAD: List = List(2);

/// What is known of the lines without walking them.
#[derive(Default)]
pub(super) struct Lines {
    /// A bit for each priority with a member, and in `groups` for each such group. The lowest
    /// class has none, which spares most watches the upkeep.
    priorities: u32,
    groups: [u16; PRIORITIES],
    /// The next ticket to be given out.
    pub(super) ticket: u64,
    /// The watches that have `mark::OVERFLOW`.
    pub(super) overflowed: u32,
    /// A watch has moved to where a scan may have been.
    pub(super) reordered: bool,
}

impl Class {
    pub(super) fn line(self) -> List {
        match self {
            Self::LOWEST => LOWEST,
            _ => List(List::INLINE + self.rank()),
        }
    }
}

impl TableGuard<'_> {
    /// Makes the other lines if a watch with these settings could need them, as a raise cannot.
    #[inline]
    pub(super) fn make_lines_for(&mut self, record: &Record) -> Result {
        if Class::of(record) == Class::LOWEST && !record.has(KEVENT_REQ_INHERIT) {
            return Ok(());
        }
        self.add_lists(PRIORITIES * GROUPS)
    }
}

impl Locked<'_> {
    pub(super) fn count(&self, counter: &SetUnder<State, u32>, change: i32) {
        counter.set(self, counter.get().wrapping_add_signed(change));
    }

    /// The watches in line.
    pub(super) fn ready(&self) -> u32 {
        let queue = self.registry();
        queue.pending().wrapping_sub(queue.parked.get())
    }

    /// Brings the ring's flag into line with the lists.
    pub(super) fn show_more(&mut self) {
        let queue = self.registry();
        if let Some(ring) = &mut self.ring {
            ring.set_more(queue.pending() != 0);
        }
    }

    /// The class to serve next if any has a member, and whether it has rivals of its priority.
    #[inline(always)]
    pub(super) fn top(&self) -> (Class, bool) {
        match self.lines.priorities.checked_ilog2() {
            None => (Class::LOWEST, false),
            Some(priority) => self.oldest_group(priority as u8),
        }
    }

    #[inline(never)]
    fn oldest_group(&self, priority: u8) -> (Class, bool) {
        let groups = self.groups_of(priority);
        let classes = (0..GROUPS as u8)
            .filter(|group| groups >> group & 1 != 0)
            .map(|group| Class::new(priority, group));
        let age = |class: &Class| self.first(class.line()).map(|first| first.ticket.get(self));
        let oldest = classes.min_by_key(age).unwrap_or_default();
        (oldest, groups.count_ones() > 1)
    }

    fn groups_of(&self, priority: u8) -> u16 {
        let lowest = priority == 0 && self.first(LOWEST).is_some();
        self.lines.groups[usize::from(priority) % PRIORITIES] | u16::from(lowest)
    }

    /// The highest class with a member among the lowest `count`.
    pub(super) fn class_below(&self, count: usize) -> Option<Class> {
        let highest = |priority: usize| {
            let within = (1u32 << (count - priority * GROUPS).min(GROUPS)) - 1;
            let group = (u32::from(self.groups_of(priority as u8)) & within).checked_ilog2()?;
            Some(Class::new(priority as u8, group as u8))
        };
        let top = self.lines.priorities.checked_ilog2().unwrap_or(0) as usize;
        (0..=top.min(count / GROUPS)).rev().find_map(highest)
    }

    fn take_ticket(&mut self, watch: &Watch) {
        watch.ticket.set(self, self.lines.ticket);
        self.lines.ticket = self.lines.ticket.wrapping_add(1);
    }

    /// Puts a watch that is on no list at the back of its line.
    #[inline]
    pub(super) fn join_line(&mut self, watch: &Watch) {
        watch.place.set(self, Place::Ready);
        self.take_ticket(watch);
        match watch.class() {
            Class::LOWEST => self.push_back(LOWEST, watch),
            class => self.join_higher_line(watch, class),
        }
    }

    #[inline(never)]
    fn join_higher_line(&mut self, watch: &Watch, class: Class) {
        self.push_back(class.line(), watch);
        watch.marks.set(self, watch.marks.get(self) | mark::HIGHER);
        self.lines.priorities |= 1 << class.priority();
        self.lines.groups[usize::from(class.priority())] |= 1 << class.group();
    }

    /// Takes a `Ready` watch out of its line. The caller gives it a place.
    fn leave_line(&mut self, watch: &Watch) {
        let (class, marks) = (watch.class(), watch.marks.get(self));
        self.unlink(watch);
        watch.marks.set(self, marks & mark::SEEN);
        self.lines.overflowed -= u32::from(marks & mark::OVERFLOW != 0);
        if marks & mark::HIGHER != 0 && self.first(class.line()).is_none() {
            let groups = &mut self.lines.groups[usize::from(class.priority())];
            *groups &= !(1 << class.group());
            if *groups == 0 {
                self.lines.priorities &= !(1 << class.priority());
            }
        }
    }

    /// Makes a watch in the lowest line `Idle` or `Off`. It has no `OVERFLOW` mark.
    #[inline]
    pub(super) fn rest_lowest(&mut self, watch: &Watch, to: Place) {
        self.count(&self.registry().pending, -1);
        self.unlink(watch);
        watch.place.set(self, to);
        watch.marks.set(self, 0);
    }

    /// Sends such a watch to the back.
    #[inline]
    pub(super) fn requeue_lowest(&mut self, watch: &Watch) {
        self.take_ticket(watch);
        self.unlink(watch);
        self.push_back(LOWEST, watch);
    }

    /// Moves a watch to any place, unless it is `Dead`. The caller has yet to [`Self::show_more`].
    #[inline(never)]
    pub(super) fn shift(&mut self, watch: &Watch, to: Place) {
        let (queue, was_pending) = (self.registry(), watch.is_pending());
        match watch.place.get() {
            Place::Dead => return,
            Place::Ready => self.leave_line(watch),
            Place::Parked => {
                self.unlink(watch);
                self.count(&queue.parked, -1);
            }
            Place::Idle | Place::Off => {}
        }
        watch.place.set(self, to);
        self.count(
            &queue.pending,
            i32::from(watch.is_pending()) - i32::from(was_pending),
        );
        match to {
            Place::Ready => return self.join_line(watch),
            Place::Parked => {
                self.push_back(PARKED, watch);
                return self.count(&queue.parked, 1);
            }
            Place::Dead => {
                self.push_back(DEAD, watch);
                self.count(&queue.dead, 1);
            }
            Place::Idle | Place::Off => {}
        }
        watch.marks.set(self, 0);
    }

    /// Puts a parked watch back at the front of its line, where it came from.
    pub(super) fn unpark(&mut self, watch: &Watch) {
        let ticket = watch.ticket.get(self);
        self.shift(watch, Place::Ready);
        self.unlink(watch);
        self.push_front(watch.class().line(), watch);
        watch.ticket.set(self, ticket);
        self.lines.reordered = true;
    }

    /// Changes a watch's class, and says whether it was another. In line, it goes to the back.
    pub(super) fn reclassify(&mut self, watch: &Watch, class: Class) -> bool {
        if class == watch.class() {
            return false;
        }
        let in_line = watch.place.get() == Place::Ready;
        if in_line {
            self.leave_line(watch);
        }
        watch.class.set(self, class);
        if in_line {
            self.join_line(watch);
            self.lines.reordered = true;
        }
        true
    }

    /// Stops counting a watch that is being freed, and says whether it was pending.
    #[inline]
    pub(super) fn forget(&mut self, watch: &Watch) -> bool {
        let was_pending = match watch.place.get() {
            Place::Idle | Place::Off => false,
            Place::Dead => {
                self.count(&self.registry().dead, -1);
                false
            }
            Place::Ready | Place::Parked => {
                self.shift(watch, Place::Idle);
                self.show_more();
                true
            }
        };
        watch.place.set(self, Place::Dead);
        was_pending
    }
}
