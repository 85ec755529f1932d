// SPDX-License-Identifier: GPL-2.0

//! The file operations of `/dev/kevent`.

use crate::{
    calls,
    queue::Queue,
    sys::{
        device::Device,
        fasync::Fasync,
        file::{Backlink, File},
        user::UserAddr,
    },
};
use kernel::{
    iov::{IovIterDest, IovIterSource},
    mm::virt::VmaNew,
    prelude::*,
    seq_file::SeqFile,
    sync::{Arc, ArcBorrow},
};

// SAFETY: The backlink is a field.
unsafe impl Device for Queue {
    fn open() -> Result<Arc<Self>> {
        Queue::open()
    }

    fn backlink(&self) -> &Backlink {
        &self.file
    }

    #[inline]
    fn ioctl(this: ArcBorrow<'_, Self>, file: &File, command: u32, at: UserAddr) -> Result<usize> {
        calls::ioctl(file, &this, command, at)
    }

    fn read(&self, to: &mut IovIterDest<'_>, may_wait: bool) -> Result<usize> {
        calls::read(self, to, may_wait)
    }

    fn write(this: ArcBorrow<'_, Self>, from: &mut IovIterSource<'_>) -> Result<usize> {
        calls::write(&this, from)
    }

    fn mmap(&self, vma: &VmaNew) -> Result {
        self.ring_memory().ok_or(ENXIO)?.map(vma)
    }

    fn fasync(&self) -> &Fasync {
        Queue::fasync(self)
    }

    fn show(&self, out: &SeqFile, is_full: &dyn Fn() -> bool) {
        // It only fails if the reader is being killed.
        let _ = self.describe(out, is_full);
    }
}
