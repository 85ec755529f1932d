// SPDX-License-Identifier: MIT OR Apache-2.0
//! Processes, which are numbers and never exit. Their threads have no numbers of their own.

use super::task::Task;
use kernel::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Thread,
    Process,
}

/// One more than [`Task::process`], as pids start at 1.
pub(crate) struct Pid(i32);

impl Pid {
    pub(crate) fn find(number: i32) -> Result<Self> {
        Ok(Self(number))
    }

    pub(crate) fn current(_scope: Scope) -> Self {
        Self(Task::current().process.get() + 1)
    }

    pub(crate) fn is_of(&self, task: &Task, _scope: Scope) -> bool {
        task.process.get() + 1 == self.0
    }

    pub(crate) fn address(&self) -> usize {
        self.0 as usize
    }

    pub(crate) fn number_here(&self) -> u32 {
        self.0 as u32
    }

    pub(crate) fn process(&self) -> Result<(Self, bool)> {
        Ok((Self(self.0), true))
    }

    pub(crate) fn may_signal(&self) -> Result {
        Ok(())
    }
}
