// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_MESSAGE`, and `KEVENT_IOC_SEND`.

use super::{Kind, Maker};
use crate::{
    abi::*,
    queue::{Added, After, Node, Peeked, Relay, Request, Source, Table, Taken, Traits},
    sys::{
        cell::SetUnder,
        global::GlobalMap,
        lock::{class, IrqLock},
        pid::{Pid, Scope},
        roster::{Club, Member, Roster, Row},
        task::{self, Task},
    },
};
use kernel::{prelude::*, rbtree::Entry, sync::Arc};

pub(crate) const DEFAULT_BACKLOG: u32 = 256;
pub(crate) const MAX_BACKLOG: u32 = 1 << 16;

pub(crate) const KIND: Kind = Kind {
    events: KEVENT_MESSAGE_RECEIVED,
    flags: KEVENT_REQ_MESSAGE_CLASS | KEVENT_REQ_MESSAGE_THREAD | KEVENT_REQ_MESSAGE_ANYONE,
    maker: Maker::Numbered(add),
};

static MAILBOXES: GlobalMap<Address, Arc<Mailbox>> = GlobalMap::new(c"kevent.mailboxes");

/// What a watch accepts. The watch holds the pid, so no later process can have this address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Address {
    pid: usize,
    scope: Scope,
    whole_class: bool,
    code: u32,
}

struct Message {
    code: u32,
    uid: u32,
    sender: Pid,
    data: [u64; 2],
}

/// A ring of messages, allocated in full and charged to the receiver.
struct Backlog {
    slots: KVVec<Option<Message>>,
    first: usize,
    len: usize,
}

impl Backlog {
    fn slot(&mut self, position: usize) -> Option<&mut Option<Message>> {
        let index = (self.first + position).checked_rem(self.slots.len())?;
        self.slots.get_mut(index)
    }

    fn push(&mut self, message: Message) -> Result {
        let free = self.slot(self.len).filter(|slot| slot.is_none());
        *free.ok_or(EAGAIN)? = Some(message);
        self.len += 1;
        Ok(())
    }

    fn pop(&mut self) -> Option<Message> {
        let message = self.slot(0)?.take()?;
        self.first = (self.first + 1).checked_rem(self.slots.len())?;
        self.len -= 1;
        Some(message)
    }
}

#[pin_data]
struct Mailbox {
    /// Its one member is the watch.
    #[pin]
    backlog: Roster<Arc<Self>>,
    /// A copy of the backlog's length, for those who cannot take its lock.
    waiting: SetUnder<Backlog, u32>,
}

impl Club for Arc<Mailbox> {
    type Node = Receiver;
    type Lock = IrqLock<()>;
    type Data = Backlog;

    fn roster(&self) -> &Roster<Self> {
        &self.backlog
    }
}

struct Addressee {
    owner: Pid,
    address: Address,
}

type Receiver = Node<Addressee, Member<Arc<Mailbox>>>;

fn scope_of(record: &Record) -> Scope {
    if record.has(KEVENT_REQ_MESSAGE_THREAD) {
        Scope::Thread
    } else {
        Scope::Process
    }
}

fn add(request: &Request<'_>, code: u32) -> Result<Added> {
    let record = request.record;
    let (scope, whole_class) = (scope_of(record), record.has(KEVENT_REQ_MESSAGE_CLASS));
    if record.has(KEVENT_REQ_ONESHOT) || (whole_class && code & !KEVENT_MESSAGE_CLASS_MASK != 0) {
        return Err(EINVAL);
    }
    let owner = Pid::current(scope);
    let address = Address {
        pid: owner.address(),
        scope,
        whole_class,
        code,
    };
    let (mailbox, memory) = (Mailbox::new(record.ext[0])?, MAILBOXES.reserve()?);
    let parts = (Addressee { owner, address }, Member::new(mailbox.clone()));
    request.install(Traits::Queued, parts, |new| {
        new.join(|_| Ok(Row::Main))?;
        MAILBOXES.with(|mailboxes| match mailboxes.entry(address) {
            Entry::Occupied(_) => Err(EEXIST),
            Entry::Vacant(vacant) => {
                vacant.insert(mailbox.clone(), memory);
                Ok(0)
            }
        })
    })
}

impl Mailbox {
    fn new(capacity: u64) -> Result<Arc<Self>> {
        let capacity = match u32::try_from(capacity) {
            Ok(0) => DEFAULT_BACKLOG,
            Ok(capacity @ ..=MAX_BACKLOG) => capacity,
            _ => return Err(EMSGSIZE),
        };
        let mut slots = KVVec::with_capacity(capacity as usize, GFP_KERNEL_ACCOUNT)?;
        for _ in 0..capacity {
            slots.push_within_capacity(None).map_err(|_| ENOMEM)?;
        }
        let backlog = Backlog {
            slots,
            first: 0,
            len: 0,
        };
        let mailbox = pin_init!(Self {
            backlog <- Roster::new(backlog, class!(c"kevent.mailbox")),
            waiting: SetUnder::new(0),
        });
        Arc::pin_init(mailbox, GFP_KERNEL_ACCOUNT)
    }

    /// The one that takes `code` for a thread, if that lives, or else for its process.
    fn find(thread: Option<&Pid>, process: &Pid, code: u32) -> Option<Arc<Self>> {
        let owners = [(thread, Scope::Thread), (Some(process), Scope::Process)];
        let codes = [(false, code), (true, code & KEVENT_MESSAGE_CLASS_MASK)];
        let mut addresses = codes.into_iter().flat_map(|(whole_class, code)| {
            owners.into_iter().filter_map(move |(pid, scope)| {
                Some(Address {
                    pid: pid?.address(),
                    scope,
                    whole_class,
                    code,
                })
            })
        });
        MAILBOXES.with(|mailboxes| addresses.find_map(|address| mailboxes.get(&address).cloned()))
    }

    fn admits_anyone(&self) -> bool {
        let admits = |node: &Receiver| node.watch().has(KEVENT_REQ_MESSAGE_ANYONE);
        self.backlog
            .with(|backlog| backlog.first().is_some_and(admits))
    }

    fn put(&self, message: Message) -> Result {
        self.backlog.with(|backlog| {
            let receiver = backlog.first().ok_or(ECONNREFUSED)?;
            backlog.push(message)?;
            self.waiting.set(backlog, backlog.len as u32);
            receiver.watch().raise(Relay::NOW);
            Ok(())
        })
    }
}

/// Sends one message from the caller.
pub(crate) fn send(message: &kevent_message) -> Result {
    if message.pid <= 0 || message.reserved != 0 {
        return Err(EINVAL);
    }
    let thread = Pid::find(message.pid)?;
    let (process, thread_lives) = thread.process()?;
    if !thread_lives && thread.address() != process.address() {
        return Err(ESRCH);
    }
    let mailbox = Mailbox::find(thread_lives.then_some(&thread), &process, message.code);
    if !mailbox
        .as_ref()
        .is_some_and(|mailbox| mailbox.admits_anyone())
    {
        thread.may_signal()?;
    }
    mailbox.ok_or(ECONNREFUSED)?.put(Message {
        code: message.code,
        uid: task::current_uid(),
        sender: Pid::current(Scope::Process),
        data: message.data,
    })
}

impl Receiver {
    fn mailbox(&self) -> &Arc<Mailbox> {
        self.binding()
    }

    fn waiting(&self) -> u32 {
        self.mailbox().backlog.with(|backlog| backlog.len as u32)
    }
}

impl Source for Receiver {
    fn modify(&self, table: &Table, record: &Record) -> Result<u32> {
        if !self.suits(Task::current()) {
            return Err(EPERM);
        }
        if record.has(KEVENT_REQ_ONESHOT)
            || record.has(KEVENT_REQ_MESSAGE_CLASS) != self.address.whole_class
            || scope_of(record) != self.address.scope
        {
            return Err(EINVAL);
        }
        self.watch().configure(table, record)?;
        Ok(if self.waiting() > 0 {
            KEVENT_MESSAGE_RECEIVED
        } else {
            0
        })
    }

    fn peek(&self, _depth: u32) -> Peeked {
        match self.waiting() {
            0 => Peeked::Stale,
            waiting => Peeked::Ready(waiting),
        }
    }

    fn take(&self, _table: &Table, event: &mut Record) -> Taken {
        self.mailbox().backlog.with(|backlog| {
            let Some(Some(message)) = backlog.slot(0) else {
                return Taken::Stale;
            };
            event.event = KEVENT_MESSAGE_RECEIVED;
            event.set_raw_id(message.code);
            event.ret_data = [message.sender.number_here(), task::uid_here(message.uid)];
            event.ext = message.data;
            Taken::Event(if backlog.len > 1 {
                After::More
            } else {
                After::Rest
            })
        })
    }

    fn commit(&self, _table: &Table) {
        self.mailbox().backlog.with(|backlog| {
            backlog.pop();
            self.mailbox().waiting.set(backlog, backlog.len as u32);
        });
    }

    fn stop(&self, _table: &Table, _was_pending: bool) {
        let is_ours = |listed: &Arc<Mailbox>| Arc::ptr_eq(listed, self.mailbox());
        // Nobody else removes it, so it cannot be replaced in between.
        if MAILBOXES.with(|mailboxes| mailboxes.get(&self.address).is_some_and(is_ours)) {
            MAILBOXES.remove(&self.address);
        }
    }

    fn backlog(&self) -> u32 {
        self.mailbox().waiting.get()
    }

    fn suits(&self, task: &Task) -> bool {
        self.owner.is_of(task, self.address.scope)
    }
}
