// SPDX-License-Identifier: GPL-2.0

//! Types that other modules provide: `<linux/kevent_provider.h>`.
//!
//! A `struct kevent_watch` is a [`Node<Provided>`]. The functions that take one are safe to call
//! from the start of `switch_on` until `switch_off` returns.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Class, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        cell::Under,
        global::Global,
        lock::{class, IrqLock},
    },
};
use core::{
    mem, ptr,
    sync::atomic::{AtomicPtr, Ordering::Relaxed},
};
use kernel::{
    bindings,
    error::{from_result, to_result},
    prelude::*,
};

pub(crate) const KIND: Kind = Kind {
    events: u32::MAX,
    flags: 0,
    maker: Maker::Named(add),
};

const TYPES: usize = (KEVENT_PROVIDER_LAST - KEVENT_PROVIDER_FIRST + 1) as usize;

static PROVIDERS: Global<[Option<Provider>; TYPES]> =
    Global::new(c"kevent.providers", [None; TYPES]);

/// A copy of a registered `struct kevent_provider`, and its address.
#[derive(Clone, Copy)]
struct Provider {
    address: usize,
    owner: *mut bindings::module,
    events: u32,
    switch_on: unsafe extern "C" fn(*mut kevent_watch, *const ukevent, *mut *mut c_void) -> c_int,
    switch_off: unsafe extern "C" fn(*mut c_void),
    offered: Option<unsafe extern "C" fn(*mut c_void, u32)>,
}

// SAFETY: Any thread may count references to a module.
unsafe impl Send for Provider {}
// SAFETY: As above.
unsafe impl Sync for Provider {}

fn index(kind: u32) -> usize {
    kind.wrapping_sub(KEVENT_PROVIDER_FIRST) as usize
}

/// A bit for each type that has a provider.
pub(crate) fn types() -> u64 {
    PROVIDERS.with(|providers| {
        let slots = providers.iter().zip(KEVENT_PROVIDER_FIRST..);
        slots.fold(0, |types, (slot, kind)| {
            types | u64::from(slot.is_some()) << kind
        })
    })
}

/// # Invariants
///
/// Owns a reference to the provider's module.
struct Loaded(Provider);

impl Loaded {
    fn find(kind: u32) -> Result<Self> {
        let loaded = PROVIDERS.with(|providers| {
            let provider = (*providers.get(index(kind))?)?;
            // SAFETY: A module unregisters, which needs the lock, before it is freed.
            unsafe { kevent_module_get(provider.owner) }.then(|| Self(provider))
        });
        loaded.ok_or(EINVAL)
    }

    fn check(&self, record: &Record) -> Result {
        (record.event & !self.0.events == 0)
            .then_some(())
            .ok_or(EINVAL)
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        // SAFETY: `self` owns a reference.
        unsafe { kevent_module_put(self.0.owner) }
    }
}

/// What the provider has reported.
#[derive(Default)]
struct Raised {
    bits: u32,
    /// On their way to the user. It is too late to withdraw these.
    taken: u32,
    word: u64,
    /// The errno with which the resource closed, or 0.
    closed: u32,
}

impl Raised {
    fn is_ready(&self) -> bool {
        self.bits | self.taken | self.closed != 0
    }
}

struct Provided {
    raised: Pin<KBox<IrqLock<Raised>>>,
    /// Whether it is switched on, and with what.
    on: Under<Table, bool>,
    cookie: AtomicPtr<c_void>,
    provider: Loaded,
}

fn add(request: &Request<'_>) -> Result<Added> {
    let provider = Loaded::find(request.record.kind)?;
    provider.check(request.record)?;
    let raised = IrqLock::new(Raised::default(), class!(c"kevent.provider"));
    let provided = Provided {
        raised: KBox::pin_init(raised, GFP_KERNEL_ACCOUNT)?,
        on: Under::new(false),
        cookie: AtomicPtr::default(),
        provider,
    };
    request.install(Traits::Plain, (provided, ()), |new| {
        new.node().switch_on(request.table, request.record)?;
        Ok(new.node().ready_bits())
    })
}

impl Node<Provided> {
    /// Unless it is on already, or `record` disables it.
    fn switch_on(&self, table: &Table, record: &Record) -> Result {
        if self.on.get(table) || record.has(KEVENT_REQ_DISABLED) {
            return Ok(());
        }
        let request = Record {
            kind: self.watch().kind(),
            ..*record
        };
        let (watch, mut cookie) = (ptr::from_ref(self).cast_mut().cast(), ptr::null_mut());
        // SAFETY: The module is loaded, a `Record` is a `ukevent`, and the node stays put until
        // `stop` has switched it off.
        to_result(unsafe {
            (self.provider.0.switch_on)(watch, (&raw const request).cast(), &mut cookie)
        })?;
        self.cookie.store(cookie, Relaxed);
        self.on.set(table, true);
        Ok(())
    }

    fn switch_off(&self, table: &Table) {
        if self.on.get(table) {
            self.on.set(table, false);
            // SAFETY: The module is loaded, and this is the cookie that it gave.
            unsafe { (self.provider.0.switch_off)(self.cookie.load(Relaxed)) };
        }
    }

    /// Forgets the bits that the watch does not ask for, and returns the rest.
    fn ready_bits(&self) -> u32 {
        let (bits, closed) = self.raised.with(|raised| {
            raised.bits &= self.watch().event();
            (raised.bits, raised.closed != 0)
        });
        if closed {
            self.watch().raise(Relay::NOW);
        }
        bits
    }
}

impl Source for Node<Provided> {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        self.provider.check(record)?;
        self.switch_on(table, record)?;
        self.watch().configure(table, record)?;
        if record.has(KEVENT_REQ_DISABLED) {
            self.switch_off(table);
        }
        Ok(self.ready_bits())
    }

    fn peek(&self, _depth: u32) -> Peeked {
        Peeked::one_if(self.raised.with(|raised| raised.is_ready()))
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        self.raised.with(|raised| {
            raised.taken |= mem::take(&mut raised.bits) & self.watch().event();
            event.event = raised.taken;
            event.set_word(raised.word);
            match (raised.taken, raised.closed) {
                (0, 0) => Taken::Stale,
                (0, errno) => {
                    event.set_broken(errno);
                    Taken::Event(After::Remove)
                }
                (_, 0) => Taken::Event(After::Rest),
                _ => Taken::Event(After::More),
            }
        })
    }

    fn commit(&self, table: &Table) {
        let bits = self.raised.with(|raised| mem::take(&mut raised.taken));
        if let Some(offered) = self
            .provider
            .0
            .offered
            .filter(|_| bits != 0 && self.on.get(table))
        {
            // SAFETY: The module is loaded, and this is the cookie that it gave.
            unsafe { offered(self.cookie.load(Relaxed), bits) };
        }
        if self.watch().has(KEVENT_REQ_DISPATCH) {
            self.switch_off(table);
        }
    }

    fn put_back(&self, _table: &Table) {
        self.raised
            .with(|raised| raised.bits |= mem::take(&mut raised.taken));
    }

    fn stop(&self, table: &Table, _was_pending: bool) {
        self.switch_off(table);
    }

    fn copy(&self, _table: &Table, request: &Request<'_>) -> Result<Option<Added>> {
        add(request).map(Some)
    }
}

/// # Safety
///
/// `provider` is valid, and its functions are until it is unregistered and has no watch.
#[no_mangle]
unsafe extern "C" fn kevent_rs_register(provider: *const kevent_provider) -> c_int {
    // SAFETY: The caller's promise.
    let given = unsafe { &*provider };
    from_result(|| {
        let provider = Provider {
            address: provider as usize,
            owner: given.owner,
            events: given.events,
            switch_on: given.switch_on.ok_or(EINVAL)?,
            switch_off: given.switch_off.ok_or(EINVAL)?,
            offered: given.offered,
        };
        if given.reserved.iter().any(|&word| word != 0) {
            return Err(EINVAL);
        }
        PROVIDERS.with(|providers| {
            match providers.get_mut(index(given.type_)).ok_or(EINVAL)? {
                Some(_) => return Err(EEXIST),
                free => *free = Some(provider),
            }
            Ok(0)
        })
    })
}

#[no_mangle]
extern "C" fn kevent_rs_unregister(provider: *const kevent_provider) {
    PROVIDERS.with(|providers| {
        for slot in providers {
            slot.take_if(|registered| registered.address == provider as usize);
        }
    });
}

/// # Safety
///
/// See the top of this file.
#[no_mangle]
unsafe extern "C" fn kevent_rs_raise(
    node: &Node<Provided>,
    bits: u32,
    word: u64,
    priority: u8,
    group: u8,
) {
    // While a MODIFY switches it on, the watch does not have its new bits yet.
    let watch = node.watch();
    let bits = watch.queue().lock(|_| match watch.is_enabled() {
        true => bits & watch.event(),
        false => bits,
    });
    let accepted = bits != 0
        && node.raised.with(|raised| {
            if raised.closed == 0 {
                raised.bits |= bits;
                raised.word = word;
            }
            raised.closed == 0
        });
    if accepted {
        watch.supply(Class::new(priority, group), Relay::LATER);
        watch.raise(Relay::LATER);
    }
}

/// # Safety
///
/// See the top of this file.
#[no_mangle]
unsafe extern "C" fn kevent_rs_set_priority(node: &Node<Provided>, priority: u8, group: u8) {
    node.watch()
        .supply(Class::new(priority, group), Relay::LATER);
}

/// # Safety
///
/// See the top of this file.
#[no_mangle]
unsafe extern "C" fn kevent_rs_withdraw(node: &Node<Provided>) -> bool {
    node.raised.with(|raised| mem::take(&mut raised.bits) != 0)
}

/// # Safety
///
/// See the top of this file.
#[no_mangle]
unsafe extern "C" fn kevent_rs_closed(node: &Node<Provided>, error: c_int) {
    let errno = Some(error.unsigned_abs()).filter(|&errno| errno != 0);
    node.raised
        .with(|raised| raised.closed = errno.unwrap_or(crate::abi::errno(ENODEV)));
    node.watch().raise(Relay::LATER);
}
