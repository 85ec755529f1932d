// SPDX-License-Identifier: MIT OR Apache-2.0
//! The calls with which a process can lose its way to the device, or its right to it.

use std::ffi::{c_char, c_int, c_long, c_ulong, c_void};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{gid_t, uid_t};

use crate::{next, spare};

static TRIED: AtomicBool = AtomicBool::new(false);

/// Whether this program has made one of these calls.
pub fn was_tried() -> bool {
    TRIED.load(Relaxed)
}

/// Makes one of these calls.
pub fn guard<T>(call: impl FnOnce() -> T) -> T {
    TRIED.store(true, Relaxed);
    spare::keep_across(call)
}

/// Whether a system call is one of them.
#[inline]
pub fn is_confining(number: c_long) -> bool {
    matches!(
        number,
        libc::SYS_setuid
            | libc::SYS_setreuid
            | libc::SYS_setresuid
            | libc::SYS_setfsuid
            | libc::SYS_setgid
            | libc::SYS_setregid
            | libc::SYS_setresgid
            | libc::SYS_setfsgid
            | libc::SYS_setgroups
            | libc::SYS_capset
            | libc::SYS_chroot
            | libc::SYS_pivot_root
            | libc::SYS_mount
            | libc::SYS_move_mount
            | libc::SYS_umount2
            | libc::SYS_setns
            | libc::SYS_unshare
            | libc::SYS_landlock_restrict_self
    )
}

macro_rules! guarded {
    ($(fn $name:ident($($argument:ident: $type:ty),*);)*) => {
        next::hidden! { $(fn $name($($argument: $type),*) -> c_int;)* }

        $(
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> c_int {
                // SAFETY: the arguments are the caller's.
                guard(|| unsafe { hidden::$name($($argument),*) })
            }
        )*
    };
}

guarded! {
    fn setuid(user: uid_t);
    fn seteuid(user: uid_t);
    fn setreuid(real: uid_t, effective: uid_t);
    fn setresuid(real: uid_t, effective: uid_t, saved: uid_t);
    fn setfsuid(user: uid_t);
    fn setgid(group: gid_t);
    fn setegid(group: gid_t);
    fn setregid(real: gid_t, effective: gid_t);
    fn setresgid(real: gid_t, effective: gid_t, saved: gid_t);
    fn setfsgid(group: gid_t);
    fn setgroups(count: usize, groups: *const gid_t);
    fn initgroups(user: *const c_char, group: gid_t);
    fn capset(header: *mut c_void, data: *const c_void);
    fn chroot(root: *const c_char);
    fn pivot_root(root: *const c_char, old: *const c_char);
    fn mount(
        source: *const c_char, target: *const c_char, kind: *const c_char, flags: c_ulong,
        data: *const c_void
    );
    fn move_mount(
        from_fd: c_int, from: *const c_char, to_fd: c_int, to: *const c_char, flags: u32
    );
    fn umount(target: *const c_char);
    fn umount2(target: *const c_char, flags: c_int);
    fn setns(fd: c_int, kind: c_int);
    fn unshare(flags: c_int);
}
