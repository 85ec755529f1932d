// SPDX-License-Identifier: MIT OR Apache-2.0
//! Opening a queue, and what is said when that fails.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::{fs, io};

use kevent::{Queue, RingMode, Watch, sys};

use crate::support::*;

#[track_caller]
fn assert_advice(result: io::Result<Queue>, kind: ErrorKind, advice: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind);
    assert!(error.to_string().contains(advice), "{error}");
}

#[test]
fn info_gives_the_abi_and_types() -> Result {
    let info = Queue::new()?.info()?;
    assert_eq!(info.abi_version, sys::KEVENT_ABI_VERSION);
    assert!((sys::KEVENT_SOCKET..=sys::KEVENT_HANDLE).all(|type_| info.types & (1 << type_) != 0));
    Ok(())
}

#[test]
fn a_missing_node_of_a_loaded_module_points_to_the_container() {
    let node = scratch_directory("missing").join("kevent");
    assert_advice(
        Queue::builder().device(node).open(),
        ErrorKind::NotFound,
        "container",
    );
}

#[test]
fn a_forbidden_node_points_to_the_udev_rule() -> Result {
    let node = scratch_directory("forbidden").join("kevent");
    assert!(
        Command::new("cp")
            .args(["-a", "/dev/kevent"])
            .arg(&node)
            .status()?
            .success()
    );
    fs::set_permissions(&node, fs::Permissions::from_mode(0o600))?;
    let builder = Queue::builder().device(node);
    builder.open()?;
    fork(|| {
        become_nobody();
        assert_advice(builder.open(), ErrorKind::PermissionDenied, "udev rule");
        Ok(())
    })
    .join();
    Ok(())
}

#[test]
fn another_device_is_told_apart() {
    assert_advice(
        Queue::builder().device("/dev/null").open(),
        ErrorKind::Unsupported,
        "not a kevent device",
    );
}

#[test]
fn bad_sizes_are_explained() {
    for (slots, advice) in [
        (0, "power of two"),
        (100, "power of two"),
        (1 << 30, "at most"),
    ] {
        assert_advice(
            Queue::builder().ring(RingMode::Eager, slots).open(),
            ErrorKind::InvalidInput,
            advice,
        );
    }
    for most in [0, u32::MAX] {
        assert_advice(
            Queue::builder().max_watches(most).open(),
            ErrorKind::InvalidInput,
            "max_watches",
        );
    }
}

#[test]
fn a_full_queue_says_so_and_recovers() -> Result {
    let queue = Queue::builder().max_watches(1).open()?;
    assert_fails(
        queue.add(Watch::user().priority(32), 0),
        ErrorKind::InvalidInput,
    );
    let only = queue.add(Watch::user(), 0)?;
    assert_fails(queue.add(Watch::user(), 0), ErrorKind::QuotaExceeded);
    queue.remove(only)?;
    queue.add(Watch::user(), 0).map(drop)
}

/// Without the module there is neither a node nor an entry in sysfs.
#[test]
fn a_missing_module_points_to_modprobe() {
    fork(|| {
        let none = std::ptr::null();
        // SAFETY: the strings are C strings, and only this child's own mounts change.
        unsafe {
            assert_eq!(libc::unshare(libc::CLONE_NEWNS), 0);
            assert_eq!(
                libc::mount(
                    none,
                    c"/".as_ptr(),
                    none,
                    libc::MS_REC | libc::MS_PRIVATE,
                    none.cast()
                ),
                0
            );
            for hidden in [c"/dev", c"/sys"] {
                assert_eq!(
                    libc::mount(
                        c"empty".as_ptr(),
                        hidden.as_ptr(),
                        c"tmpfs".as_ptr(),
                        0,
                        none.cast()
                    ),
                    0
                );
            }
        }
        assert_advice(Queue::new(), ErrorKind::NotFound, "modprobe kevent");
        Ok(())
    })
    .join();
}
