// SPDX-License-Identifier: GPL-2.0

//! Fields of shared objects, whose types say which lock guards them.
//!
//! `L` is something that only the holder of the lock can borrow. Each access is a single load or
//! store that orders nothing, so showing the wrong object's lock would be a bug but never undefined
//! behaviour, and no check is needed at run time.
//!
//! The `kernel` crate's atomics are calls into C, too dear for the wake-up path. The language's
//! are used instead, and only on memory that C does not touch.

use core::{
    marker::PhantomData,
    sync::atomic::{
        AtomicBool, AtomicI64, AtomicU16, AtomicU32, AtomicU64, AtomicU8, Ordering::Relaxed,
    },
};

/// A value that fits an atomic.
pub(crate) trait Word: Copy {
    type Atomic: From<Self>;

    fn load(from: &Self::Atomic) -> Self;
    fn store(self, to: &Self::Atomic);
}

/// A value that can be kept as a [`Word`].
pub(crate) trait Scalar: Copy {
    type Word: Word;

    fn from_word(word: Self::Word) -> Self;
    fn to_word(self) -> Self::Word;
}

macro_rules! words {
    ($($plain:ty: $atomic:ty),*) => {$(
        impl Word for $plain {
            type Atomic = $atomic;

            fn load(from: &$atomic) -> Self {
                from.load(Relaxed)
            }

            fn store(self, to: &$atomic) {
                to.store(self, Relaxed)
            }
        }

        impl Scalar for $plain {
            type Word = Self;

            fn from_word(word: Self) -> Self {
                word
            }

            fn to_word(self) -> Self {
                self
            }
        }
    )*};
}

words!(bool: AtomicBool, u8: AtomicU8, u16: AtomicU16);
words!(u32: AtomicU32, u64: AtomicU64, i64: AtomicI64);

/// Defines an enum without fields, and makes it a [`Scalar`].
macro_rules! scalar_enum {
    ($(#[$outer:meta])* $visibility:vis enum $name:ident {
        $(#[$first_outer:meta])* $first:ident, $($(#[$inner:meta])* $other:ident,)*
    }) => {
        $(#[$outer])*
        #[derive(Clone, Copy, PartialEq, Eq)]
        $visibility enum $name {
            $(#[$first_outer])* $first,
            $($(#[$inner])* $other,)*
        }

        impl $crate::sys::cell::Scalar for $name {
            type Word = u8;

            fn from_word(word: u8) -> Self {
                let [.., last] = [$(Self::$other,)*];
                match word {
                    0 => Self::$first,
                    $(_ if word == Self::$other as u8 => Self::$other,)*
                    _ => last,
                }
            }

            fn to_word(self) -> u8 {
                self as u8
            }
        }
    };
}
pub(crate) use scalar_enum;

/// `READ_ONCE` and `WRITE_ONCE` as a type, for a field that no one lock guards.
pub(crate) struct Unguarded<T: Scalar>(<T::Word as Word>::Atomic);

impl<T: Scalar> Unguarded<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(value.to_word().into())
    }

    pub(crate) fn get(&self) -> T {
        T::from_word(T::Word::load(&self.0))
    }

    pub(crate) fn set(&self, value: T) {
        value.to_word().store(&self.0)
    }
}

/// Written under the lock, and read anywhere.
pub(crate) struct SetUnder<L, T: Scalar>(Unguarded<T>, PhantomData<fn() -> L>);

impl<L, T: Scalar> SetUnder<L, T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Unguarded::new(value), PhantomData)
    }

    pub(crate) fn get(&self) -> T {
        self.0.get()
    }

    pub(crate) fn set(&self, _held: &L, value: T) {
        self.0.set(value)
    }
}

/// Read and written under the lock.
pub(crate) struct Under<L, T: Scalar>(Unguarded<T>, PhantomData<fn() -> L>);

impl<L, T: Scalar> Under<L, T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Unguarded::new(value), PhantomData)
    }

    pub(crate) fn get(&self, _held: &L) -> T {
        self.0.get()
    }

    pub(crate) fn set(&self, _held: &L, value: T) {
        self.0.set(value)
    }
}
