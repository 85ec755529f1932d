// SPDX-License-Identifier: MIT OR Apache-2.0
//! From a fetched record to an [`Event`].

use std::io;
use std::mem::ManuallyDrop;

use super::Waiter;
use crate::event::Fate;
use crate::queue::{Notice, Owed, Progress, is_key};
use crate::sys::*;
use crate::watch::TWIN_OF_SIGNAL;
use crate::{Event, Kind, PollEvents, SocketEvents, WatchId};

impl Waiter {
    /// The next event, if it is in the batch and says only that a descriptor is ready.
    /// This is [`take`](Self::take) for the common case, short enough to inline.
    #[inline(always)]
    pub(super) fn take_readiness(&mut self) -> Option<Event> {
        // The record after the last has no type.
        let record = self.batch.get(self.next)?;
        let kind = match record.type_ {
            KEVENT_POLL => Kind::Poll(PollEvents::from_bits_retain(record.event)),
            KEVENT_SOCKET if record.req_flags & KEVENT_REQ_SOCKET_COUNT == 0 => Kind::Socket {
                ready: SocketEvents::from_bits_retain(record.event),
                count: None,
            },
            _ => return None,
        };
        let kind = ManuallyDrop::new(kind);
        if record.ext[1] != 0 || self.must_share() {
            return None;
        }
        let (token, settings) = self.queue.shared.table.get(record.user)?;
        self.next += 1;
        Some(Event {
            token,
            watch: WatchId::of(record, settings.origin()),
            kind: ManuallyDrop::into_inner(kind),
            priority: record.priority,
            group: record.group,
            last: false,
        })
    }

    /// Likewise, if the next event ends a transfer and needs nothing else done.
    #[inline(always)]
    pub(super) fn take_completion(&mut self) -> Option<Event> {
        let shared = &*self.queue.shared;
        let record = match self.owed.front() {
            Some(Owed {
                record,
                answer: Some(Kind::Sent(_)),
            }) => record,
            Some(_) => return None,
            None => self
                .batch
                .get(self.next)
                .filter(|it| it.type_ == KEVENT_RECV && !self.must_share())?,
        };
        let (token, settings) = shared.table.get(record.user)?;
        let watch = WatchId::of(record, settings.origin());
        let (priority, group) = (record.priority, record.group);
        let kind = match self.owed.front_mut() {
            Some(owed) => {
                let kind = owed.answer.take();
                self.owed.pop_front();
                kind?
            }
            None => {
                let completion = shared.transfers.received(watch, &self.batch[self.next])?;
                self.next += 1;
                Kind::Received(completion)
            }
        };
        Some(Event {
            token,
            watch,
            kind,
            priority,
            group,
            last: false,
        })
    }

    /// The next event that is fetched already, or that another waiter has handed over.
    #[inline]
    pub(super) fn take(&mut self) -> Option<Event> {
        loop {
            let event = if let Some(Owed { record, answer }) = self.owed.pop_front() {
                self.hand_out(&record, answer)
            } else if self.next < self.end {
                let record = self.batch[self.next];
                self.next += 1;
                self.hand_out(&record, None)
            } else {
                let shared = &*self.queue.shared;
                if shared.handover.is_empty() {
                    return None;
                }
                let Owed { record, answer } = shared.handover.take(&shared.table)?;
                self.hand_out(&record, answer)
            };
            if event.is_some() {
                if self.next < self.end && self.must_share() {
                    self.share_batch();
                }
                return event;
            }
        }
    }

    /// Notes that the first `len` records of the batch have been fetched.
    #[inline]
    pub(super) fn refilled(&mut self, len: usize) {
        (self.next, self.end) = (0, len);
        if let Some(after) = self.batch.get_mut(len) {
            after.type_ = 0;
        }
    }

    pub(super) fn pop_batch(&mut self) -> Option<Owed> {
        let record = *self.batch[..self.end].get(self.next)?;
        self.next += 1;
        Some(Owed::event(record))
    }

    /// Owes the caller word of a change that the kernel refused.
    #[cold]
    pub(super) fn refuse(&mut self, change: ukevent) {
        // A refused removal has no live watch to report to.
        if u32::from(change.op) == KEVENT_CTL_REMOVE || Notice::is(&change) {
            return;
        }
        // A transfer's refusal has to bring its buffer, as a completion does.
        let is_transfer = matches!(change.type_, KEVENT_RECV | KEVENT_SEND);
        self.owed.push_back(Owed {
            record: change,
            answer: (!is_transfer).then(|| Kind::Failed(crate::queue::refusal(&change))),
        });
    }

    /// For a record of a watch that has ended. The kernel may still have the watch: a
    /// completion held up its removal, or the removal overtook a gathered addition.
    pub(super) fn remove_again(&mut self, record: &ukevent) {
        let watch = self.queue.shared.watch_of(record, None);
        self.changes.push(watch.change(KEVENT_CTL_REMOVE));
    }

    /// Turns a record into an event, unless it is not for the caller to see.
    fn hand_out(&mut self, record: &ukevent, answer: Option<Kind>) -> Option<Event> {
        let shared = &*self.queue.shared;
        let (token, settings) = match shared.table.get(record.user) {
            Some((token, settings)) => (token, Some(settings)),
            None if is_key(record.user) => return self.pass_over(record),
            None => (record.user, None),
        };
        let watch = shared.watch_of(record, settings);
        let (kind, fate) = match (answer, settings) {
            (Some(kind), _) => (kind, Fate::after_answer(record)),
            (None, Some(_)) if watch.is_transfer() => {
                match shared.transfers.complete(watch, record) {
                    Progress::Done(kind) => (kind, Fate::Lives),
                    Progress::Continue(change) => {
                        self.changes.push(change);
                        return None;
                    }
                }
            }
            (None, Some(settings))
                if watch.type_ == KEVENT_TIMER && settings.was_restarted_since(record) =>
            {
                return None;
            }
            (None, Some(settings))
                if watch.type_ == KEVENT_POLL && record.ext[1] == TWIN_OF_SIGNAL =>
            {
                let options = settings.load();
                return self.hand_out_caught(record, options);
            }
            (None, _) => {
                let fate = Fate::after_event(record);
                if watch.type_ == KEVENT_INODE && settings.is_some() {
                    self.queue.note_names(watch, fate != Fate::Lives);
                }
                (Kind::decode(record), fate)
            }
        };
        match fate {
            Fate::Lives => {}
            Fate::Gone => _ = shared.table.discard(watch.key),
            Fate::ToRemove => {
                shared.table.retire(watch.key);
                self.changes.push(watch.change(KEVENT_CTL_REMOVE));
            }
        }
        Some(Event {
            token,
            watch,
            kind,
            priority: record.priority,
            group: record.group,
            last: fate != Fate::Lives,
        })
    }

    /// Turns the event of a signal's twin into that of the signal, which has these `options`.
    #[cold]
    fn hand_out_caught(&mut self, twin: &ukevent, options: ukevent) -> Option<Event> {
        let Some(signal) = self.queue.shared.signals.take(twin.user) else {
            // The event was for nothing, so it must not leave the twin disabled.
            if twin.req_flags & KEVENT_REQ_DISPATCH != 0 {
                self.changes.push(ukevent {
                    op: KEVENT_CTL_MODIFY as u8,
                    req_flags: KEVENT_REQ_DISPATCH | (options.req_flags & KEVENT_REQ_DISABLED),
                    ret_data: [0; 2],
                    ..*twin
                });
            }
            return None;
        };
        let record = ukevent {
            id: kevent_id::new(signal.number as u32),
            user: twin.user,
            ret_data: [signal.pid, signal.uid],
            ext: [signal.code as u64, signal.value],
            ..options
        };
        self.hand_out(&record, None)
    }

    /// Deals with a record that has no live watch.
    #[cold]
    fn pass_over(&mut self, record: &ukevent) -> Option<Event> {
        let shared = &*self.queue.shared;
        match Notice::decode(record) {
            None => self.remove_again(record),
            Some(Notice::HandedOver { ticket, id, data }) => {
                let Owed { record, answer } =
                    shared.handover.redeem(&shared.table, ticket, id, data)?;
                return self.hand_out(&record, answer);
            }
            // A duplicate can have its original's notice.
            Some(Notice::ShutDown(0)) if self.queue.is_shut_down() => {
                _ = self.queue.wake_one_to_stop()
            }
            Some(Notice::Removed { key, token }) if self.hears_removals => {
                return Some(Event {
                    token,
                    watch: WatchId {
                        key,
                        type_: super::REMOVED,
                        ..shared.watch_of(record, None)
                    },
                    kind: Kind::Failed(io::ErrorKind::NotFound.into()),
                    priority: 0,
                    group: 0,
                    last: true,
                });
            }
            Some(_) => {}
        }
        None
    }
}
