// SPDX-License-Identifier: GPL-2.0

//! The places where a call can have its events put.

use crate::{
    abi::*,
    queue::{RingUse, Sink},
    sys::user::{bytes_of, Plain, UserAddr},
};
use core::slice;
use kernel::{iov::IovIterDest, prelude::*};

/// An array of `struct ukevent`, from its next element on.
pub(super) struct Records(pub(super) UserAddr);

impl Sink for Records {
    #[inline]
    fn put(&mut self, event: &Record) -> Result {
        self.0.write(event)?;
        self.0 = self.0.plus(size_of::<Record>());
        Ok(())
    }
}

pub(super) struct RecordsAndRing(pub(super) Records);

impl Sink for RecordsAndRing {
    const RING: RingUse = RingUse::Also;

    fn put(&mut self, event: &Record) -> Result {
        self.0.put(event)
    }
}

pub(super) struct RingOnly;

impl Sink for RingOnly {
    const RING: RingUse = RingUse::Only;

    fn put(&mut self, _event: &Record) -> Result {
        Ok(())
    }
}

/// `struct epoll_event`, which is packed on x86-64 alone.
#[derive(Clone, Copy)]
#[cfg_attr(target_arch = "x86_64", repr(C, packed(4)))]
#[cfg_attr(not(target_arch = "x86_64"), repr(C))]
pub(super) struct EpollEvent {
    events: u32,
    #[cfg(not(target_arch = "x86_64"))]
    padding: u32,
    data: u64,
}

// SAFETY: Integers, with the padding made a field where there is any.
unsafe impl Plain for EpollEvent {}

/// An array of them, from its next element on.
pub(super) struct EpollEvents(pub(super) UserAddr);

impl Sink for EpollEvents {
    #[inline]
    fn put(&mut self, event: &Record) -> Result {
        self.0.write(&EpollEvent {
            events: event.event,
            #[cfg(not(target_arch = "x86_64"))]
            padding: 0,
            data: event.ext[0],
        })?;
        self.0 = self.0.plus(size_of::<EpollEvent>());
        Ok(())
    }
}

/// The buffers of a `readv`.
pub(super) struct Stream<'a, 'b>(pub(super) &'a mut IovIterDest<'b>);

impl Sink for Stream<'_, '_> {
    fn put(&mut self, event: &Record) -> Result {
        let copied = self.0.copy_to_iter(bytes_of(slice::from_ref(event)));
        (copied == size_of::<Record>()).then_some(()).ok_or(EFAULT)
    }
}
