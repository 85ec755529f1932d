// SPDX-License-Identifier: MIT OR Apache-2.0
//! An outside poller that locks and wakes as epoll does.

use super::{keep, open, Feed};
use crate::{
    abi::Record,
    sys::{
        anchor::Sort,
        file::{Callback, File},
        fops::Pollable,
        lock::{class, KillableMutex},
        user::Plain,
        wait::{poll, Pollers},
    },
};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};
use std::cell::RefCell;

struct Item {
    feed: &'static dyn Feed,
    edge: bool,
    /// It has been woken since it was last polled.
    listed: Arc<AtomicBool>,
    _callback: Arc<Callback>,
}

impl Item {
    /// Polls it if it is listed, and leaves it so if it is ready and `stays`.
    fn is_ready(&self, stays: bool) -> bool {
        let file = self.feed.file().unwrap();
        let ready = self.listed.swap(false, SeqCst) && file.poll(poll::IN) != 0;
        if ready && stays {
            self.listed.store(true, SeqCst);
        }
        ready
    }
}

struct Set {
    mutex: KillableMutex<()>,
    pollers: Pollers,
    items: RefCell<Vec<Item>>,
}

impl Pollable for Set {
    fn pollers(&self) -> &Pollers {
        &self.pollers
    }

    fn poll(&self) -> u32 {
        let _held = self.mutex.lock_unkillable();
        u32::from(self.items.borrow().iter().any(|item| item.is_ready(true))) * poll::READ
    }

    fn release(&self) {
        self.items.take();
    }
}

pub(crate) struct Epoll {
    set: Arc<Set>,
    file: Arc<File>,
}

impl Epoll {
    pub(crate) fn new() -> &'static Self {
        let set = pin_init!(Set {
            mutex <- KillableMutex::new((), class!(c"epoll.mutex")),
            pollers <- Pollers::new(class!(c"epoll.wait")),
            items: RefCell::default(),
        });
        let set = Arc::pin_init(set, GFP_KERNEL_ACCOUNT).unwrap();
        let file = open(&set, Sort::Epoll);
        keep(Self { set, file })
    }

    /// Only for the director, while no other thread is in the epoll.
    pub(crate) fn add(&'static self, feed: &'static dyn Feed, edge: bool) {
        let listed = Arc::new(AtomicBool::new(true), GFP_KERNEL_ACCOUNT).unwrap();
        let flag = listed.clone();
        let callback = Callback::new(feed.file().unwrap(), move |_key| {
            flag.store(true, SeqCst);
            self.set.pollers.wake(poll::IN, 0, || ());
        });
        let item = Item {
            feed,
            edge,
            listed,
            _callback: callback,
        };
        item.is_ready(true);
        self.set.items.borrow_mut().push(item);
    }
}

impl Feed for Epoll {
    fn owed(&self) -> u32 {
        let items = self.set.items.borrow();
        items.iter().any(|item| item.feed.owed() != 0).into()
    }

    fn serve(&self, _event: &Record) {
        let (held, items) = (self.set.mutex.lock_unkillable(), self.set.items.borrow());
        let ready = |item: &&Item| !item.feed.is_entered() && item.is_ready(!item.edge);
        let ready: Vec<_> = items.iter().filter(ready).collect();
        drop(held);
        ready.iter().for_each(|it| it.feed.serve(&Record::zeroed()));
    }

    fn file(&self) -> Option<&File> {
        Some(&self.file)
    }
}
