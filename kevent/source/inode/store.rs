// SPDX-License-Identifier: GPL-2.0

//! What a queue keeps of the changes to its inodes: one journal, and the logs of single watches.

use super::spool::{Entry, Loan, Reader, Refusal, Spare, Spool};
use crate::{
    abi::*,
    queue::{Queue, Table},
    sys::{cell::Under, param, payer::Payer, slot::Slot},
};
use core::mem::offset_of;
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{Arc, SpinLock},
};

/// What a full journal can still take of overflows and endings: 50,000 or so.
const RESERVE: u32 = 2 << 20;

/// A change, as one watch sees it.
#[derive(Clone, Copy)]
pub(super) struct Change<'a> {
    pub(super) event: u32,
    pub(super) cookie: u32,
    /// Empty for the watched inode itself.
    pub(super) name: &'a [u8],
}

/// Where a watch records its changes.
pub(super) enum Book {
    None,
    Log {
        /// There only while something is unread.
        spool: Slot<Spool>,
        limit: u32,
        gap: Under<Books, bool>,
    },
    Journal {
        /// The end of its last overflow entry. Until that is read, it stands for later changes.
        silent_until: Under<Books, u64>,
    },
}

impl Book {
    pub(super) fn log() -> Self {
        Self::Log {
            spool: Slot::new(),
            limit: param::name_log_bytes(),
            gap: Under::new(false),
        }
    }

    pub(super) fn journal() -> Self {
        Self::Journal {
            silent_until: Under::new(0),
        }
    }

    /// An empty one of the same sort.
    pub(super) fn blank(&self) -> Self {
        match self {
            Self::None => Self::None,
            Self::Log { .. } => Self::log(),
            Self::Journal { .. } => Self::journal(),
        }
    }
}

/// What the store's lock guards, besides each [`Book`].
#[derive(Default)]
pub(super) struct Books {
    journal: Spool,
    /// The journal could not even say who lost a change, and takes nothing until it has been read.
    gap: bool,
    spare: Spare,
    /// An empty one, for a log that could not get its own.
    spare_spool: Option<KBox<Spool>>,
}

#[pin_data]
pub(super) struct Store {
    /// Whoever changes a file waits for it, so no holder may sleep or be preempted.
    #[pin]
    books: SpinLock<Books>,
    payer: Payer,
    journal_bytes: u32,
}

impl Store {
    pub(super) fn of(queue: &Queue) -> Option<&Arc<Self>> {
        queue.extension()
    }

    /// Gives the queue a store, at the caller's expense, if it has none.
    #[inline]
    pub(super) fn provide(table: &Table) -> Result {
        let new = || {
            let store = pin_init!(Self {
                books <- new_spinlock!(Books::default(), "kevent.books"),
                payer: Payer::current(),
                journal_bytes: param::journal_bytes(),
            });
            let store: Arc<Self> = Arc::pin_init(store, GFP_KERNEL_ACCOUNT)?;
            Ok(KBox::pin(store, GFP_KERNEL_ACCOUNT)?)
        };
        table.extension_or(new).map(drop)
    }

    /// Looks for memory for the next entry, which may sleep, and says whether there was any.
    pub(super) fn reclaim(&self) -> bool {
        let spare = Spare::reclaimed(&self.payer);
        let is_found = spare.capacity() != 0;
        let spool = is_found.then(|| self.payer.reclaim_box(Spool::default()));
        let books = &mut *self.books.lock();
        books.spare.offer(spare);
        books.spare_spool = spool.flatten().or(books.spare_spool.take());
        is_found
    }

    pub(super) fn shares_payer(&self, other: &Self) -> bool {
        self.payer == other.payer
    }

    /// Records a change for the watch that has this name. A refusal is [`Refusal::Full`], and is
    /// itself recorded, unless memory is short and the caller `can_retry`.
    #[inline]
    pub(super) fn record(
        &self,
        (book, watch): (&Book, [u64; 2]),
        change: Change<'_>,
        can_retry: bool,
    ) -> Result<(), Refusal> {
        let is_final = |refusal| refusal == Refusal::Full || !can_retry;
        let books = &mut *self.books.lock();
        match book {
            Book::None => Ok(()),
            Book::Log { gap, .. } if gap.get(books) => Err(Refusal::Full),
            Book::Log { spool, limit, gap } => match self.log(books, spool, *limit, change) {
                Err(refusal) if is_final(refusal) => {
                    gap.set(books, true);
                    Err(Refusal::Full)
                }
                result => result,
            },
            Book::Journal { silent_until } => {
                let is_ending = change.event & super::ENDINGS != 0;
                if books.gap || (books.journal.read() < silent_until.get(books) && !is_ending) {
                    return Err(Refusal::Full);
                }
                let limit = self.journal_bytes + if is_ending { RESERVE } else { 0 };
                match self.journal(books, watch, limit, change) {
                    Err(refusal) if is_final(refusal) => {
                        self.overflow(books, watch, can_retry)?;
                        silent_until.set(books, books.journal.written());
                        Err(Refusal::Full)
                    }
                    result => result,
                }
            }
        }
    }

    #[cold]
    fn overflow(&self, books: &mut Books, watch: [u64; 2], can_retry: bool) -> Result<(), Refusal> {
        let change = Change {
            event: KEVENT_INODE_OVERFLOW,
            cookie: 0,
            name: &[],
        };
        match self.journal(books, watch, self.journal_bytes + RESERVE, change) {
            Err(Refusal::NoMemory) if can_retry => return Err(Refusal::NoMemory),
            result => books.gap = result.is_err(),
        }
        Ok(())
    }

    #[inline(always)]
    fn journal(
        &self,
        books: &mut Books,
        [id, user]: [u64; 2],
        limit: u32,
        change: Change<'_>,
    ) -> Result<(), Refusal> {
        let mut entry = entry::<{ size_of::<kevent_journal_entry>() }>(change, 16, 8)?;
        entry.header[..8].copy_from_slice(&id.to_ne_bytes());
        entry.header[8..16].copy_from_slice(&user.to_ne_bytes());
        let supply = (&self.payer, &mut books.spare);
        books.journal.append(&entry, limit, supply)
    }

    fn log(
        &self,
        books: &mut Books,
        slot: &Slot<Spool>,
        limit: u32,
        change: Change<'_>,
    ) -> Result<(), Refusal> {
        let entry = entry::<{ size_of::<kevent_name>() }>(change, 0, 4)?;
        let new = |flags| KBox::new(Spool::default(), flags).ok();
        let spool = slot.replace(None).or_else(|| self.payer.at_once(new));
        let spool = spool.or_else(|| books.spare_spool.take());
        let mut spool = spool.ok_or(Refusal::NoMemory)?;
        let result = spool.append(&entry, limit, (&self.payer, &mut books.spare));
        slot.replace(Some(spool));
        result
    }

    /// The table shows that there is no other reader.
    pub(super) fn read_journal(&self, _table: &Table, reader: &Reader) -> Result<usize> {
        let (mut loan, gap) = {
            let mut books = self.books.lock();
            (books.journal.lend(reader), books.gap)
        };
        let result = loan.deliver(reader, offset_of!(kevent_journal_entry, size), gap);
        let books = &mut *self.books.lock();
        books.journal.take_back(loan, &mut books.spare);
        let (size, told) = result?;
        books.gap &= !told;
        Ok(size)
    }

    /// The table shows that there is no other reader.
    pub(super) fn read_log(&self, _table: &Table, book: &Book, reader: &Reader) -> Result<usize> {
        let Book::Log {
            spool: slot, gap, ..
        } = book
        else {
            return Err(ENOTDIR);
        };
        let books = self.books.lock();
        let (mut spool, had_gap) = (slot.replace(None), gap.get(&books));
        let mut loan = spool
            .as_mut()
            .map_or_else(Loan::default, |spool| spool.lend(reader));
        slot.replace(spool);
        drop(books);

        let result = loan.deliver(reader, offset_of!(kevent_name, size), had_gap);
        let books = &mut *self.books.lock();
        if let Some(mut spool) = slot.replace(None) {
            spool.take_back(loan, &mut books.spare);
            slot.replace((spool.read() < spool.written()).then_some(spool));
        }
        let (size, told) = result?;
        gap.set(books, gap.get(books) && !told);
        Ok(size)
    }
}

// From `event` on, an entry of the journal starts like one of a log.
static_assert!(offset_of!(kevent_journal_entry, user) == 8);
static_assert!(offset_of!(kevent_journal_entry, event) == 16 + offset_of!(kevent_name, event));
static_assert!(offset_of!(kevent_journal_entry, cookie) == 16 + offset_of!(kevent_name, cookie));
static_assert!(offset_of!(kevent_journal_entry, size) == 16 + offset_of!(kevent_name, size));
static_assert!(offset_of!(kevent_journal_entry, len) == 16 + offset_of!(kevent_name, len));

/// An entry whose header has the fields of a `kevent_name` from `start` on.
#[inline(always)]
fn entry<const HEADER: usize>(
    Change {
        event,
        cookie,
        name,
    }: Change<'_>,
    start: usize,
    alignment: usize,
) -> Result<Entry<'_, HEADER>, Refusal> {
    let size = (HEADER + name.len() + 1).next_multiple_of(alignment);
    let short_size = u16::try_from(size).map_err(|_| Refusal::Full)?;
    let mut header = [0; HEADER];
    let fields = &mut header[start..];
    fields[..4].copy_from_slice(&event.to_ne_bytes());
    fields[4..8].copy_from_slice(&cookie.to_ne_bytes());
    fields[8..10].copy_from_slice(&short_size.to_ne_bytes());
    fields[10..12].copy_from_slice(&(name.len() as u16).to_ne_bytes());
    Ok(Entry { header, name, size })
}
