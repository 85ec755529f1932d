// SPDX-License-Identifier: MIT OR Apache-2.0
//! What was measured. It passes from one boot to the next as JSON.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::{AddAssign, Neg};

use serde::{Deserialize, Serialize};

use crate::api::{Api, PerApi};

#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    /// The kernel's release.
    pub kernel: String,
    /// The emulator and the hardware, where the report was told them.
    pub machine: Option<String>,
    /// The CPUs on which time was measured.
    pub cpus: usize,
    pub rows: BTreeMap<String, Figures>,
    /// Kernel memory for each socket watch.
    pub watch_bytes: PerApi<f64>,
    /// The same for an idle directory, with inotify in the place of epoll.
    #[serde(default)]
    pub directory_bytes: PerApi<f64>,
    /// All memory for each idle client of the HTTP server, with mio in the place of epoll.
    #[serde(default)]
    pub client_bytes: PerApi<f64>,
    /// Timers that were armed together, and then each reported once.
    pub timers_fired: Option<u64>,
    /// Events a second, by the number of producers and of consumers.
    pub throughput: BTreeMap<usize, PerApi<f64>>,
    /// The part of the time for which the CPUs ran, around those trials.
    pub cpu_share: Option<f64>,
}

impl Results {
    /// kevent's events a second over epoll's, with `pairs` pairs of threads.
    pub fn throughput_ratio(&self, pairs: usize) -> Option<f64> {
        let rates = self.throughput.get(&pairs)?;
        Some(rates[Api::Kevent]? / rates[Api::Epoll]?)
    }

    pub fn row(&mut self, key: &str) -> &mut Figures {
        self.rows.entry(key.to_owned()).or_default()
    }
}

/// The cost of one operation.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    /// The row's bare I/O, which most rows take off the counts below.
    pub bare_instructions: Option<f64>,
    pub bare_atomics: Option<f64>,
    pub instructions: PerApi<f64>,
    pub atomics: PerApi<f64>,
    pub syscalls: PerApi<f64>,
    pub profiles: PerApi<Profile>,
    /// The median, with nothing taken off.
    pub nanoseconds: PerApi<f64>,
    /// kevent's time over that of the faster peer.
    pub time_ratio: Option<Quartiles>,
    /// The part of the time for which the CPUs ran, around those trials.
    pub cpu_share: Option<f64>,
}

/// The cost of one operation, by function.
pub type Profile = BTreeMap<String, Counts>;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub instructions: f64,
    pub atomics: f64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.instructions += other.instructions;
        self.atomics += other.atomics;
    }
}

impl Neg for Counts {
    type Output = Self;

    fn neg(self) -> Self {
        Self {
            instructions: -self.instructions,
            atomics: -self.atomics,
        }
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        parts.for_each(|part| sum += part);
        sum
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Quartiles {
    pub lower: f64,
    pub median: f64,
    pub upper: f64,
}

impl Quartiles {
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut samples = Vec::from_iter(samples);
        samples.sort_by(f64::total_cmp);
        let last = samples.len().checked_sub(1)?;
        Some(Self {
            lower: samples[last / 4],
            median: samples[last / 2],
            upper: samples[last - last / 4],
        })
    }
}
