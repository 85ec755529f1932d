// SPDX-License-Identifier: GPL-2.0

//! `<linux/kevent_provider.h>` in Rust.

use core::ptr::NonNull;

use kernel::{
    error::{from_result, to_result},
    prelude::*,
};

use crate::bindings::{self, kevent_provider, kevent_watch, ukevent};

/// Where an event stands in line, for watches with `KEVENT_REQ_INHERIT`.
#[derive(Clone, Copy)]
pub(crate) struct Class {
    pub(crate) priority: u8,
    pub(crate) group: u8,
}

/// A watch that is switched on. None of its methods sleeps.
///
/// # Invariants
///
/// The pointer came from `switch_on`, and its `switch_off` has not returned.
pub(crate) struct Watch(NonNull<kevent_watch>);

// SAFETY: The `kevent_watch_*` functions may be called from any thread.
unsafe impl Send for Watch {}

impl Watch {
    /// Adds `bits` to the watch's next event, which will carry `data`.
    pub(crate) fn raise(&self, bits: u32, data: u64, Class { priority, group }: Class) {
        // SAFETY: The watch is valid by the type's invariant.
        unsafe { bindings::kevent_watch_raise(self.0.as_ptr(), bits, data, priority, group) }
    }

    /// Moves an event that has not been delivered yet.
    pub(crate) fn set_priority(&self, Class { priority, group }: Class) {
        // SAFETY: The watch is valid by the type's invariant.
        unsafe { bindings::kevent_watch_set_priority(self.0.as_ptr(), priority, group) }
    }

    /// Takes back the pending event, and says whether there was one.
    pub(crate) fn withdraw(&self) -> bool {
        // SAFETY: The watch is valid by the type's invariant.
        unsafe { bindings::kevent_watch_withdraw(self.0.as_ptr()) }
    }

    /// Ends the watch with a last, broken event. It is still switched off later.
    pub(crate) fn closed(&self, error: Error) {
        // SAFETY: The watch is valid by the type's invariant.
        unsafe { bindings::kevent_watch_closed(self.0.as_ptr(), error.to_errno()) }
    }
}

/// A type of source. Its functions may sleep, but must not call into a queue.
///
/// # Safety
///
/// The [`Watch`] must have been dropped when `switch_on` fails, and otherwise by
/// the time that `switch_off` returns for its cookie.
pub(crate) unsafe trait Provider {
    /// The bits that a watch may ask for.
    const EVENTS: u32;

    /// A watch of `id` was added or enabled. Returns a cookie for the other calls.
    fn switch_on(watch: Watch, id: u64) -> Result<usize>;

    /// The watch was disabled or removed.
    fn switch_off(cookie: usize);

    /// An event with these bits was delivered.
    fn offered(cookie: usize, bits: u32);
}

/// Keeps a [`Provider`] registered. Drop it in module exit only, when no watch
/// holds the module any more.
///
/// # Invariants
///
/// The structure is registered.
pub(crate) struct Registration(KBox<kevent_provider>);

// SAFETY: Any thread may unregister, and the structure is never written.
unsafe impl Send for Registration {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Registration {}

impl Registration {
    /// Makes `P` the provider of `source_type`.
    pub(crate) fn new<P: Provider>(module: &'static ThisModule, source_type: u32) -> Result<Self> {
        let provider = kevent_provider {
            owner: module.as_ptr(),
            type_: source_type,
            events: P::EVENTS,
            switch_on: Some(switch_on::<P>),
            switch_off: Some(switch_off::<P>),
            offered: Some(offered::<P>),
            ..Default::default()
        };
        let provider = KBox::new(provider, GFP_KERNEL)?;
        // SAFETY: The structure is filled in, and its callbacks live as long as its owner.
        to_result(unsafe { bindings::kevent_provider_register(&*provider) })?;
        // INVARIANT: It was just registered.
        Ok(Self(provider))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The structure is registered by the type's invariant.
        unsafe { bindings::kevent_provider_unregister(&*self.0) }
    }
}

/// # Safety
///
/// The arguments must be those of a call of `kevent_provider.switch_on`.
unsafe extern "C" fn switch_on<P: Provider>(
    watch: *mut kevent_watch,
    request: *const ukevent,
    cookie: *mut *mut c_void,
) -> c_int {
    from_result(|| {
        // INVARIANT: `P` promises to drop it in time.
        let watch = Watch(NonNull::new(watch).ok_or(EINVAL)?);
        // SAFETY: The request lasts for the call, and any bits are a valid `raw_u64`.
        let id = unsafe { (*request).id.__bindgen_anon_1.raw_u64 };
        let value = P::switch_on(watch, id)?;
        // SAFETY: `cookie` is there for this callback to write.
        unsafe { cookie.write(value as *mut c_void) };
        Ok(0)
    })
}

extern "C" fn switch_off<P: Provider>(cookie: *mut c_void) {
    P::switch_off(cookie as usize);
}

extern "C" fn offered<P: Provider>(cookie: *mut c_void, bits: u32) {
    P::offered(cookie as usize, bits);
}
