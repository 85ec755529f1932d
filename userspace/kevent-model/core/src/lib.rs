// SPDX-License-Identifier: MIT OR Apache-2.0
//! `core`, but for its atomics. A crate that depends on this one as `core` gets the machine's.

pub use core::*;

pub mod sync {
    pub mod atomic {
        pub use core::sync::atomic::{Ordering, fence};
        use machine::atomic::Atomic;
        pub use machine::atomic::AtomicPtr;

        pub type AtomicBool = Atomic<bool>;
        pub type AtomicU8 = Atomic<u8>;
        pub type AtomicU16 = Atomic<u16>;
        pub type AtomicU32 = Atomic<u32>;
        pub type AtomicU64 = Atomic<u64>;
        pub type AtomicI64 = Atomic<i64>;
        pub type AtomicUsize = Atomic<usize>;
    }
}
