// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tells whether the preload library will get into a program.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, ptr};

use super::binary::Binary;
use crate::output::quote;

const ELF_MAGIC: &[u8] = b"\x7fELF";
/// The kernel follows no more `#!` lines than this.
const INTERPRETERS: usize = 4;

/// The mode of a regular file.
fn mode(file: &Path) -> Option<u32> {
    let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
    Some(metadata.permissions().mode())
}

/// The start of a file, which holds its `#!` line or its ELF magic.
fn head(file: &Path) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    File::open(file)?.take(4096).read_to_end(&mut head)?;
    Ok(head)
}

pub fn is_elf(file: &Path) -> io::Result<bool> {
    Ok(mode(file).is_some() && head(file)?.starts_with(ELF_MAGIC))
}

fn may_execute(file: &Path) -> bool {
    CString::new(file.as_os_str().as_bytes()).is_ok_and(|path| {
        // SAFETY: the path is a C string.
        unsafe { libc::faccessat(libc::AT_FDCWD, path.as_ptr(), libc::X_OK, libc::AT_EACCESS) == 0 }
    })
}

/// The file that `execvp` would run.
fn find(name: &OsStr) -> Option<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Some(name.into());
    }
    env::split_paths(&env::var_os("PATH").unwrap_or("/bin:/usr/bin".into()))
        .map(|directory| directory.join(name))
        .find(|file| mode(file).is_some() && may_execute(file))
}

/// The program that a `#!` line names, looking through env(1).
fn interpreter(line: &[u8]) -> Option<PathBuf> {
    let line = line.split(|&byte| byte == b'\n').next()?;
    let words = line.split(u8::is_ascii_whitespace);
    let mut words = words.filter(|word| !word.is_empty());
    let first = Path::new(OsStr::from_bytes(words.next()?));
    let name = words.find(|word| *word != b"-S" && !word.contains(&b'='));
    match name.filter(|name| first.ends_with("env") && !name.starts_with(b"-")) {
        Some(name) => find(OsStr::from_bytes(name)),
        None => Some(first.into()),
    }
}

/// The regular file that runs in the end: the program, or its interpreter.
fn executable(name: &OsStr) -> Option<PathBuf> {
    let mut file = find(name)?;
    for _ in 0..=INTERPRETERS {
        mode(&file)?;
        // A set-uid program is often not readable.
        match head(&file).unwrap_or_default().strip_prefix(b"#!") {
            Some(line) => file = interpreter(line)?,
            None => return Some(file),
        }
    }
    None
}

fn has_capabilities(file: &Path) -> bool {
    let name = c"security.capability";
    CString::new(file.as_os_str().as_bytes()).is_ok_and(|path| {
        // SAFETY: both are C strings, and with a size of 0 nothing is written.
        unsafe { libc::getxattr(path.as_ptr(), name.as_ptr(), ptr::null_mut(), 0) > 0 }
    })
}

/// Why the loader may be told to ignore `LD_PRELOAD`.
fn privilege(file: &Path) -> Option<&'static str> {
    // SAFETY: these calls take nothing and cannot fail.
    let (real, effective) = unsafe {
        (
            (libc::getuid(), libc::getgid()),
            (libc::geteuid(), libc::getegid()),
        )
    };
    if mode(file)? & (libc::S_ISUID | libc::S_ISGID) != 0 {
        Some("is set-uid or set-gid; if that changes its ids, it")
    } else if real != effective {
        Some("starts with effective ids that are not its real ones, so it")
    } else if real.0 != 0 && has_capabilities(file) {
        Some("has file capabilities, so it")
    } else {
        None
    }
}

/// Why the library cannot be loaded into a program, or would not get its calls.
fn build(file: &Path, library: &Path) -> Option<&'static str> {
    if *head(file).ok()?.strip_prefix(ELF_MAGIC)?.first()? == libc::ELFCLASS32 {
        return Some("is a 32-bit program, so it");
    }
    let mut program = Binary::open(file)?;
    let loader = program.loader();
    if Binary::open(library).is_some_and(|it| it.machine() != program.machine()) {
        Some("is for another processor than the library, so it")
    } else if loader.is_none() && !program.is_library() {
        Some("is statically linked, so it")
    } else if loader
        .is_some_and(|name| name.starts_with(b"ld-musl") || name.starts_with(b"ld-uClibc"))
    {
        Some("is not linked with glibc, so it")
    } else if program.is_go() {
        Some("is a Go program, which makes its own system calls, so it")
    } else {
        None
    }
}

/// Whether every user can reach and read a file, given by its canonical path.
fn is_public(file: &Path) -> bool {
    let allows = |path: &Path, bit| {
        path.metadata()
            .is_ok_and(|it| it.permissions().mode() & bit != 0)
    };
    allows(file, libc::S_IROTH) && file.ancestors().skip(1).all(|it| allows(it, libc::S_IXOTH))
}

fn is_shell(file: &Path) -> bool {
    let shells = fs::read_to_string("/etc/shells").unwrap_or_default();
    let mut shells = shells.lines().flat_map(fs::canonicalize);
    file.canonicalize()
        .is_ok_and(|file| shells.any(|shell| shell == file))
}

/// Whether a program looks as if it could start another one as a different user.
fn may_switch_user(file: &Path) -> bool {
    let switches = |name: &str| matches!(name, "setuid" | "seteuid" | "setreuid" | "setresuid");
    let starts = |name: &str| {
        let families = ["execl", "execv", "fexecve", "posix_spawn"];
        matches!(name, "system" | "popen") || families.iter().any(|it| name.starts_with(it))
    };
    // SAFETY: the call takes nothing and cannot fail.
    let is_root = unsafe { libc::geteuid() } == 0;
    let does_both = |mut program: Binary| program.imports(switches) && program.imports(starts);
    // A shell has those calls only to give up being set-uid.
    is_root && Binary::open(file).is_some_and(does_both) && !is_shell(file)
}

/// What will or may keep a program on epoll, as far as its file tells.
pub fn obstacle(name: &OsStr, library: &Path) -> Option<String> {
    let file = executable(name)?;
    let reason = match privilege(&file).or_else(|| build(&file, library)) {
        Some(reason) => reason.to_owned(),
        None if !is_public(library) && may_switch_user(&file) => format!(
            "can change its user; if that user cannot read {}, what it then starts",
            quote(library)
        ),
        None => return None,
    };
    Some(format!(
        "{} {reason} will use epoll and not kevent",
        quote(file)
    ))
}
