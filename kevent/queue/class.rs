// SPDX-License-Identifier: GPL-2.0

//! A priority and a group.

use crate::{abi::*, sys::cell::Scalar};

pub(super) const GROUPS: usize = KEVENT_GROUP_MAX as usize + 1;
pub(super) const PRIORITIES: usize = KEVENT_PRIORITY_MAX as usize + 1;

/// The two as bytes, in the order that a record has them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Class(u16);

impl Class {
    /// The one that most watches have.
    pub(super) const LOWEST: Self = Self(0);

    /// Values that are out of range become the largest.
    pub(crate) fn new(priority: u8, group: u8) -> Self {
        let priority = priority.min(KEVENT_PRIORITY_MAX as u8);
        Self(u16::from_le_bytes([
            priority,
            group.min(KEVENT_GROUP_MAX as u8),
        ]))
    }

    /// That of a record whose tag is valid.
    pub(crate) fn of(record: &Record) -> Self {
        Self(record.tag.class())
    }

    pub(super) fn tag(self) -> Tag {
        let [priority, group] = self.0.to_le_bytes();
        Tag::new(0, priority, group)
    }

    pub(crate) fn priority(self) -> u8 {
        self.0.to_le_bytes()[0] % PRIORITIES as u8
    }

    pub(crate) fn group(self) -> u8 {
        self.0.to_le_bytes()[1] % GROUPS as u8
    }

    /// Its position among all classes, from the lowest.
    pub(super) fn rank(self) -> usize {
        usize::from(self.priority()) * GROUPS + usize::from(self.group())
    }
}

impl Scalar for Class {
    type Word = u16;

    fn from_word(word: u16) -> Self {
        Self(word)
    }

    fn to_word(self) -> u16 {
        self.0
    }
}

impl Scalar for Option<Class> {
    type Word = u16;

    fn from_word(word: u16) -> Self {
        (word != u16::MAX).then_some(Class(word))
    }

    fn to_word(self) -> u16 {
        self.map_or(u16::MAX, |class| class.0)
    }
}
