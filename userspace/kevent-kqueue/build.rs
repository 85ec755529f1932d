// SPDX-License-Identifier: MIT OR Apache-2.0
//! Names the shared library. The number changes only if the C ABI breaks.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libkevent-kqueue.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
