// SPDX-License-Identifier: MIT OR Apache-2.0
//! A simulated multiprocessor, on shuttle's threads.
//!
//! Each thread stands for a task with a CPU of its own. All run on one thread of the host, and
//! take turns only at a lock, an atomic or a sleep, so memory is sequentially consistent.

pub mod atomic;
pub mod cpu;
pub mod heap;
pub mod irq;
pub mod lock;
mod races;
pub mod search;
mod trace;
