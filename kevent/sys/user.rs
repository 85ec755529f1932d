// SPDX-License-Identifier: GPL-2.0

//! The caller's memory. Unlike `kernel::uaccess`, this says how far a failed copy got, and moves
//! the structures that every call has a word at a time, which is cheaper at their size.

use super::{c, to_result};
use core::{mem::MaybeUninit, ptr, slice};
use kernel::{bindings, iov::IovIterDest, prelude::*};

/// A type that can cross to and from userspace.
///
/// # Safety
///
/// It has no padding, and any bytes are a valid value.
pub(crate) unsafe trait Plain: Copy {
    fn zeroed() -> Self {
        // SAFETY: Any bytes are a valid value.
        unsafe { core::mem::zeroed() }
    }
}

// SAFETY: An integer.
unsafe impl Plain for u8 {}
// SAFETY: An integer.
unsafe impl Plain for u32 {}
// SAFETY: An integer.
unsafe impl Plain for u64 {}
// SAFETY: An array adds no padding.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

pub(crate) fn bytes_of<T: Plain>(items: &[T]) -> &[u8] {
    // SAFETY: Without padding, every byte is initialised.
    unsafe { slice::from_raw_parts(items.as_ptr().cast(), size_of_val(items)) }
}

pub(crate) fn bytes_of_mut<T: Plain>(items: &mut [T]) -> &mut [u8] {
    // SAFETY: Every byte is initialised, and may be given any value.
    unsafe { slice::from_raw_parts_mut(items.as_mut_ptr().cast(), size_of_val(items)) }
}

/// An address that the user gave, and that may be anything.
#[derive(Clone, Copy)]
pub(crate) struct UserAddr(usize);

impl UserAddr {
    pub(crate) fn new(address: u64) -> Self {
        Self(usize::try_from(address).unwrap_or(usize::MAX))
    }

    /// Where the next byte of a `read` goes, if all its bytes go to one buffer.
    pub(crate) fn of_destination(to: &mut IovIterDest<'_>) -> Option<Self> {
        // SAFETY: The iterator is valid.
        let buffer = unsafe { c::kevent_iter_buffer(to.as_raw()) };
        (!buffer.is_null()).then(|| Self(buffer.addr()))
    }

    #[inline]
    pub(crate) fn plus(self, bytes: usize) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    pub(crate) fn shares_page_with(self, other: Self) -> bool {
        self.0 ^ other.0 < kernel::page::PAGE_SIZE
    }

    pub(super) fn as_ptr(self) -> *mut c_void {
        self.0 as *mut c_void
    }

    /// Fails if `bytes` from here do not lie in userspace. They need not be mapped.
    #[inline]
    pub(crate) fn check(self, bytes: usize) -> Result {
        // SAFETY: No precondition.
        let ok = unsafe { c::kevent_access_ok(self.as_ptr(), bytes) };
        ok.then_some(()).ok_or(EFAULT)
    }

    #[inline]
    pub(crate) fn read<T: Plain>(self) -> Result<T> {
        let mut value = [MaybeUninit::uninit()];
        self.read_slice(&mut value)?.first().copied().ok_or(EFAULT)
    }

    #[inline]
    pub(crate) fn read_slice<T: Plain>(self, to: &mut [MaybeUninit<T>]) -> Result<&[T]> {
        let (start, len, from) = (to.as_mut_ptr(), to.len(), self.as_ptr());
        // SAFETY: `to` is valid for writes of its size, and the source is treated as the user's.
        let failed = unsafe {
            match (size_of_val(to), align_of::<T>()) {
                (32, 8) => c::kevent_get_4_words(start.cast(), from.cast()),
                (64, 8) => c::kevent_get_8_words(start.cast(), from.cast()),
                (80, 8) => c::kevent_get_10_words(start.cast(), from.cast()),
                (size, _) => bindings::_copy_from_user(start.cast(), from, size) != 0,
            }
        };
        if failed {
            return Err(EFAULT);
        }
        // SAFETY: Every byte was written, and any bytes are a valid `T`.
        Ok(unsafe { &*ptr::slice_from_raw_parts(start.cast(), len) })
    }

    #[inline]
    pub(crate) fn write<T: Plain>(self, value: &T) -> Result {
        let (to, from) = (self.as_ptr(), ptr::from_ref(value));
        // SAFETY: `value` has this size and no padding, and the target is treated as the user's.
        let failed = unsafe {
            match (size_of::<T>(), align_of::<T>()) {
                (64, 8) => c::kevent_put_8_words(to.cast(), from.cast()),
                (size, _) => bindings::_copy_to_user(to, from.cast(), size) != 0,
            }
        };
        (!failed).then_some(()).ok_or(EFAULT)
    }

    /// Returns the number of whole items written.
    #[inline]
    pub(crate) fn write_slice<T: Plain>(self, items: &[T]) -> usize {
        let size = size_of_val(items);
        // SAFETY: `items` has no padding to leak, and the target is treated as the user's.
        let left = unsafe { bindings::_copy_to_user(self.as_ptr(), items.as_ptr().cast(), size) };
        size.saturating_sub(left) / size_of::<T>()
    }

    /// One load, if the address is aligned.
    #[inline]
    pub(crate) fn read_word(self) -> Result<u32> {
        // SAFETY: The source is treated as the user's.
        u32::try_from(unsafe { c::kevent_get_word(self.as_ptr().cast()) }).map_err(|_| EFAULT)
    }

    /// Like [`Self::read_word`], and then clears the word unless it is 0.
    #[inline]
    pub(crate) fn take_word(self) -> Result<u32> {
        // SAFETY: The address is treated as the user's.
        u32::try_from(unsafe { c::kevent_take_word(self.as_ptr().cast()) }).map_err(|_| EFAULT)
    }

    /// Like [`Self::read_word`], but fails rather than wait for a page.
    pub(crate) fn glance_at_word(self) -> Result<u32> {
        // SAFETY: The source is treated as the user's.
        u32::try_from(unsafe { c::kevent_glance_word(self.as_ptr().cast()) }).map_err(|_| EFAULT)
    }

    #[inline]
    pub(crate) fn clear_word(self) -> Result {
        // SAFETY: The target is treated as the user's.
        to_result(unsafe { c::kevent_clear_word(self.as_ptr().cast()) })
    }

    #[inline]
    pub(crate) fn write_words(self, [first, second, third]: [u32; 3]) -> Result {
        // SAFETY: The target is treated as the user's.
        to_result(unsafe { c::kevent_put_words(self.as_ptr().cast(), first, second, third) })
    }
}
