// SPDX-License-Identifier: MIT OR Apache-2.0
//! What an ELF file says about itself. A part that cannot be read says nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use elf::endian::AnyEndian;
use elf::{ElfStream, abi};

/// No loader's path or note that matters here is longer.
const MOST_BYTES: u64 = 4096;

pub struct Binary {
    file: File,
    elf: ElfStream<AnyEndian, File>,
}

impl Binary {
    pub fn open(path: &Path) -> Option<Self> {
        let file = File::open(path).ok()?;
        let elf = ElfStream::open_stream(file.try_clone().ok()?).ok()?;
        Some(Self { file, elf })
    }

    pub fn machine(&self) -> u16 {
        self.elf.ehdr.e_machine
    }

    /// The start of each segment of a type.
    fn segments(&self, kind: u32) -> impl Iterator<Item = Vec<u8>> {
        let segments = self.elf.segments().iter();
        let segments = segments.filter(move |segment| segment.p_type == kind);
        segments.filter_map(|segment| {
            let mut bytes = vec![0; segment.p_filesz.min(MOST_BYTES) as usize];
            self.file.read_exact_at(&mut bytes, segment.p_offset).ok()?;
            Some(bytes)
        })
    }

    /// The file name of its dynamic loader.
    pub fn loader(&self) -> Option<Vec<u8>> {
        let path = self.segments(abi::PT_INTERP).next()?;
        let path = path.split(|&byte| byte == 0).next()?;
        Some(path.rsplit(|&byte| byte == b'/').next()?.to_vec())
    }

    /// Whether it has a library's name, as the loader has and a static program has not.
    pub fn is_library(&mut self) -> bool {
        let table = self.elf.dynamic().ok().flatten();
        table.is_some_and(|table| table.iter().any(|entry| entry.d_tag == abi::DT_SONAME))
    }

    pub fn is_go(&mut self) -> bool {
        // The type and the owner of the note with Go's build id, which outlives stripping.
        let note = [4u32.to_ne_bytes(), *b"Go\0\0"].concat();
        let has_note = |notes: Vec<u8>| notes.windows(note.len()).any(|bytes| bytes == note);
        self.segments(abi::PT_NOTE).any(has_note)
            || [".go.buildinfo", ".gopclntab"]
                .iter()
                .any(|name| matches!(self.elf.section_header_by_name(name), Ok(Some(_))))
    }

    /// Whether it takes from a library a function whose name is `wanted`.
    pub fn imports(&mut self, wanted: impl Fn(&str) -> bool) -> bool {
        let Ok(Some((symbols, names))) = self.elf.dynamic_symbol_table() else {
            return false;
        };
        let mut imports = symbols.iter().filter(|symbol| symbol.is_undefined());
        imports.any(|symbol| names.get(symbol.st_name as usize).is_ok_and(&wanted))
    }
}
