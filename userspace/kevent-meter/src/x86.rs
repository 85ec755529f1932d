// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tells x86-64 instructions apart by their bytes.

pub const LONGEST: usize = 15;

/// `movabs r11, "ke-meter"`, with which the guest asks for a reading.
pub const MARK: &[u8] = b"\x49\xbbke-meter";

const LOCK: u8 = 0xf0;

fn is_prefix(byte: u8) -> bool {
    matches!(
        byte,
        0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | LOCK | 0xf2 | 0xf3
    )
}

/// Whether the instruction is a locked operation or, as dear, a full barrier.
pub fn is_atomic(code: &[u8]) -> bool {
    let prefixes = code.iter().take_while(|&&byte| is_prefix(byte)).count();
    match code.split_at(prefixes) {
        (prefixes, _) if prefixes.contains(&LOCK) => true,
        // `xchg` locks of itself, unless both operands are registers.
        (_, [0x86 | 0x87, modrm, ..]) => modrm >> 6 != 0b11,
        // `mfence`
        ([], [0x0f, 0xae, 0xf0..=0xf7]) => true,
        _ => false,
    }
}
