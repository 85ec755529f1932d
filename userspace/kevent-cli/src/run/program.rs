// SPDX-License-Identifier: MIT OR Apache-2.0
//! Tells whether the preload library will get into a program.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

const ELF_MAGIC: &[u8] = b"\x7fELF";
/// The kernel follows no more `#!` lines than this.
const INTERPRETERS: usize = 4;

/// The mode of a regular file.
fn mode(file: &Path) -> Option<u32> {
    let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
    Some(metadata.permissions().mode())
}

/// The start of a file, which holds its `#!` line or its program headers.
fn head(file: &Path) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    File::open(file)?.take(4096).read_to_end(&mut head)?;
    Ok(head)
}

pub fn is_elf(file: &Path) -> io::Result<bool> {
    Ok(mode(file).is_some() && head(file)?.starts_with(ELF_MAGIC))
}

/// The file that `execvp` would run.
pub fn find(name: &OsStr) -> Option<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Some(name.into());
    }
    env::split_paths(&env::var_os("PATH").unwrap_or("/bin:/usr/bin".into()))
        .map(|directory| directory.join(name))
        .find(|file| mode(file).is_some_and(|mode| mode & 0o111 != 0))
}

/// Whether a 64-bit ELF file names no dynamic loader.
fn is_static(elf: &[u8]) -> Option<bool> {
    use libc::Elf64_Ehdr as Header;
    use std::mem::offset_of;

    let field = |offset| elf.get(offset..);
    let table = u64::from_ne_bytes(*field(offset_of!(Header, e_phoff))?.first_chunk()?);
    let count = u16::from_ne_bytes(*field(offset_of!(Header, e_phnum))?.first_chunk()?);
    let size = size_of::<libc::Elf64_Phdr>();
    let segments = field(table.try_into().ok()?)?.get(..usize::from(count) * size)?;
    let is_loader = |segment: &[u8]| segment.starts_with(&libc::PT_INTERP.to_ne_bytes());
    Some(!segments.chunks(size).any(is_loader))
}

/// What keeps the library out of a program or of its interpreter, and which file that is.
pub fn obstacle(mut file: PathBuf) -> Option<(PathBuf, &'static str)> {
    for _ in 0..=INTERPRETERS {
        let set_id = mode(&file)? & (libc::S_ISUID | libc::S_ISGID) != 0;
        // A set-uid program is often not readable.
        let head = head(&file).unwrap_or_default();
        if let Some(line) = head.strip_prefix(b"#!") {
            let mut words = line.trim_ascii_start().split(u8::is_ascii_whitespace);
            file = OsStr::from_bytes(words.next()?).into();
            continue;
        }
        let reason = if set_id {
            "is set-uid or set-gid; if that changes its ids, it will use epoll and not kevent"
        } else if *head.strip_prefix(ELF_MAGIC)?.first()? == libc::ELFCLASS32 {
            "is a 32-bit program, so it will use epoll and not kevent"
        } else if is_static(&head)? {
            "is statically linked, so it will use epoll and not kevent"
        } else {
            return None;
        };
        return Some((file, reason));
    }
    None
}
