// SPDX-License-Identifier: MIT OR Apache-2.0
//! What was measured. It passes from one boot to the next as JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::api::PerApi;

#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    /// The kernel's release.
    pub kernel: String,
    /// The CPUs on which time was measured.
    pub cpus: usize,
    pub rows: BTreeMap<String, Figures>,
    /// Kernel memory for each socket watch.
    pub watch_bytes: PerApi<f64>,
    /// Timers that were armed together, and then each reported once.
    pub timers_fired: Option<u64>,
    /// Events a second, by the number of producers and of consumers.
    pub throughput: BTreeMap<usize, PerApi<f64>>,
}

impl Results {
    pub fn row(&mut self, key: &str) -> &mut Figures {
        self.rows.entry(key.to_owned()).or_default()
    }
}

/// The cost of one operation.
#[derive(Default, Serialize, Deserialize)]
pub struct Figures {
    /// What was taken off each figure in `instructions`.
    pub bare_instructions: Option<f64>,
    pub instructions: PerApi<f64>,
    pub syscalls: PerApi<f64>,
    /// The median, with nothing taken off.
    pub nanoseconds: PerApi<f64>,
    /// kevent's time over that of the faster peer.
    pub time_ratio: Option<Quartiles>,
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
