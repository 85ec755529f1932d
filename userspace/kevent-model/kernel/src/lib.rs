// SPDX-License-Identifier: MIT OR Apache-2.0
//! As much of the `kernel` crate as the checked files use, on the simulated machine.

pub mod alloc;
pub mod bindings;
pub mod error;
pub mod init;
pub mod rbtree;
pub mod sync;
pub mod types;
pub mod vec;

pub mod prelude {
    pub use crate::{
        CStrExt,
        alloc::{BoxExt, GFP_KERNEL_ACCOUNT, KBox},
        error::{Error, Result, code::*},
        init::{PinInit, PinnedDrop},
        pin_init, static_assert,
        vec::KVVec,
    };
    pub use macros::{pin_data, pinned_drop};
    pub use std::{
        ffi::{CStr, c_int, c_uint, c_void},
        pin::Pin,
    };
}

pub mod seq_file {
    #[derive(Default)]
    pub struct SeqFile(pub std::cell::RefCell<String>);
}

pub trait CStrExt {
    /// The stand-ins for C take the string itself.
    fn as_char_ptr(&self) -> &Self {
        self
    }
}

impl CStrExt for std::ffi::CStr {}

#[macro_export]
macro_rules! seq_print {
    ($out:expr, $($format:tt)*) => { $out.0.borrow_mut().push_str(&format!($($format)*)) };
}

#[macro_export]
macro_rules! static_assert {
    ($condition:expr) => {
        const _: () = assert!($condition);
    };
}

#[macro_export]
macro_rules! container_of {
    ($field:expr, $container:ty, $name:ident) => {
        $field
            .byte_sub(::std::mem::offset_of!($container, $name))
            .cast::<$container>()
    };
}

#[macro_export]
macro_rules! static_lock_class {
    () => {
        ::std::pin::Pin::new(&$crate::sync::LockClassKey)
    };
}
