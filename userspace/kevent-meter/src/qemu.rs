// SPDX-License-Identifier: MIT OR Apache-2.0
//! The part of QEMU's plugin interface that the meter uses. Debian has no
//! package with its header.

use std::ffi::{c_int, c_uint, c_void};

/// The version of the interface in QEMU 10.0.
pub const VERSION: c_int = 4;
pub const INLINE_ADD_U64: c_int = 0;
pub const CB_NO_REGS: c_int = 0;

/// A run of instructions with one entry, while it is being translated.
pub type Translation = *mut c_void;
pub type Instruction = *mut c_void;

/// `qemu_plugin_u64`: a number for each CPU, which translated code can add to.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Counter {
    scoreboard: *mut c_void,
    offset: usize,
}

// SAFETY: a scoreboard belongs to no thread.
unsafe impl Send for Counter {}

impl Counter {
    pub fn new() -> Self {
        Self {
            // SAFETY: any size will do. The scoreboard is zeroed, and never freed.
            scoreboard: unsafe { qemu_plugin_scoreboard_new(size_of::<u64>()) },
            offset: 0,
        }
    }

    /// Reads and clears the first CPU's number.
    pub fn take(self) -> u64 {
        // SAFETY: the scoreboard is alive, and every guest has a CPU 0.
        unsafe {
            let count = qemu_plugin_u64_get(self, 0);
            qemu_plugin_u64_set(self, 0, 0);
            count
        }
    }
}

unsafe extern "C" {
    fn qemu_plugin_scoreboard_new(size: usize) -> *mut c_void;
    fn qemu_plugin_u64_get(counter: Counter, cpu: c_uint) -> u64;
    fn qemu_plugin_u64_set(counter: Counter, cpu: c_uint, value: u64);

    pub fn qemu_plugin_tb_vaddr(block: Translation) -> u64;
    pub fn qemu_plugin_tb_n_insns(block: Translation) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: Translation, index: usize) -> Instruction;
    pub fn qemu_plugin_insn_data(instruction: Instruction, to: *mut u8, len: usize) -> usize;

    pub fn qemu_plugin_register_vcpu_tb_trans_cb(
        plugin: u64,
        callback: unsafe extern "C" fn(u64, Translation),
    );
    pub fn qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(
        block: Translation,
        op: c_int,
        counter: Counter,
        operand: u64,
    );
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Instruction,
        callback: extern "C" fn(c_uint, *mut c_void),
        flags: c_int,
        data: *mut c_void,
    );
}
