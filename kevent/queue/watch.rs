// SPDX-License-Identifier: GPL-2.0

//! A watch: the queue's part and the source's, in one allocation.

use super::{
    ready::{Class, Place},
    Queue, Request,
};
use crate::{
    abi::*,
    source::Source,
    sys::{
        block::Block,
        cell::Once,
        list::{Link, Linked},
        task::Task,
    },
};
use core::{
    mem::ManuallyDrop,
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::AtomicPtr,
};
use kernel::prelude::*;

/// The bits of `Watch::flags`.
pub(super) mod flag {
    /// Raised since a delivery last picked it up.
    pub(crate) const FRESH: u8 = 1;
    /// Raised since the holder of `scan` last picked it up.
    pub(crate) const TOUCHED: u8 = 2;
    /// Part of the delivery under way.
    pub(crate) const TAKEN: u8 = 4;
    /// Disabled, or on its way out. Raising it does nothing.
    pub(crate) const MUTED: u8 = 8;
    /// Pending only because the eager ring was full.
    pub(crate) const OVERFLOW: u8 = 16;
    /// Since it was last raised, a scan has found nothing in it but had to leave it pending.
    pub(crate) const DOUBTED: u8 = 32;
}

/// What the queue must know of a source without asking it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Traits {
    /// Any thread can take its events, and they coalesce.
    Plain,
    /// Only the threads that it [suits](Source::suits) can take them.
    Tied,
    /// Tied, and each event stands alone.
    Queued,
}

/// The queue's part of a watch.
///
/// # Invariants
///
/// It lies at the start of a [`Node`] that an [`Owned`] owns, so it never moves. `node` is that
/// node, and `queue` outlives it.
#[repr(C)]
pub(crate) struct Watch {
    pub(super) link: Link<Watch>,
    /// When it joined the line.
    pub(super) ticket: Once<u64>,
    /// Its newest slot in the ring.
    pub(super) slot: Once<u64>,
    pub(super) chain: AtomicPtr<Watch>,
    node: Option<NonNull<dyn Source>>,
    queue: NonNull<Queue>,
    pub(super) id: u64,
    pub(super) user: u64,
    pub(super) ext: [Once<u64>; 2],
    pub(super) event: Once<u32>,
    pub(super) req_flags: Once<u32>,
    /// How far back from `slot` is the slot with the hint that `hints` lacks, or 0.
    pub(super) other_slot: Once<u32>,
    /// The class that it waits in: `own_class`, or `supplied` if it inherits.
    pub(super) class: Once<u16>,
    pub(super) own_class: Once<u16>,
    pub(super) supplied: Once<u16>,
    /// The low bits of the event in `slot`.
    pub(super) hints: Once<u16>,
    pub(super) place: Once<u8>,
    pub(super) flags: Once<u8>,
    pub(super) kind: u8,
    pub(super) traits: Traits,
}

// SAFETY: Both pointers lead to `Sync` values that outlive the watch, and the rest is atomic.
unsafe impl Sync for Watch {}
// SAFETY: As above.
unsafe impl Send for Watch {}

// SAFETY: Always the same field.
unsafe impl Linked for Watch {
    fn link(&self) -> &Link<Self> {
        &self.link
    }
}

/// `Watch::supplied` before a source has supplied a class.
pub(super) const NO_CLASS: u16 = u16::MAX;

impl Watch {
    #[inline]
    pub(crate) fn queue(&self) -> &Queue {
        // SAFETY: The invariant.
        unsafe { self.queue.as_ref() }
    }

    #[inline]
    pub(crate) fn source(&self) -> &dyn Source {
        // SAFETY: `install` set `node` before it lent the watch out.
        unsafe { self.node.unwrap_unchecked().as_ref() }
    }

    pub(crate) fn address(&self) -> usize {
        ptr::from_ref(self) as usize
    }

    pub(crate) fn kind(&self) -> u32 {
        self.kind.into()
    }

    /// The bits asked for.
    #[inline]
    pub(crate) fn event(&self) -> u32 {
        self.event.get()
    }

    pub(crate) fn ext(&self) -> [u64; 2] {
        [self.ext[0].get(), self.ext[1].get()]
    }

    /// Whether it has any of these `KEVENT_REQ_*` flags.
    #[inline]
    pub(crate) fn has(&self, flags: u32) -> bool {
        self.req_flags.get() & flags != 0
    }

    /// Whether it asks for the same bits, with the same flags.
    #[inline(always)]
    pub(crate) fn has_settings_of(&self, record: &Record) -> bool {
        self.event() == record.event && self.req_flags.get() == record.req_flags
    }

    /// Whether it is reported again for as long as its source stays ready.
    #[inline]
    pub(crate) fn is_level(&self) -> bool {
        !self.has(KEVENT_REQ_ET | KEVENT_REQ_ONESHOT | KEVENT_REQ_DISPATCH)
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.flags.get() & flag::MUTED == 0
    }

    pub(crate) fn is_pending(&self) -> bool {
        matches!(self.place(), Place::Ready | Place::Parked)
    }

    #[inline]
    pub(super) fn is_dead(&self) -> bool {
        matches!(self.place(), Place::Dead | Place::Gone)
    }

    /// Whether it is only waiting to be freed.
    #[inline]
    pub(super) fn is_finished(&self) -> bool {
        self.is_dead() || self.source().is_closed()
    }

    #[inline]
    pub(super) fn suits(&self, task: Task) -> bool {
        self.traits == Traits::Plain || self.source().suits(task)
    }

    #[inline]
    pub(crate) fn class(&self) -> Class {
        Class::from_index(self.class.get())
    }

    pub(crate) fn own_class(&self) -> Class {
        Class::from_index(self.own_class.get())
    }

    /// An event of this watch, for the source to fill in.
    #[inline(always)]
    pub(super) fn blank_event(&self, tag: Tag) -> Record {
        Record {
            id: self.id,
            kind: self.kind(),
            event: 0,
            req_flags: self.req_flags.get(),
            ret_flags: KEVENT_RET_DONE,
            ret_data: [0; 2],
            user: self.user,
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

/// A whole watch. Each kind implements [`Source`] for its own `Node`.
#[repr(C)]
pub(crate) struct Node<S> {
    pub(crate) watch: Watch,
    source: S,
}

impl<S> Node<S> {
    /// The offset of the source's part.
    pub(crate) const SOURCE: usize = core::mem::offset_of!(Self, source);
}

impl<S> Deref for Node<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.source
    }
}

/// A new watch, and the bits that its source has ready.
pub(crate) struct Added {
    pub(super) watch: Owned,
    pub(super) ready: u32,
}

impl Request<'_> {
    /// Makes the watch, and calls `start` on it in its final place to connect it to its source.
    ///
    /// [`Source::stop`] is called before the watch is freed, even if `start` fails.
    #[inline(always)]
    pub(crate) fn install<S>(
        &self,
        traits: Traits,
        source: S,
        start: impl FnOnce(&Node<S>) -> Result<u32>,
    ) -> Result<Added>
    where
        Node<S>: Source + 'static,
    {
        let (queue, record) = (self.queue, self.record);
        let class = Class::of(record).index();
        let muted = record.has(KEVENT_REQ_DISABLED);
        const { assert!(size_of::<Node<S>>() <= size_of::<Block>()) };
        const { assert!(align_of::<Node<S>>() <= align_of::<Block>()) };
        // SAFETY: A request is only made with `table` held.
        let block = unsafe { &mut *queue.spares.get() }.take()?;
        queue.account.charge()?;
        let watch = Watch {
            link: Link::default(),
            ticket: Once::new(0),
            slot: Once::new(0),
            chain: AtomicPtr::default(),
            node: None,
            queue: queue.into(),
            id: record.id,
            user: record.user,
            ext: record.ext.map(Once::new),
            event: Once::new(record.event),
            req_flags: Once::new(record.req_flags),
            other_slot: Once::new(0),
            class: Once::new(class),
            own_class: Once::new(class),
            supplied: Once::new(NO_CLASS),
            hints: Once::new(0),
            place: Once::new(Place::Idle as u8),
            flags: Once::new(if muted { flag::MUTED } else { 0 }),
            kind: record.kind as u8,
            traits,
        };
        let node = KBox::into_raw(block).cast::<Node<S>>();
        // SAFETY: The block is ours and fits, and passes to the `Owned`. That ends up in the queue's
        // table, which `Queue::close` empties, or is dropped before this call on the queue ends.
        let (watch, node) = unsafe {
            node.write(Node { watch, source });
            (*node).watch.node = NonNull::new(node as *mut dyn Source);
            (Owned::from_raw(NonNull::new_unchecked(node.cast())), &*node)
        };
        start(node).map(|ready| Added { watch, ready })
    }
}

/// The owner of a watch. It is only dropped with its queue's `table` held.
///
/// # Invariants
///
/// The watch's node is in a `KBox<Block>` that nothing else will free.
pub(super) struct Owned(NonNull<Watch>);

impl Owned {
    pub(super) fn into_raw(self) -> NonNull<Watch> {
        ManuallyDrop::new(self).0
    }

    /// # Safety
    ///
    /// `watch` has no other owner, now or later.
    pub(super) unsafe fn from_raw(watch: NonNull<Watch>) -> Self {
        Self(watch)
    }
}

impl Deref for Owned {
    type Target = Watch;

    fn deref(&self) -> &Watch {
        // SAFETY: `self` owns it.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Owned {
    #[inline(never)]
    fn drop(&mut self) {
        // SAFETY: `self` is not used again.
        unsafe { self.free() }
    }
}

impl Owned {
    /// Drops it without a call, for REMOVE.
    #[inline(always)]
    pub(super) fn drop_inline(self) {
        // SAFETY: `self` is not used again.
        unsafe { ManuallyDrop::new(self).free() }
    }

    /// # Safety
    ///
    /// `self` is neither used nor dropped afterwards.
    #[inline(always)]
    unsafe fn free(&mut self) {
        let queue = self.queue();
        let (was_pending, peeked_at) = queue.state.with(
            #[inline(always)]
            |state| {
                let was_pending = self.is_pending();
                if state.ready.bury(self) {
                    state.show_work(queue);
                }
                (was_pending, state.peeking == self.address())
            },
        );
        if peeked_at {
            drop(queue.scan.lock_unkillable());
        }
        self.source().stop(was_pending);
        queue.account.refund();
        // SAFETY: The node is ours. It is on no list and cannot return to one, the holder of `scan`
        // is done with it, and so is its source. `table` is held.
        unsafe {
            let (node, spares) = (self.node.unwrap_unchecked(), queue.spares.get());
            node.drop_in_place();
            (*spares).give(KBox::from_raw(node.as_ptr().cast()));
        }
    }
}

/// How something that a source shares finds its way back to the watch.
pub(crate) struct WatchPtr(NonNull<Watch>);

// SAFETY: It stands for a `&Watch`.
unsafe impl Send for WatchPtr {}

impl WatchPtr {
    /// # Safety
    ///
    /// The result is dropped by the time the watch's [`Source::stop`] returns.
    pub(crate) unsafe fn new(watch: &Watch) -> Self {
        Self(watch.into())
    }
}

impl Deref for WatchPtr {
    type Target = Watch;

    fn deref(&self) -> &Watch {
        // SAFETY: The promise made to `new`.
        unsafe { self.0.as_ref() }
    }
}
