// SPDX-License-Identifier: MIT OR Apache-2.0
//! Handlers of messages, which can be held or dropped for a while.

use std::collections::VecDeque;
use std::{io, mem};

use super::Dispatcher;
use super::entries::Entry;
use crate::{Class, Event, Kind, Message, Messages, Watch};

/// Which message handlers are meant. A code, a [`Class`] and a class's name each convert to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target<'a> {
    /// The handler of exactly this code.
    Code(u32),
    /// The handler of this class, and the handlers of its codes.
    Class(Class),
    /// The same, for the class that has a handler under this name.
    Name(&'a str),
}

impl From<u32> for Target<'_> {
    fn from(code: u32) -> Self {
        Self::Code(code)
    }
}

impl From<Class> for Target<'_> {
    fn from(class: Class) -> Self {
        Self::Class(class)
    }
}

impl<'a> From<&'a str> for Target<'a> {
    fn from(name: &'a str) -> Self {
        Self::Name(name)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Deliver,
    Hold,
    Drop,
}

/// The state of one message handler.
pub(super) struct Inbox {
    accepts: Messages,
    mode: Mode,
    /// Those that were fetched before the kernel began to hold the rest.
    held: VecDeque<Event>,
}

impl Inbox {
    /// Gives the event back if the handler is to have it now.
    pub fn admit(&mut self, event: Event) -> Option<Event> {
        match self.mode {
            Mode::Deliver => return Some(event),
            Mode::Hold => self.held.push_back(event),
            Mode::Drop => {}
        }
        None
    }

    fn is(&self, target: Target<'_>) -> bool {
        match target {
            Target::Code(code) => self.accepts.class.is_none() && self.accepts.code == code,
            Target::Class(class) => class.contains(self.accepts.code),
            Target::Name(_) => false,
        }
    }
}

/// Messages. The methods that take a [`Target`] fail with `NotFound` if it has no handler.
///
/// ```standalone_crate
/// use kevent::dispatch::Dispatcher;
/// use kevent::{Class, Queue};
/// use std::time::Duration;
///
/// const INPUT: Class = Class::new("input", 1);
///
/// let queue = Queue::new()?;
/// let mut dispatcher = Dispatcher::new(&queue);
/// dispatcher.on_messages(INPUT, |_, message| {
///     println!("{:#x} from process {}", message.code, message.pid);
///     Ok(())
/// })?;
///
/// dispatcher.hold_messages("input")?;
/// queue.send_message(std::process::id(), INPUT.code(1), [0, 0])?;
/// assert!(!dispatcher.run_once(Duration::ZERO)?);
///
/// dispatcher.resume_messages("input")?;
/// assert!(dispatcher.run_once(Duration::ZERO)?);
/// # Ok::<(), std::io::Error>(())
/// ```
impl Dispatcher {
    /// Accepts a code, a [`Class`] or what [`Messages`] describes, and has
    /// `handler` called with each message.
    pub fn on_messages(
        &mut self,
        messages: impl Into<Messages>,
        mut handler: impl FnMut(&mut Self, Message) -> io::Result<()> + 'static,
    ) -> io::Result<()> {
        let accepts = messages.into();
        let handler = move |dispatcher: &mut Self, event: Event| match event.kind {
            Kind::Message(message) => handler(dispatcher, message),
            Kind::Failed(error) => Err(error),
            _ => Ok(()),
        };
        let inbox = Inbox {
            accepts,
            mode: Mode::Deliver,
            held: VecDeque::new(),
        };
        let queue = self.waiter.queue();
        let add = |token| queue.add(Watch::messages(accepts), token);
        let entry = self.entries.insert(queue, add)?;
        entry.handler = Some(Box::new(handler));
        entry.inbox = Some(inbox);
        Ok(())
    }

    /// Keeps messages, in order, until they are [resumed](Self::resume_messages).
    /// Senders get `WouldBlock` once the backlog is full.
    pub fn hold_messages<'a>(&mut self, target: impl Into<Target<'a>>) -> io::Result<()> {
        self.for_each(target.into(), |dispatcher, token| {
            dispatcher.set_mode(token, Mode::Hold)
        })
    }

    /// Throws away the messages that are waiting, and all that are sent until
    /// they are resumed or held.
    pub fn drop_messages<'a>(&mut self, target: impl Into<Target<'a>>) -> io::Result<()> {
        self.for_each(target.into(), |dispatcher, token| {
            dispatcher.set_mode(token, Mode::Drop)
        })
    }

    /// Has the handlers called again, first with what was held.
    pub fn resume_messages<'a>(&mut self, target: impl Into<Target<'a>>) -> io::Result<()> {
        self.for_each(target.into(), |dispatcher, token| {
            dispatcher.set_mode(token, Mode::Deliver)
        })
    }

    /// Drops the handlers for good. Senders then get `ConnectionRefused`.
    pub fn ignore_messages<'a>(&mut self, target: impl Into<Target<'a>>) -> io::Result<()> {
        self.for_each(target.into(), |dispatcher, token| {
            match dispatcher.entries.get(token) {
                Some(entry) => dispatcher.ignore(entry.watch),
                None => Ok(()),
            }
        })
    }

    fn inbox(&self, token: u64) -> Option<&Inbox> {
        self.entries.get(token)?.inbox.as_ref()
    }

    fn for_each(
        &mut self,
        mut target: Target<'_>,
        mut action: impl FnMut(&mut Self, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let all = self.entries.tokens();
        if let Target::Name(name) = target {
            let mut classes = all
                .clone()
                .filter_map(|token| self.inbox(token)?.accepts.class);
            target = classes
                .find(|class| class.name() == name)
                .map_or(target, Target::Class);
        }
        let mut found = false;
        for token in all {
            if self.inbox(token).is_some_and(|inbox| inbox.is(target)) {
                found = true;
                action(self, token)?;
            }
        }
        if !found {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                format!("no message handler for {target:?}"),
            ));
        }
        Ok(())
    }

    fn set_mode(&mut self, token: u64, mode: Mode) -> io::Result<()> {
        let Some(Entry {
            watch: id,
            inbox: Some(inbox),
            ..
        }) = self.entries.get_mut(token)
        else {
            return Ok(());
        };
        if inbox.mode == mode {
            return Ok(());
        }
        let queue = self.waiter.queue();
        let watch = Watch::messages(inbox.accepts);
        let watch = if mode == Mode::Hold {
            watch.disabled()
        } else {
            watch
        };
        if inbox.mode == Mode::Drop {
            // Only a new watch sheds exactly the messages sent until now.
            queue.remove_unannounced(*id)?;
            *id = queue.add(watch, token)?;
        } else {
            queue.modify(*id, watch)?;
        }
        inbox.mode = mode;
        // They are older than any of this watch's that were released before.
        for event in mem::take(&mut inbox.held).into_iter().rev() {
            self.released.push_front(event);
        }
        Ok(())
    }
}
