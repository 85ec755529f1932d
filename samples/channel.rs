// SPDX-License-Identifier: GPL-2.0

//! The source: channels whose bits stay set until an event has reported them.

use kernel::{prelude::*, sync::global_lock};

use crate::{
    bindings::{KEVENT_SAMPLE_CHANNELS, KEVENT_SAMPLE_EVENTS, KEVENT_SAMPLE_WATCHES},
    provider::{Class, Provider, Watch},
};

const COUNT: usize = KEVENT_SAMPLE_CHANNELS as usize;
const WATCHES: usize = KEVENT_SAMPLE_WATCHES as usize;

global_lock! {
    /// Held whenever a watch is used, which is what lets `switch_off` know that
    /// none is. A driver that raises from its interrupt handler would make this
    /// a `SpinLockIrq`.
    // SAFETY: Module init initialises it before anything else.
    pub(crate) unsafe(uninit) static CHANNELS: SpinLock<[Channel; COUNT]> =
        [const { Channel::new() }; COUNT];
}

/// The callbacks that a channel has had.
#[derive(Clone, Copy)]
pub(crate) struct Counts {
    pub(crate) switched_on: u32,
    pub(crate) switched_off: u32,
    pub(crate) offered: u32,
    pub(crate) offered_bits: u32,
}

pub(crate) struct Channel {
    watches: [Option<Watch>; WATCHES],
    bits: u32,
    data: u64,
    class: Class,
    pub(crate) counts: Counts,
}

/// Runs `action` on a channel, under the lock.
pub(crate) fn with<T>(number: usize, action: impl FnOnce(&mut Channel) -> T) -> Result<T> {
    CHANNELS.lock().get_mut(number).map(action).ok_or(ENODEV)
}

impl Channel {
    const fn new() -> Self {
        Self {
            watches: [const { None }; WATCHES],
            bits: 0,
            data: 0,
            class: Class {
                priority: 0,
                group: 0,
            },
            counts: Counts {
                switched_on: 0,
                switched_off: 0,
                offered: 0,
                offered_bits: 0,
            },
        }
    }

    fn watches(&self) -> impl Iterator<Item = &Watch> {
        self.watches.iter().flatten()
    }

    pub(crate) fn raise(&mut self, bits: u32, data: u64, class: Class) {
        self.bits |= bits;
        self.data = data;
        self.class = class;
        self.watches().for_each(|it| it.raise(bits, data, class));
    }

    pub(crate) fn set_priority(&mut self, class: Class) {
        self.class = class;
        self.watches().for_each(|it| it.set_priority(class));
    }

    /// Returns how many events were taken back.
    pub(crate) fn withdraw(&mut self) -> usize {
        self.bits = 0;
        self.watches().filter(|it| it.withdraw()).count()
    }

    /// Later watches find the channel as good as new.
    pub(crate) fn close(&mut self, error: Error) {
        self.bits = 0;
        self.watches().for_each(|it| it.closed(error));
    }

    /// Returns the watch's place.
    fn attach(&mut self, watch: Watch) -> Result<usize> {
        let place = self.watches.iter().position(Option::is_none).ok_or(EBUSY)?;
        if self.bits != 0 {
            watch.raise(self.bits, self.data, self.class);
        }
        self.watches[place] = Some(watch);
        self.counts.switched_on = self.counts.switched_on.wrapping_add(1);
        Ok(place)
    }
}

/// The provider. A cookie is a channel's number and a place among its watches.
pub(crate) struct Channels;

// SAFETY: A watch is kept only at the place that its cookie names, and
// `switch_off` empties that place.
unsafe impl Provider for Channels {
    const EVENTS: u32 = KEVENT_SAMPLE_EVENTS;

    fn switch_on(watch: Watch, id: u64) -> Result<usize> {
        let number = usize::try_from(id).map_err(|_| ENODEV)?;
        let place = with(number, |channel| channel.attach(watch))??;
        Ok(number * WATCHES + place)
    }

    fn switch_off(cookie: usize) {
        let channel = &mut CHANNELS.lock()[cookie / WATCHES];
        channel.watches[cookie % WATCHES] = None;
        channel.counts.switched_off = channel.counts.switched_off.wrapping_add(1);
    }

    fn offered(cookie: usize, bits: u32) {
        let channel = &mut CHANNELS.lock()[cookie / WATCHES];
        channel.bits &= !bits;
        channel.counts.offered = channel.counts.offered.wrapping_add(1);
        channel.counts.offered_bits = bits;
    }
}
