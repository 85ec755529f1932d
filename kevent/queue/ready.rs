// SPDX-License-Identifier: GPL-2.0

//! Where pending watches wait: a line for each class, found through two bitmaps.

use super::{
    raise::is_news,
    watch::{flag, Watch},
    work,
};
use crate::{abi::*, sys::list::List};
use core::ptr::{self, NonNull};
use kernel::prelude::*;

const GROUPS: usize = KEVENT_GROUP_MAX as usize + 1;
const PRIORITIES: usize = KEVENT_PRIORITY_MAX as usize + 1;
const CLASSES: usize = PRIORITIES * GROUPS;

/// A priority and a group.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Class(u16);

impl Class {
    /// Values that are out of range become the largest.
    #[inline]
    pub(crate) fn new(priority: u8, group: u8) -> Self {
        let priority = usize::from(priority).min(PRIORITIES - 1);
        Self((priority * GROUPS + usize::from(group).min(GROUPS - 1)) as u16)
    }

    #[inline]
    pub(crate) fn of(record: &Record) -> Self {
        let (priority, group) = (record.tag.priority(), record.tag.group());
        Self((usize::from(priority) % PRIORITIES * GROUPS + usize::from(group) % GROUPS) as u16)
    }

    #[inline]
    pub(super) fn tag(self) -> Tag {
        // One multiplication puts the priority in the second byte and the group in the third.
        let [_, priority, group, _] =
            (u32::from(self.0).wrapping_mul(0x1_0010) & 0x0f_1f00).to_le_bytes();
        Tag::new(0, priority, group)
    }

    #[inline]
    pub(crate) fn from_index(index: u16) -> Self {
        Self(index)
    }

    #[inline]
    pub(crate) fn index(self) -> u16 {
        self.0
    }

    #[inline]
    pub(crate) fn priority(self) -> u8 {
        (usize::from(self.0) / GROUPS % PRIORITIES) as u8
    }

    #[inline]
    pub(crate) fn group(self) -> u8 {
        (usize::from(self.0) % GROUPS) as u8
    }
}

/// Which list a watch is on.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Place {
    /// None.
    Idle,
    /// That of its class.
    Ready,
    /// Pending, but set aside by a caller that could not take it.
    Parked,
    /// Finished, and waiting for a holder of `table` to free it.
    Dead,
    /// None, for good.
    Gone,
}

impl Watch {
    #[inline(always)]
    pub(super) fn place(&self) -> Place {
        // SAFETY: Only values of `Place` are stored there.
        unsafe { core::mem::transmute::<u8, Place>(self.place.get()) }
    }
}

/// A position in a list that survives the dropping of the lock: it moves on when its watch leaves.
#[derive(Clone, Copy, Default)]
struct Cursor(Option<NonNull<Watch>>);

impl Cursor {
    fn at(watch: Option<&Watch>) -> Self {
        Self(watch.map(NonNull::from))
    }

    #[inline]
    fn is_at(self, watch: &Watch) -> bool {
        self.0 == Some(watch.into())
    }
}

/// How far a walk over all pending watches has got.
#[derive(Clone, Copy)]
pub(super) enum Stage {
    /// These many classes, from the lowest, are yet to be begun.
    Classes(usize),
    Parked,
}

impl Stage {
    pub(super) const START: Self = Self::Classes(CLASSES);
}

/// The lists of one queue. Methods are given only that queue's watches.
///
/// # Invariants
///
/// A watch is on the list that its `place` and `class` name, and on no other. Only this type writes
/// those two fields. A watch is `Gone` before it is freed. Each cursor is empty or on a listed
/// watch, `reclaim` on a parked one.
pub(super) struct Ready {
    lines: KBox<[List<Watch>; CLASSES]>,
    /// A bit for each priority with a member, and in `groups` for each such group.
    priorities: u32,
    groups: [u16; PRIORITIES],
    parked: List<Watch>,
    dead: List<Watch>,
    len: u32,
    parked_len: u32,
    /// The members that have `OVERFLOW`.
    overflowed: u32,
    ticket: u64,
    scan: Cursor,
    reclaim: Cursor,
    /// A watch may have moved to where the scan has been.
    unparked: bool,
}

// SAFETY: The cursors stand for `&Watch`.
unsafe impl Send for Ready {}

impl Ready {
    pub(super) fn new() -> Result<Self> {
        let lines = pin_init::init_array_from_fn(|_| List::new());
        Ok(Self {
            lines: KBox::init(lines, GFP_KERNEL_ACCOUNT)?,
            priorities: 0,
            groups: [0; PRIORITIES],
            parked: List::new(),
            dead: List::new(),
            len: 0,
            parked_len: 0,
            overflowed: 0,
            ticket: 0,
            scan: Cursor::default(),
            reclaim: Cursor::default(),
            unparked: false,
        })
    }

    /// The watches in all lines.
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    pub(super) fn parked_len(&self) -> u32 {
        self.parked_len
    }

    #[inline]
    pub(super) fn work(&self) -> u8 {
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        bit(self.len != 0, work::READY)
            | bit(self.parked_len != 0, work::PARKED)
            | bit(!self.dead.is_empty(), work::DEAD)
    }

    /// The next ticket to be given out.
    pub(super) fn ticket(&self) -> u64 {
        self.ticket
    }

    #[inline]
    pub(super) fn line(&self, class: Class) -> &List<Watch> {
        &self.lines[usize::from(class.0) % CLASSES]
    }

    #[inline]
    fn line_mut(&mut self, class: Class) -> &mut List<Watch> {
        &mut self.lines[usize::from(class.0) % CLASSES]
    }

    pub(super) fn first_dead(&self) -> Option<&Watch> {
        self.dead.first()
    }

    /// The class to serve next, and whether it has rivals of its priority.
    #[inline(always)]
    pub(super) fn top(&self) -> Option<(Class, bool)> {
        let priority = self.priorities.checked_ilog2()? as u8;
        let groups = self.groups[usize::from(priority) % PRIORITIES];
        if groups & groups.wrapping_sub(1) == 0 {
            return Some((Class::new(priority, groups.trailing_zeros() as u8), false));
        }
        self.oldest_group(priority).map(|class| (class, true))
    }

    #[inline(never)]
    fn oldest_group(&self, priority: u8) -> Option<Class> {
        let firsts =
            (0..GROUPS as u8).filter_map(|group| self.line(Class::new(priority, group)).first());
        firsts
            .min_by_key(|first| first.ticket.get())
            .map(Watch::class)
    }

    /// Moves a watch to the back of a list, or off them all. `Dead` and `Gone` mute it for good.
    #[inline(never)]
    pub(super) fn shift(&mut self, watch: &Watch, to: Place) {
        match watch.place() {
            Place::Gone => return,
            Place::Dead if to != Place::Gone => return,
            _ => self.unlink(watch),
        }
        watch.place.set(to as u8);
        match to {
            Place::Idle => watch.flags.set(watch.flags.get() & flag::MUTED),
            Place::Ready => self.join_line(watch),
            Place::Parked => {
                // SAFETY: It was just unlinked, and by the invariant will be again before it dies.
                unsafe { self.parked.push_back(watch) };
                self.parked_len += 1;
            }
            Place::Dead => {
                watch.flags.set(flag::MUTED);
                // SAFETY: As above.
                unsafe { self.dead.push_back(watch) };
            }
            Place::Gone => watch.flags.set(flag::MUTED),
        }
    }

    /// Makes a watch `Gone`, and says whether it was on a list.
    #[inline(always)]
    pub(super) fn bury(&mut self, watch: &Watch) -> bool {
        let listed = watch.place() != Place::Idle;
        if listed {
            self.shift(watch, Place::Gone);
        }
        watch.place.set(Place::Gone as u8);
        watch.flags.set(flag::MUTED);
        listed
    }

    /// Puts an idle watch in its line, and says whether it was idle.
    #[inline(always)]
    pub(super) fn enqueue(&mut self, watch: &Watch) -> bool {
        let idle = watch.place() == Place::Idle;
        if idle {
            watch.place.set(Place::Ready as u8);
            self.join_line(watch);
        }
        idle
    }

    /// Makes a pending watch idle, with these flags.
    #[inline(always)]
    pub(super) fn dequeue(&mut self, watch: &Watch, flags: u8) {
        match watch.place() {
            Place::Ready => self.leave_line(watch),
            Place::Parked => self.unlink(watch),
            Place::Idle => {}
            Place::Dead | Place::Gone => return,
        }
        watch.place.set(Place::Idle as u8);
        watch.flags.set(flags);
    }

    /// Puts a parked watch back at the front of its line, where it came from.
    #[cold]
    fn unpark(&mut self, watch: &Watch) {
        self.unlink(watch);
        self.unparked = true;
        watch.place.set(Place::Ready as u8);
        self.count_in(watch.class());
        // SAFETY: It was just unlinked, and by the invariant will be again before it dies.
        unsafe { self.line_mut(watch.class()).push_front(watch) };
    }

    /// Does what `dequeue` or, without `flags`, `requeue` would, if the watch is first in the line
    /// of `class` and nothing else is going on. That is how most deliveries end.
    #[inline(always)]
    pub(super) fn pass_first(&mut self, class: Class, watch: &Watch, flags: Option<u8>) -> bool {
        let quiet = watch.flags.get() & (flag::FRESH | flag::OVERFLOW) == 0;
        let first = self
            .line(class)
            .first()
            .is_some_and(|first| ptr::eq(first, watch));
        if !quiet || !first || self.scan.is_at(watch) {
            return false;
        }
        let line = self.line_mut(class);
        if let Some(flags) = flags {
            // SAFETY: It is in this line.
            unsafe { line.remove(watch) };
            self.count_out(class);
            watch.place.set(Place::Idle as u8);
            watch.flags.set(flags);
        } else {
            // SAFETY: It is in this line.
            unsafe { line.move_to_back(watch) };
            self.take_ticket(watch);
            watch.flags.set(watch.flags.get() & !flag::TAKEN);
        }
        true
    }

    /// Sends a watch to the back of its line, if it is in it.
    #[inline(always)]
    pub(super) fn requeue(&mut self, watch: &Watch) {
        if watch.place() != Place::Ready {
            return;
        }
        if self.scan.is_at(watch) {
            // SAFETY: It is in this line.
            let next = unsafe { self.line(watch.class()).after(watch) };
            self.scan = Cursor::at(next.or(Some(watch)));
        }
        // SAFETY: It is in this line.
        unsafe { self.line_mut(watch.class()).move_to_back(watch) };
        self.take_ticket(watch);
        self.clear_overflow(watch);
    }

    /// Changes a watch's class. If it is in a line, it goes to the back of the new one.
    #[inline]
    pub(super) fn reclassify(&mut self, watch: &Watch, class: Class) -> bool {
        let changes = class != watch.class();
        if changes {
            self.change_class(watch, class);
        }
        changes
    }

    #[cold]
    fn change_class(&mut self, watch: &Watch, class: Class) {
        let in_line = watch.place() == Place::Ready;
        if in_line {
            self.unlink(watch);
        }
        watch.class.set(class.0);
        if in_line {
            self.join_line(watch);
        }
    }

    pub(super) fn has_overflow(&self) -> bool {
        self.overflowed != 0
    }

    pub(super) fn set_overflow(&mut self, watch: &Watch) {
        if watch.place() == Place::Ready && watch.flags.get() & flag::OVERFLOW == 0 {
            watch.flags.set(watch.flags.get() | flag::OVERFLOW);
            self.overflowed += 1;
        }
    }

    #[inline(always)]
    fn clear_overflow(&mut self, watch: &Watch) {
        if watch.flags.get() & flag::OVERFLOW != 0 {
            watch.flags.set(watch.flags.get() & !flag::OVERFLOW);
            self.overflowed -= 1;
        }
    }

    #[inline(always)]
    fn take_ticket(&mut self, watch: &Watch) {
        watch.ticket.set(self.ticket);
        self.ticket = self.ticket.wrapping_add(1);
    }

    #[inline(always)]
    fn count_in(&mut self, class: Class) {
        if self.line(class).is_empty() {
            self.priorities |= 1 << class.priority();
            self.groups[usize::from(class.priority())] |= 1 << class.group();
        }
        self.len = self.len.wrapping_add(1);
    }

    /// The watch is `Ready` but on no list.
    #[inline(always)]
    fn join_line(&mut self, watch: &Watch) {
        let class = watch.class();
        self.take_ticket(watch);
        self.count_in(class);
        // SAFETY: It is on no list, and by the invariant will be unlinked before it dies.
        unsafe { self.line_mut(class).push_back(watch) };
    }

    /// Takes a watch off its list. The caller puts the invariant right.
    #[inline(never)]
    fn unlink(&mut self, watch: &Watch) {
        match watch.place() {
            Place::Ready => self.leave_line(watch),
            // SAFETY: Its place says that it is on this list.
            Place::Parked => unsafe {
                if self.scan.is_at(watch) {
                    self.scan = Cursor::at(self.parked.after(watch));
                }
                if self.reclaim.is_at(watch) {
                    self.reclaim = Cursor::at(self.parked.before(watch));
                }
                self.parked.remove(watch);
                self.parked_len -= 1;
            },
            // SAFETY: Its place says that it is on this list.
            Place::Dead => unsafe { self.dead.remove(watch) },
            Place::Idle | Place::Gone => {}
        }
    }

    /// The watch is in its line.
    #[inline(always)]
    fn leave_line(&mut self, watch: &Watch) {
        let class = watch.class();
        if self.scan.is_at(watch) {
            // SAFETY: It is in this line.
            self.scan = Cursor::at(unsafe { self.line(class).after(watch) });
        }
        // SAFETY: It is in this line.
        unsafe { self.line_mut(class).remove(watch) };
        self.count_out(class);
        self.clear_overflow(watch);
    }

    #[inline(always)]
    fn count_out(&mut self, class: Class) {
        if self.line(class).is_empty() {
            let groups = &mut self.groups[usize::from(class.priority())];
            *groups &= !(1 << class.group());
            if *groups == 0 {
                self.priorities &= !(1 << class.priority());
            }
        }
        self.len = self.len.wrapping_sub(1);
    }

    /// Begins a walk over all pending watches, for the holder of `scan`.
    pub(super) fn start_scan(&mut self) {
        self.scan = Cursor::default();
        self.unparked = false;
    }

    /// Whether that walk can have missed a watch that was pending all along.
    pub(super) fn scan_was_overtaken(&self) -> bool {
        self.unparked
    }

    /// The next watch of that walk: by falling priority, and then the parked ones.
    pub(super) fn scan_next(&mut self, stage: &mut Stage) -> Option<NonNull<Watch>> {
        while self.scan.0.is_none() {
            let Stage::Classes(left) = *stage else {
                return None;
            };
            let class = self.class_below(left);
            *stage = class.map_or(Stage::Parked, |class| Stage::Classes(class.0.into()));
            self.scan = Cursor::at(class.map_or(&self.parked, |class| self.line(class)).first());
        }
        let found = self.scan.0?;
        // SAFETY: A cursor is on a live watch, and that is on the list that its place names.
        self.scan = Cursor::at(unsafe {
            let watch = found.as_ref();
            match watch.place() {
                Place::Ready => self.line(watch.class()).after(watch),
                _ => self.parked.after(watch),
            }
        });
        Some(found)
    }

    /// The highest class with a member among the lowest `count`.
    fn class_below(&self, count: usize) -> Option<Class> {
        let (priority, group) = (count / GROUPS, count % GROUPS);
        let same = self
            .groups
            .get(priority)
            .map_or(0, |all| all & ((1 << group) - 1));
        let (priority, groups) = if same != 0 {
            (priority, same)
        } else {
            let lower = u64::from(self.priorities) & ((1 << priority) - 1);
            let priority = lower.checked_ilog2()? as usize;
            (priority, self.groups[priority % PRIORITIES])
        };
        Some(Class::new(priority as u8, groups.checked_ilog2()? as u8))
    }

    /// Begins a walk over the parked watches, newest first, for the holder of `table`.
    pub(super) fn start_reclaim(&mut self) {
        self.reclaim = Cursor::at(self.parked.last());
    }

    /// Unparks the next watch of that walk if it is `wanted`. Returns false at the end.
    pub(super) fn reclaim_next(&mut self, wanted: impl FnOnce(&Watch) -> bool) -> bool {
        let Some(watch) = self.reclaim.0 else {
            return false;
        };
        // SAFETY: This cursor is on a live, parked watch, which stays pending below.
        let watch = unsafe { watch.as_ref() };
        // SAFETY: As above.
        self.reclaim = Cursor::at(unsafe { self.parked.before(watch) });
        if wanted(watch) {
            self.unpark(watch);
        }
        true
    }

    /// Whether `O_ASYNC` has already told of an event at least as urgent as one of `watch`.
    ///
    /// A watch that is only waiting to be checked again may be stale, and does not count.
    pub(super) fn has_news_above(&self, watch: &Watch) -> bool {
        let fresh = |watch: &Watch| !is_news(watch.flags.get());
        let top = self.top().map(|(class, _)| self.line(class));
        let ends = top.into_iter().flat_map(|line| [line.first(), line.last()]);
        let news = |other: &Watch| {
            !ptr::eq(other, watch)
                && fresh(other)
                && other.class().priority() >= watch.class().priority()
        };
        ends.flatten().any(news)
    }
}
