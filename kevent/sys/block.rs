// SPDX-License-Identifier: GPL-2.0

//! Memory of one size, and a few spare pieces of it.

use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::prelude::*;

/// The size of a `kmalloc` class, so that nothing is wasted.
pub(crate) type Block = MaybeUninit<[u64; 24]>;

/// KASAN should see every free.
const MAX_SPARES: usize = if cfg!(CONFIG_KASAN) { 0 } else { 128 };

/// Blocks that were given back. The allocator costs more than the rest of an ADD and a REMOVE.
///
/// # Invariants
///
/// `first` starts a chain of `len` boxes that `self` owns, each linked through its first word.
#[derive(Default)]
pub(crate) struct Spares {
    first: Option<NonNull<Block>>,
    len: usize,
}

// SAFETY: It owns plain memory.
unsafe impl Send for Spares {}

impl Spares {
    /// A block that is charged to the caller, or to an earlier one.
    #[inline]
    pub(crate) fn take(&mut self) -> Result<KBox<Block>> {
        let Some(block) = self.first else {
            return Ok(KBox::new_uninit(GFP_KERNEL_ACCOUNT)?);
        };
        self.len = self.len.wrapping_sub(1);
        // SAFETY: The invariant. The box leaves the chain.
        unsafe {
            self.first = block.cast().read();
            Ok(KBox::from_raw(block.as_ptr()))
        }
    }

    #[inline]
    pub(crate) fn give(&mut self, block: KBox<Block>) {
        if (..MAX_SPARES).contains(&self.len) {
            let block = NonNull::from(KBox::leak(block));
            // SAFETY: The block is ours, and large and aligned enough for a pointer.
            unsafe { block.cast().write(self.first) };
            self.first = Some(block);
            self.len = self.len.wrapping_add(1);
        }
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        while self.first.is_some() {
            drop(self.take());
        }
    }
}
