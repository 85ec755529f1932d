// SPDX-License-Identifier: GPL-2.0

//! Timeouts for a registry's nodes, on one hrtimer for each clock.
//!
//! Most timeouts never expire. Starting or cancelling one touches the hrtimer only if it is the new
//! earliest; after a cancellation the alarm may go off for nothing, once.

pub(crate) use super::agenda::Timeout;

use super::{
    agenda::Agenda,
    c,
    clock::Clock,
    list::Link,
    lock::{class, IrqLock},
    registry::{Binding, Node, Schema, Table},
    wait::{Head, Hook, RawHook, Wake},
};
use core::ptr;
use kernel::{bindings, container_of, prelude::*, types::Opaque};

/// Timeouts that expire in one go, before the CPU gets on with something else.
const BURST: usize = 1024;
const MODE: bindings::hrtimer_mode = bindings::hrtimer_mode_HRTIMER_MODE_ABS_SOFT;
const CLOCKS: [Clock; 3] = [Clock::Monotonic, Clock::Boottime, Clock::Realtime];

/// A node with a [`Timeout`]. Both calls come in any context, under the lock of its alarms.
pub(crate) trait Expire {
    /// Returns whether the timeout runs on, with a new deadline.
    fn expire(&self) -> bool;

    /// For one that listens.
    fn clock_was_set(&self) {}
}

/// A binding with a timeout in it.
///
/// # Safety
///
/// There is one at `OFFSET`, which is cut with the binding.
pub(crate) unsafe trait Timed: 'static {
    const OFFSET: usize;
}

// SAFETY: It is one.
unsafe impl Timed for Timeout {
    const OFFSET: usize = 0;
}

// SAFETY: That is its offset, and a pair cuts both its parts.
unsafe impl<H: 'static> Timed for (Hook<H>, Timeout) {
    const OFFSET: usize = core::mem::offset_of!(Self, 1);
}

/// All that the timeouts of one type of node share. It is an extension of the registry, and so outlives them.
///
/// # Invariants
///
/// It is pinned, and its agendas are open. They and `listeners` have only timeouts of nodes of one
/// type, and `last_untold`. A timeout's link is retired by `cut`.
#[pin_data(PinnedDrop)]
struct Alarms<K: Schema, T: 'static, B: Timed> {
    /// Timeouts expire under this lock, so cancelling one need not wait for anything else.
    #[pin]
    agendas: IrqLock<[Agenda; 3]>,
    #[pin]
    hrtimers: [Opaque<bindings::hrtimer>; 3],
    /// Under `agendas`: the timeouts that hear of the clock being set.
    #[pin]
    listeners: Link,
    /// While it is among them, those before it have yet to hear.
    #[pin]
    last_untold: Link,
    /// Under the registry's table. While it is attached, it counts as a user of that wait queue.
    clock_hook: RawHook,
    calls: Calls<Node<K, T, B>>,
}

struct Calls<N> {
    expire: fn(&N) -> bool,
    clock_was_set: fn(&N),
}

// SAFETY: The hrtimers have their own locks, and `listeners` is used under `agendas`.
unsafe impl<K: Schema, T, B: Timed> Sync for Alarms<K, T, B> {}
// SAFETY: As above.
unsafe impl<K: Schema, T, B: Timed> Send for Alarms<K, T, B> {}

impl<K: Schema, T: Sync + 'static, B: Timed> Node<K, T, B>
where
    Self: Expire,
{
    /// Does what can fail, for the timeouts of a table and, if `listen`, for their listening.
    #[inline]
    pub(crate) fn prepare(table: &Table<K>, listen: bool) -> Result {
        let alarms = table.extension_or(Alarms::<K, T, B>::new)?;
        if listen {
            alarms.hook_clock(table);
        }
        Ok(())
    }

    /// Starts the timeout, unless it is running.
    #[inline]
    pub(crate) fn start(&self, clock: Clock) {
        self.with_alarms(
            #[inline(always)]
            |alarms, agendas, timeout| {
                if timeout.is_running() || timeout.link.is_retired() {
                    return;
                }
                let (agenda, deadline) = (&mut agendas[clock as usize], timeout.deadline().get());
                // SAFETY: It is stopped. The node is pinned, and `cut` has yet to take the lock.
                unsafe { agenda.insert(timeout, clock) };
                if deadline < agenda.set_for {
                    alarms.set(agenda, clock, deadline);
                }
            },
        );
    }

    /// Moves the deadline, and leaves the timeout stopped. A `start` may race with it.
    pub(crate) fn reset(&self, deadline: i64) {
        self.with_alarms(|_, agendas, timeout| {
            // SAFETY: These are the agendas of its own alarms.
            unsafe { timeout.stop(agendas) };
            timeout.deadline().set(deadline);
        });
    }

    /// Has the node told whenever the real-time clock is set. It is for a timeout that is stopped.
    pub(crate) fn listen(&self) {
        self.with_alarms(|alarms, _, timeout| {
            if timeout.link.is_free() {
                // SAFETY: The lock is held. The node is pinned, and `cut` has yet to take it.
                unsafe { timeout.link.insert_before(&alarms.listeners) };
            }
        });
    }

    /// Stops the timeout and the listening. When this returns, the node is not being called.
    #[inline]
    pub(crate) fn cancel(&self) {
        self.with_alarms(|_, agendas, timeout| {
            // SAFETY: They are those of its own alarms.
            unsafe { timeout.stop(agendas) };
            timeout.link.unlink();
        });
    }
}

impl<K: Schema, T: 'static, B: Timed> Node<K, T, B> {
    pub(crate) fn timeout(&self) -> &Timeout {
        // SAFETY: The promise of `Timed`.
        unsafe { &*ptr::from_ref(self.binding()).byte_add(B::OFFSET).cast() }
    }

    #[inline(always)]
    fn with_alarms(&self, locked: impl FnOnce(&Alarms<K, T, B>, &mut [Agenda; 3], &Timeout)) {
        if let Some(alarms) = self.entry().owner().extension::<Alarms<K, T, B>>() {
            let agendas = &alarms.agendas;
            agendas.with(
                #[inline(always)]
                |agendas| locked(alarms, agendas, self.timeout()),
            );
        }
    }
}

impl<K: Schema, T: 'static, B: Timed> Binding<Node<K, T, B>> for Timeout {
    unsafe fn cut(&self, node: &Node<K, T, B>) {
        match node.entry().owner().extension::<Alarms<K, T, B>>() {
            Some(alarms) => alarms.agendas.with(|agendas| {
                // SAFETY: They are those of its own alarms.
                unsafe { self.stop(agendas) };
                self.link.retire();
            }),
            // Only the caller, who holds the table, could make the alarms.
            None => self.link.retire(),
        }
    }
}

impl<K: Schema, T: 'static, B: Timed> Alarms<K, T, B> {
    #[cold]
    fn new() -> Result<Pin<KBox<Self>>>
    where
        Node<K, T, B>: Expire,
    {
        let alarms = pin_init!(Self {
            agendas <- IrqLock::new([const { Agenda::new() }; 3], class!(c"kevent.alarm")),
            hrtimers: [const { Opaque::zeroed() }; 3],
            listeners: Link::new(),
            last_untold: Link::new(),
            clock_hook: RawHook::new(),
            calls: Calls {
                expire: Expire::expire,
                clock_was_set: Expire::clock_was_set,
            },
        });
        let alarms = KBox::pin_init(alarms, GFP_KERNEL_ACCOUNT)?;
        let runs = [Self::run::<0>, Self::run::<1>, Self::run::<2>];
        for ((hrtimer, clock), run) in alarms.hrtimers.iter().zip(CLOCKS).zip(runs) {
            // SAFETY: The timer is new and pinned, and `drop` cancels it.
            unsafe { bindings::hrtimer_setup(hrtimer.get(), Some(run), clock.id(), MODE) };
        }
        // SAFETY: They are new and pinned, and the extension outlives the nodes.
        alarms.agendas.with(|agendas| unsafe {
            agendas.iter().for_each(|agenda| agenda.open());
            alarms.listeners.make_head();
        });
        Ok(alarms)
    }

    #[cold]
    fn hook_clock(&self, _table: &Table<K>) {
        if self.clock_hook.is_detached() {
            // SAFETY: The table excludes other callers. The wait queue is static, and `drop`
            // detaches the hook.
            unsafe {
                let head = Head::new(c::kevent_clock_listen());
                self.clock_hook.attach(head, self);
            }
        }
    }

    /// # Safety
    ///
    /// `timeout` is in an agenda or among the listeners, and their lock is held for `'a`.
    unsafe fn node<'a>(timeout: *const Timeout) -> &'a Node<K, T, B> {
        // SAFETY: It is the binding of such a node, which must take the lock before it is freed.
        unsafe {
            &*timeout
                .byte_sub(Node::<K, T, B>::BINDING + B::OFFSET)
                .cast()
        }
    }

    #[cold]
    fn set(&self, agenda: &mut Agenda, clock: Clock, deadline: i64) {
        agenda.set_for = deadline;
        if deadline != i64::MAX {
            let hrtimer = self.hrtimers[clock as usize].get();
            // SAFETY: `new` set the timer up.
            unsafe { bindings::hrtimer_start_range_ns(hrtimer, deadline, 0, MODE) };
        }
    }

    /// Lets the first timeout expire if it is due, and otherwise sets the hrtimer for it.
    fn expire_next(&self, agendas: &mut [Agenda; 3], clock: Clock, now: i64) -> bool {
        let agenda = &mut agendas[clock as usize];
        // SAFETY: It is in an agenda, and the lock is held.
        let first = agenda.first().map(|first| unsafe { Self::node(first) });
        let deadline = first.map_or(i64::MAX, |first| first.timeout().deadline().get());
        let Some(node) = first.filter(|_| deadline <= now) else {
            self.set(agenda, clock, deadline);
            return false;
        };
        // SAFETY: It is in the agenda of `clock`.
        unsafe { node.timeout().stop(agendas) };
        if (self.calls.expire)(node) {
            // SAFETY: It is still stopped, as the lock is held, and `cut` has yet to take that.
            unsafe { agendas[clock as usize].insert(node.timeout(), clock) };
        }
        true
    }

    /// Tells one more listener that the clock was set, if there is one. `_agendas` are locked.
    fn tell_next(&self, _agendas: &mut [Agenda; 3]) -> bool {
        if !self.last_untold.is_linked() {
            return false;
        }
        let first = self.listeners.next();
        // SAFETY: The lock is held, and the list has a member. Any but `last_untold` is a timeout.
        unsafe {
            (*first).unlink();
            if !ptr::eq(first, &self.last_untold) {
                (*first).insert_before(&self.listeners);
                (self.calls.clock_was_set)(Self::node(Timeout::of(first)));
            }
        }
        true
    }

    fn go_off(&self, clock: Clock) {
        let at = clock as usize;
        // The time that it went off for has come, even if the clock has since been set back.
        // Starting it again for that time would have it called again and again.
        let due = self.agendas.with(|agendas| {
            // SAFETY: The timer is set up, and the field is changed with single stores.
            let queued =
                unsafe { (&raw const (*self.hrtimers[at].get()).is_queued).read_volatile() };
            Some(agendas[at].set_for).filter(|&time| time != i64::MAX && !queued)
        });
        let now = due.unwrap_or(0).max(clock.now());
        let next = |agendas: &mut [Agenda; 3]| {
            self.tell_next(agendas) || self.expire_next(agendas, clock, now)
        };
        if (0..BURST).all(|_| self.agendas.with(next)) {
            let soon = now.max(clock.now()).saturating_add(1);
            self.agendas
                .with(|agendas| self.set(&mut agendas[at], clock, soon));
        }
    }

    /// # Safety
    ///
    /// `hrtimer` is number `AT` of a `Self`.
    unsafe extern "C" fn run<const AT: usize>(
        hrtimer: *mut bindings::hrtimer,
    ) -> bindings::hrtimer_restart {
        // SAFETY: The caller's promise. `drop` waits for this function.
        let this = unsafe {
            let all = hrtimer.sub(AT).cast::<[Opaque<bindings::hrtimer>; 3]>();
            &*container_of!(all, Self, hrtimers)
        };
        this.go_off(CLOCKS[AT]);
        super::compat::NO_RESTART
    }
}

impl<K: Schema, T: 'static, B: Timed> Wake for Alarms<K, T, B> {
    fn wake(&self, _key: u32) {
        self.agendas.with(|agendas| {
            self.last_untold.unlink();
            // SAFETY: The lock is held, and the link is as pinned and as lasting as the head.
            unsafe { self.last_untold.insert_before(&self.listeners) };
            self.set(&mut agendas[Clock::Realtime as usize], Clock::Realtime, 0);
        });
    }
}

#[pinned_drop]
impl<K: Schema, T: 'static, B: Timed> PinnedDrop for Alarms<K, T, B> {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: `new` set the timers up, and nothing else is using the hook.
        unsafe {
            if !self.clock_hook.is_detached() {
                self.clock_hook.detach();
                c::kevent_clock_unlisten();
            }
            for hrtimer in &self.hrtimers {
                bindings::hrtimer_cancel(hrtimer.get());
            }
        }
    }
}
