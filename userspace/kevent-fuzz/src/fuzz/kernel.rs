// SPDX-License-Identifier: MIT OR Apache-2.0
//! The guest kernel's log and settings.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result, bail};

/// How KASAN, lockdep and their kin begin a report.
const TROUBLE: [&str; 4] = ["BUG:", "WARNING:", "INFO: task", "Call Trace:"];

pub struct Log(File);

impl Log {
    /// Starts at the log's end.
    pub fn open() -> Result<Self> {
        let mut file = (File::options().read(true).custom_flags(libc::O_NONBLOCK))
            .open("/dev/kmsg")
            .context("cannot open the kernel's log")?;
        file.seek(SeekFrom::End(0))?;
        Ok(Self(file))
    }

    /// Fails if the kernel has reported a fault since the last call.
    pub fn check(&mut self) -> Result<()> {
        let mut buffer = [0; 8192];
        loop {
            let line = match self.0.read(&mut buffer) {
                Ok(len) => String::from_utf8_lossy(&buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error).context("the kernel's log overflowed"),
            };
            if TROUBLE.iter().any(|mark| line.contains(mark)) {
                bail!("the kernel reported {:?}", line.trim_end());
            }
        }
    }
}

/// A file in sysfs or debugfs, which gets its first value back when dropped.
pub struct Knob {
    path: String,
    original: String,
    changed_to: Option<&'static str>,
}

impl Knob {
    fn open(path: String) -> Result<Self> {
        Ok(Self {
            original: fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?,
            path,
            changed_to: None,
        })
    }

    pub fn parameter(name: &str) -> Result<Self> {
        Self::open(format!("/sys/module/kevent/parameters/{name}"))
    }

    /// `None` stands for the first value.
    pub fn set(&mut self, value: Option<&'static str>) -> Result<()> {
        if std::mem::replace(&mut self.changed_to, value) != value {
            fs::write(&self.path, value.unwrap_or(&self.original))
                .with_context(|| format!("cannot write {}", self.path))?;
        }
        Ok(())
    }
}

impl Drop for Knob {
    fn drop(&mut self) {
        if let Err(error) = self.set(None) {
            eprintln!("{error:#}");
        }
    }
}

/// Lets `fail-nth` hit every kind of allocation, and without a word in the log.
pub fn allow_injected_faults() -> Result<Vec<Knob>> {
    let zeroed = |name| {
        let mut knob = Knob::open(format!("/sys/kernel/debug/{name}"))?;
        knob.set(Some("0"))?;
        Ok(knob)
    };
    [
        "failslab/verbose",
        "failslab/ignore-gfp-wait",
        "fail_page_alloc/verbose",
        "fail_page_alloc/ignore-gfp-wait",
        "fail_page_alloc/min-order",
        "fail_usercopy/verbose",
    ]
    .into_iter()
    .map(zeroed)
    .collect()
}
