// SPDX-License-Identifier: MIT OR Apache-2.0
//! The kernel configuration that the module's files are compiled for.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The registry then keeps no spare blocks, so the model's heap sees every free.
    println!("cargo::rustc-cfg=CONFIG_KASAN");
}
