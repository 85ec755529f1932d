// SPDX-License-Identifier: GPL-2.0

//! The memory of entries, and a few spare pieces of it.

use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::prelude::*;

/// The sizes of two `kmalloc` classes, so that nothing is wasted.
type Block = MaybeUninit<[u64; 24]>;
type LargeBlock = MaybeUninit<[u64; 32]>;

/// KASAN should see every free.
const MAX_SPARES: usize = if cfg!(CONFIG_KASAN) { 0 } else { 128 };

/// Blocks that were given back. The allocator costs more than the rest of an ADD and a REMOVE.
///
/// # Invariants
///
/// `first` starts a chain of `len` boxes that `self` owns, each linked through its first word.
#[derive(Default)]
pub(super) struct Spares {
    first: Option<NonNull<Block>>,
    len: usize,
}

impl Spares {
    /// Memory for a `T` that is charged to the caller, or to an earlier one.
    #[inline]
    pub(super) fn take<T>(&mut self) -> Result<NonNull<T>> {
        const { assert!(size_of::<T>() <= size_of::<LargeBlock>()) };
        const { assert!(align_of::<T>() <= align_of::<Block>()) };
        if size_of::<T>() > size_of::<Block>() {
            let block: KBox<LargeBlock> = KBox::new_uninit(GFP_KERNEL_ACCOUNT)?;
            return Ok(NonNull::from(KBox::leak(block)).cast());
        }
        let block = match self.pop() {
            Some(block) => block,
            None => KBox::new_uninit(GFP_KERNEL_ACCOUNT)?,
        };
        Ok(NonNull::from(KBox::leak(block)).cast())
    }

    fn pop(&mut self) -> Option<KBox<Block>> {
        let block = self.first?;
        self.len = self.len.wrapping_sub(1);
        // SAFETY: The invariant. The box leaves the chain.
        unsafe {
            self.first = block.cast().read();
            Some(KBox::from_raw(block.as_ptr()))
        }
    }

    /// # Safety
    ///
    /// `memory` came from [`Self::take`] for a type of this `size`, and is not used again.
    #[inline]
    pub(super) unsafe fn give(&mut self, memory: NonNull<u8>, size: usize) {
        // SAFETY: The size says which kind of box it was. Either has room for a pointer.
        unsafe {
            if size > size_of::<Block>() {
                drop(KBox::<LargeBlock>::from_raw(memory.as_ptr().cast()));
            } else if (..MAX_SPARES).contains(&self.len) {
                memory.cast().write(self.first);
                self.first = Some(memory.cast());
                self.len = self.len.wrapping_add(1);
            } else {
                drop(KBox::<Block>::from_raw(memory.as_ptr().cast()));
            }
        }
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
