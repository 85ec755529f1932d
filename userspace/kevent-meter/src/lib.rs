// SPDX-License-Identifier: MIT OR Apache-2.0
//! A QEMU plugin that counts what a one-CPU guest executes, for kevent-bench.
//!
//! Load it with `-plugin libkevent_meter.so,reading=FILE`. Whenever the guest
//! executes [`x86::MARK`], FILE is replaced with the counts since the last mark:
//! a line of `ADDRESS INSTRUCTIONS ATOMICS`, in decimal, for each block that ran.

mod qemu;
mod x86;

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr, c_char, c_int, c_uint, c_void};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{process, ptr};

use qemu::*;

/// Straight-line code. Translations that agree in all of this share a counter.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Block {
    address: u64,
    instructions: u64,
    atomics: u64,
}

static READING: OnceLock<PathBuf> = OnceLock::new();

/// How often each block has run since the last mark.
fn runs() -> MutexGuard<'static, BTreeMap<Block, Counter>> {
    static RUNS: Mutex<BTreeMap<Block, Counter>> = Mutex::new(BTreeMap::new());

    RUNS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn write_reading(path: &Path) -> io::Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    for (block, counter) in runs().iter() {
        let times = counter.take();
        if times != 0 {
            let (instructions, atomics) = (times * block.instructions, times * block.atomics);
            writeln!(file, "{} {instructions} {atomics}", block.address)?;
        }
    }
    file.flush()
}

extern "C" fn on_mark(_cpu: c_uint, _data: *mut c_void) {
    let Some(path) = READING.get() else { return };
    if let Err(error) = write_reading(path) {
        // The guest would take an old or partial file for this reading.
        eprintln!("kevent-meter: cannot write {path:?}: {error}");
        process::abort();
    }
}

/// # Safety
///
/// QEMU is translating `translation`.
unsafe extern "C" fn on_translation(_plugin: u64, translation: Translation) {
    // SAFETY: the translation and its instructions are valid during this call,
    // the indices are below their number, and `buffer` is writable for its length.
    unsafe {
        let length = qemu_plugin_tb_n_insns(translation);
        let mut block = Block {
            address: qemu_plugin_tb_vaddr(translation),
            instructions: length as u64,
            atomics: 0,
        };
        for index in 0..length {
            let instruction = qemu_plugin_tb_get_insn(translation, index);
            let mut buffer = [0; x86::LONGEST];
            let size = qemu_plugin_insn_data(instruction, buffer.as_mut_ptr(), buffer.len());
            let code = &buffer[..size];
            block.atomics += u64::from(x86::is_atomic(code));
            if code == x86::MARK {
                let data = ptr::null_mut();
                qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_mark, CB_NO_REGS, data);
            }
        }
        let counter = *runs().entry(block).or_insert_with(Counter::new);
        qemu_plugin_register_vcpu_tb_exec_inline_per_vcpu(translation, INLINE_ADD_U64, counter, 1);
    }
}

#[unsafe(export_name = "qemu_plugin_version")]
static PLUGIN_VERSION: c_int = VERSION;

/// # Safety
///
/// `argv` holds `argc` C strings, and `plugin` is QEMU's name for this plugin.
#[unsafe(no_mangle)]
unsafe extern "C" fn qemu_plugin_install(
    plugin: u64,
    _info: *const c_void,
    argc: c_int,
    argv: *const *const c_char,
) -> c_int {
    // SAFETY: there is a first string.
    let argument = (argc == 1).then(|| unsafe { CStr::from_ptr(*argv) });
    let Some(path) = argument.and_then(|text| text.to_bytes().strip_prefix(b"reading=")) else {
        eprintln!("kevent-meter: the one argument is reading=FILE");
        return 1;
    };
    READING.get_or_init(|| OsStr::from_bytes(path).into());
    // SAFETY: the callback has the type that QEMU calls it with.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(plugin, on_translation) };
    0
}
