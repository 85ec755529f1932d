// SPDX-License-Identifier: GPL-2.0

//! The ring's memory. Userspace may be writing any of it, so none of it is ever borrowed.

use crate::{
    abi::*,
    sys::{c, task, VM_MAYSHARE},
};
use core::{
    mem,
    ptr::NonNull,
    sync::atomic::{AtomicU32, AtomicU64},
};
use kernel::{
    bindings, error::to_result, mm::virt::VmaNew, page::PAGE_SIZE, prelude::*, sync::Arc,
    types::ForeignOwnable,
};

/// # Invariants
///
/// `start` is a `vmalloc` area of `size` bytes, which are whole pages.
struct Pages {
    start: NonNull<u8>,
    size: usize,
}

// SAFETY: The area belongs to no thread.
unsafe impl Send for Pages {}
// SAFETY: A shared reference allows only mapping it.
unsafe impl Sync for Pages {}

impl Pages {
    /// Zeroed a page at a time, so that the caller can be killed.
    fn new(size: usize) -> Result<Self> {
        let size = size.next_multiple_of(PAGE_SIZE);
        // SAFETY: No precondition. The result is an area of this size, or null.
        let start = NonNull::new(unsafe { c::kevent_ring_alloc(size) }).ok_or(ENOMEM)?;
        let pages = Self {
            start: start.cast(),
            size,
        };
        for offset in (0..size).step_by(PAGE_SIZE) {
            task::yield_or_die()?;
            // SAFETY: The page lies in the area, which is not shared yet.
            unsafe { pages.start.add(offset).write_bytes(0, PAGE_SIZE) };
        }
        Ok(pages)
    }

    fn page(&self, index: usize) -> Option<*mut bindings::page> {
        // SAFETY: The offset lies in the area.
        let page = || unsafe { c::kevent_ring_page(self.start.as_ptr().cast(), index * PAGE_SIZE) };
        (index < self.size / PAGE_SIZE).then(page)
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: The area is ours.
        unsafe { bindings::kvfree(self.start.as_ptr().cast()) }
    }
}

/// A header, and slots whose number is a power of two.
///
/// # Invariants
///
/// `header` is the start of `pages`, which have room for it and `mask + 1` slots.
#[derive(Clone)]
pub(crate) struct Memory {
    header: NonNull<kevent_ring>,
    mask: usize,
    pages: Arc<Pages>,
}

// SAFETY: `header` is that of `pages`, which are `Send`.
unsafe impl Send for Memory {}

impl Memory {
    pub(super) fn new(slots: u32) -> Result<Self> {
        let mask = (slots as usize).saturating_sub(1);
        let pages = Pages::new(size_of::<kevent_ring>() + (mask + 1) * size_of::<Record>())?;
        let header = pages.start.cast::<kevent_ring>();
        // SAFETY: The area holds a header, and is not shared yet.
        unsafe { (*header.as_ptr()).ring_num = slots };
        Ok(Self {
            header,
            mask,
            pages: Arc::new(pages, GFP_KERNEL_ACCOUNT)?,
        })
    }

    /// The bytes to map.
    pub(crate) fn size(&self) -> usize {
        self.pages.size
    }

    pub(super) fn written(&self) -> &AtomicU64 {
        // SAFETY: The word is aligned and lives as long as `self`.
        unsafe { AtomicU64::from_ptr(&raw mut (*self.header.as_ptr()).ring_kidx) }
    }

    pub(super) fn claimed(&self) -> &AtomicU64 {
        // SAFETY: As in `written`.
        unsafe { AtomicU64::from_ptr(&raw mut (*self.header.as_ptr()).ring_uidx) }
    }

    pub(super) fn flags(&self) -> &AtomicU32 {
        // SAFETY: As in `written`.
        unsafe { AtomicU32::from_ptr(&raw mut (*self.header.as_ptr()).ring_flags) }
    }

    /// Fills the slot of the event with this number, a field at a time so that an event which is
    /// put together for it need not go by way of the stack.
    #[inline(always)]
    pub(super) fn write(&mut self, number: u64, event: &Record) {
        // SAFETY: The masked index is that of a slot.
        unsafe {
            let slots = (&raw mut (*self.header.as_ptr()).event).cast::<Record>();
            let slot = slots.add(number as usize & self.mask);
            (&raw mut (*slot).id).write_volatile(event.id);
            (&raw mut (*slot).kind).write_volatile(event.kind);
            (&raw mut (*slot).event).write_volatile(event.event);
            (&raw mut (*slot).req_flags).write_volatile(event.req_flags);
            (&raw mut (*slot).ret_flags).write_volatile(event.ret_flags);
            (&raw mut (*slot).ret_data)
                .cast::<u64>()
                .write_volatile(mem::transmute::<[u32; 2], u64>(event.ret_data));
            (&raw mut (*slot).user).write_volatile(event.user);
            (&raw mut (*slot).tag).write_volatile(event.tag);
            (&raw mut (*slot).ext[0]).write_volatile(event.ext[0]);
            (&raw mut (*slot).ext[1]).write_volatile(event.ext[1]);
        }
    }

    pub(crate) fn map(self, vma: &VmaNew) -> Result {
        let (area, len) = (vma.as_ptr(), vma.end() - vma.start());
        // SAFETY: The area is valid during `mmap`.
        let offset = unsafe { (*area).vm_pgoff };
        if offset != 0 || len > self.size() || vma.flags() & VM_MAYSHARE == 0 {
            return Err(EINVAL);
        }
        vma.set_dontexpand();
        vma.set_mixedmap();
        for (index, address) in (vma.start()..vma.end()).step_by(PAGE_SIZE).enumerate() {
            task::yield_or_die()?;
            let page = self.pages.page(index).ok_or(EINVAL)?;
            // SAFETY: The address lies in the area, which takes its own reference to the page.
            to_result(unsafe { bindings::vm_insert_page(area, address, page) })?;
        }
        // SAFETY: The area is being set up, and from here on it is closed as `MAPPING` says.
        unsafe {
            (*area).vm_private_data = self.pages.into_foreign();
            (*area).vm_ops = MAPPING;
        }
        Ok(())
    }
}

/// For an area whose `vm_private_data` is an `Arc<Pages>` of its own.
const MAPPING: &bindings::vm_operations_struct = &bindings::vm_operations_struct {
    open: Some(open),
    close: Some(close),
    fault: Some(fault),
    // SAFETY: Zero is "none" for every other field.
    ..unsafe { mem::zeroed() }
};

/// # Safety
///
/// `area` is a new copy of one with `MAPPING`.
unsafe extern "C" fn open(area: *mut bindings::vm_area_struct) {
    // SAFETY: The original still has its reference.
    unsafe {
        let pages: Arc<Pages> = Arc::<Pages>::borrow((*area).vm_private_data).into();
        (*area).vm_private_data = pages.into_foreign();
    }
}

/// # Safety
///
/// `area` has `MAPPING`, and is going away.
unsafe extern "C" fn close(area: *mut bindings::vm_area_struct) {
    // SAFETY: The caller's promise.
    drop(unsafe { Arc::<Pages>::from_foreign((*area).vm_private_data) });
}

/// Gives back a page that the program has dropped from its page tables.
///
/// # Safety
///
/// `fault` is one in an area with `MAPPING`.
unsafe extern "C" fn fault(fault: *mut bindings::vm_fault) -> bindings::vm_fault_t {
    // SAFETY: The area lasts for the fault, which takes over the new reference to the page.
    unsafe {
        let at = &(*fault).__bindgen_anon_1;
        let Some(page) = Arc::<Pages>::borrow((*at.vma).vm_private_data).page(at.pgoff) else {
            return bindings::vm_fault_reason_VM_FAULT_SIGBUS;
        };
        c::kevent_page_get(page);
        (*fault).page = page;
    }
    0
}
