// SPDX-License-Identifier: GPL-2.0

//! Fields that one context writes while another may be reading.

use core::sync::atomic::{
    AtomicBool, AtomicI64, AtomicU16, AtomicU32, AtomicU64, AtomicU8, Ordering::Relaxed,
};

/// A value that fits an atomic.
pub(crate) trait Scalar: Copy {
    type Atomic: From<Self>;

    fn load(from: &Self::Atomic) -> Self;
    fn store(self, to: &Self::Atomic);
}

macro_rules! scalars {
    ($($plain:ty: $atomic:ty),*) => {$(
        impl Scalar for $plain {
            type Atomic = $atomic;

            #[inline]
            fn load(from: &$atomic) -> Self {
                from.load(Relaxed)
            }

            #[inline]
            fn store(self, to: &$atomic) {
                to.store(self, Relaxed)
            }
        }
    )*};
}

scalars!(bool: AtomicBool, u8: AtomicU8, u16: AtomicU16);
scalars!(u32: AtomicU32, u64: AtomicU64, i64: AtomicI64);

/// `READ_ONCE` and `WRITE_ONCE` as a type. It orders nothing: a lock that each user names does.
///
/// The `kernel` crate's atomics are calls into C, too dear for the wake-up path. The language's
/// are used instead, and only on memory that C does not touch.
pub(crate) struct Once<T: Scalar>(T::Atomic);

impl<T: Scalar> Once<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(value.into())
    }

    #[inline]
    pub(crate) fn get(&self) -> T {
        T::load(&self.0)
    }

    #[inline]
    pub(crate) fn set(&self, value: T) {
        value.store(&self.0)
    }
}

impl<T: Scalar + Default> Default for Once<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}
