// SPDX-License-Identifier: GPL-2.0

//! `KEVENT_MESSAGE`, and `KEVENT_IOC_SEND`.

use super::{After, Kind, Maker, Peeked, Source, Taken};
use crate::{
    abi::*,
    queue::{Added, Node, Relay, Request, Traits, WatchPtr},
    sys::{
        cell::Once,
        lock::{class, IrqLock, StaticTree},
        pid::{Pid, Scope},
        task::{self, Task},
    },
};
use kernel::{
    prelude::*,
    rbtree::{Entry, RBTreeNodeReservation},
    sync::{global_lock, Arc},
};

pub(crate) const DEFAULT_BACKLOG: u32 = 256;
pub(crate) const MAX_BACKLOG: u32 = 1 << 16;

pub(super) const KIND: Kind = Kind {
    events: KEVENT_MESSAGE_RECEIVED,
    flags: KEVENT_REQ_MESSAGE_CLASS | KEVENT_REQ_MESSAGE_THREAD | KEVENT_REQ_MESSAGE_ANYONE,
    maker: Maker::Numbered(add),
};

global_lock! {
    // SAFETY: `source::init` initialises it before there is a queue.
    pub(super) unsafe(uninit) static MAILBOXES: Mutex<StaticTree<Address, Arc<Mailbox>>> =
        StaticTree::new();
}

/// What a watch accepts. The watch holds the pid, so no later process can have this address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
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
    watch: Option<WatchPtr>,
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
pub(super) struct Mailbox {
    #[pin]
    backlog: IrqLock<Backlog>,
    /// A copy of the backlog's length, for those who cannot take its lock.
    waiting: Once<u32>,
}

struct Receiver {
    owner: Pid,
    address: Address,
    mailbox: Arc<Mailbox>,
}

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
    let receiver = Receiver {
        address: Address {
            pid: owner.address(),
            scope,
            whole_class,
            code,
        },
        owner,
        mailbox: Mailbox::new(record.ext[0])?,
    };
    let entry = RBTreeNodeReservation::new(GFP_KERNEL_ACCOUNT)?;
    request.install(Traits::Queued, receiver, |node| {
        // SAFETY: `stop` takes it away again.
        let watch = unsafe { WatchPtr::new(&node.watch) };
        node.mailbox
            .backlog
            .with(|backlog| backlog.watch = Some(watch));
        match MAILBOXES.lock().tree().entry(node.address) {
            Entry::Occupied(_) => return Err(EEXIST),
            Entry::Vacant(vacant) => vacant.insert(node.mailbox.clone(), entry),
        };
        Ok(0)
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
            watch: None,
        };
        let mailbox = pin_init!(Self { backlog <- IrqLock::new(backlog, class!(c"kevent.mailbox")), waiting: Once::new(0) });
        Arc::pin_init(mailbox, GFP_KERNEL_ACCOUNT)
    }

    /// The one that takes `code` for a thread, if that lives, or else for its process.
    fn find(thread: Option<&Pid>, process: &Pid, code: u32) -> Option<Arc<Self>> {
        let mut mailboxes = MAILBOXES.lock();
        let owners = [(thread, Scope::Thread), (Some(process), Scope::Process)];
        let codes = [(false, code), (true, code & KEVENT_MESSAGE_CLASS_MASK)];
        codes.into_iter().find_map(|(whole_class, code)| {
            owners.into_iter().find_map(|(pid, scope)| {
                let address = Address {
                    pid: pid?.address(),
                    scope,
                    whole_class,
                    code,
                };
                mailboxes.tree().get(&address).cloned()
            })
        })
    }

    fn admits_anyone(&self) -> bool {
        let admits = |watch: &WatchPtr| watch.has(KEVENT_REQ_MESSAGE_ANYONE);
        self.backlog
            .with(|backlog| backlog.watch.as_ref().is_some_and(admits))
    }

    fn put(&self, message: Message) -> Result {
        self.backlog.with(|backlog| {
            backlog.watch.as_ref().ok_or(ECONNREFUSED)?;
            backlog.push(message)?;
            self.waiting.set(backlog.len as u32);
            backlog
                .watch
                .iter()
                .for_each(|watch| watch.raise(Relay::NOW));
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

impl Node<Receiver> {
    fn waiting(&self) -> u32 {
        self.mailbox.backlog.with(|backlog| backlog.len as u32)
    }
}

impl Source for Node<Receiver> {
    fn modify(&self, record: &Record) -> Result<u32> {
        if !self.suits(Task::current()) {
            return Err(EPERM);
        }
        if record.has(KEVENT_REQ_ONESHOT)
            || record.has(KEVENT_REQ_MESSAGE_CLASS) != self.address.whole_class
            || scope_of(record) != self.address.scope
        {
            return Err(EINVAL);
        }
        self.watch.configure(record)?;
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

    fn take(&self, event: &mut Record) -> Taken {
        self.mailbox.backlog.with(|backlog| {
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

    fn commit(&self) {
        self.mailbox.backlog.with(|backlog| {
            backlog.pop();
            self.mailbox.waiting.set(backlog.len as u32);
        });
    }

    fn stop(&self, _was_pending: bool) {
        let mut mailboxes = MAILBOXES.lock();
        let listed = mailboxes.tree().get(&self.address);
        if listed.is_some_and(|listed| Arc::ptr_eq(listed, &self.mailbox)) {
            mailboxes.tree().remove(&self.address);
        }
        self.mailbox.backlog.with(|backlog| backlog.watch = None);
    }

    fn backlog(&self) -> u32 {
        self.mailbox.waiting.get()
    }

    fn suits(&self, task: Task) -> bool {
        self.owner.is_of(task, self.address.scope)
    }
}
