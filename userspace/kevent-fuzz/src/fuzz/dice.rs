// SPDX-License-Identifier: MIT OR Apache-2.0
//! Turns a step's bytes into decisions, one byte for each.

use fastrand::Rng;

pub type Step = [u8; 32];

pub struct Dice {
    bytes: std::array::IntoIter<u8, { size_of::<Step>() }>,
    /// Takes over when the bytes run out.
    more: Rng,
}

impl Dice {
    pub fn new(step: Step) -> Self {
        let [.., high, low] = step;
        Self {
            bytes: step.into_iter(),
            more: Rng::with_seed(u16::from_be_bytes([high, low]).into()),
        }
    }

    pub fn byte(&mut self) -> u8 {
        self.bytes.next().unwrap_or_else(|| self.more.u8(..))
    }

    /// A number under `bound`, which is from 1 to 256.
    pub fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// One of the choices, by weights that add up to 256 at most.
    pub fn weighted<T: Copy>(&mut self, choices: &[(usize, T)]) -> T {
        let total: usize = choices.iter().map(|choice| choice.0).sum();
        let mut roll = usize::from(self.byte()) * total / 256;
        for &(weight, choice) in choices {
            match roll.checked_sub(weight) {
                Some(rest) => roll = rest,
                None => return choice,
            }
        }
        unreachable!("the roll is under the total")
    }

    /// `usual`, but once in `odds` one of the others.
    pub fn mostly<T: Copy>(&mut self, usual: T, odds: usize, others: &[T]) -> T {
        if self.one_in(odds) {
            self.pick(others)
        } else {
            usual
        }
    }

    /// Any of up to eight flags together.
    pub fn flags(&mut self, flags: &[u32]) -> u32 {
        let chosen = self.byte();
        (flags.iter().enumerate())
            .filter(|(index, _)| (chosen >> index) & 1 == 1)
            .fold(0, |all, (_, flag)| all | flag)
    }

    /// What goes in a field that must be zero.
    pub fn reserved<T: From<bool>>(&mut self) -> T {
        self.one_in(64).into()
    }

    /// Once in a while, a flag that may not exist.
    pub fn stray_flag(&mut self) -> u32 {
        if self.one_in(64) {
            1 << self.below(32)
        } else {
            0
        }
    }
}
