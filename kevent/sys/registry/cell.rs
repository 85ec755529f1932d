// SPDX-License-Identifier: GPL-2.0

//! A value of any type that belongs to the holder of one table.

use super::{Schema, Table};
use crate::sys::errno::EDEADLK;
use core::{cell::RefCell, ptr};
use kernel::prelude::*;

pub(crate) struct TableCell<T> {
    /// The address of the registry.
    owner: usize,
    value: RefCell<T>,
}

// SAFETY: `value` is only used with the table of the one live registry at that address.
unsafe impl<T: Send> Sync for TableCell<T> {}

impl<T> TableCell<T> {
    pub(crate) fn new<K: Schema>(table: &Table<K>, value: T) -> Self {
        Self {
            owner: ptr::from_ref(table).addr(),
            value: RefCell::new(value),
        }
    }

    /// Fails for another table, and from within itself.
    pub(crate) fn with<K: Schema, R>(
        &self,
        table: &Table<K>,
        use_it: impl FnOnce(&mut T) -> R,
    ) -> Result<R> {
        if ptr::from_ref(table).addr() != self.owner {
            return Err(EINVAL);
        }
        Ok(use_it(
            &mut *self.value.try_borrow_mut().map_err(|_| EDEADLK)?,
        ))
    }
}
