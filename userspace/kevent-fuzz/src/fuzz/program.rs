// SPDX-License-Identifier: MIT OR Apache-2.0
//! What the fuzzer makes up, varies and saves.

use fastrand::Rng;

use super::dice::Step;

const MOST_STEPS: usize = 240;
/// Variation starts when the corpus has this many programs.
const FOUNDERS: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub struct Program {
    /// Decides the surroundings: module parameters, namespaces and lanes.
    pub setting: Step,
    pub steps: Vec<Step>,
}

fn random_step(rng: &mut Rng) -> Step {
    std::array::from_fn(|_| rng.u8(..))
}

impl Program {
    /// A new program, or more often a variation of one in the corpus.
    pub fn next(rng: &mut Rng, corpus: &[Self]) -> Self {
        if corpus.len() < FOUNDERS || rng.u8(..4) == 0 {
            return Self {
                setting: random_step(rng),
                steps: (0..rng.usize(MOST_STEPS / 2..MOST_STEPS))
                    .map(|_| random_step(rng))
                    .collect(),
            };
        }
        // Later finds are the rarer ones.
        let index = rng.usize(..corpus.len()).max(rng.usize(..corpus.len()));
        let mut program = corpus[index].clone();
        for _ in 0..rng.usize(4..32) {
            let donor = &corpus[rng.usize(..corpus.len())];
            program.mutate(rng, donor);
        }
        program
    }

    fn mutate(&mut self, rng: &mut Rng, donor: &Self) {
        let len = self.steps.len();
        let (at, other) = (rng.usize(..len), rng.usize(..len));
        let byte = rng.usize(..size_of::<Step>());
        match rng.u8(..12) {
            0 => self.setting[byte] = rng.u8(..),
            1 => self.steps.swap(at, other),
            2 => self.steps.insert(at, self.steps[other]),
            3 | 4 => self.steps.insert(at, random_step(rng)),
            5 | 6 => drop(self.steps.drain(at..(at + 4).min(len))),
            7 => {
                let run = donor.steps.iter().skip(rng.usize(..donor.steps.len()));
                self.steps.splice(at..at, run.take(8).copied());
            }
            _ => self.steps[at][byte] = rng.u8(..),
        }
        self.steps.truncate(MOST_STEPS);
        if self.steps.is_empty() {
            self.steps.push(random_step(rng));
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.setting, self.steps.as_flattened()].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut steps = bytes
            .chunks(size_of::<Step>())
            .map(|step| step.try_into().ok());
        Some(Self {
            setting: steps.next()??,
            steps: steps.collect::<Option<_>>()?,
        })
    }
}
