// SPDX-License-Identifier: MIT OR Apache-2.0
//! How the scheduler treats the thread that runs handlers.

use std::ffi::c_int;
use std::ops::RangeBounds;
use std::{io, mem, thread};

use super::Dispatcher;
use crate::raw::check;
use crate::sys::KEVENT_PRIORITY_MAX;
use crate::{invalid, thread_id};

/// How the scheduler treats a thread. Asking for more than the thread has takes
/// `CAP_SYS_NICE`, or room under `RLIMIT_NICE` or `RLIMIT_RTPRIO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduling {
    /// As it is.
    #[default]
    Inherit,
    /// An ordinary thread, with a nice value from -20, the most favoured, to 19.
    Nice(i8),
    /// `SCHED_FIFO`, with a priority from 1 to 99, the most favoured.
    Fifo(u8),
    /// `SCHED_RR`, with the same priorities.
    RoundRobin(u8),
}

impl Scheduling {
    /// Applies it to the calling thread, such as before [`Dispatcher::run`].
    pub fn apply(self) -> io::Result<()> {
        match self {
            Self::Inherit => Ok(()),
            Self::Nice(nice @ -20..=19) => {
                set_nice(nice.into())?;
                set_policy(libc::SCHED_OTHER, 0)
            }
            Self::Nice(_) => Err(invalid("a nice value is from -20 to 19")),
            Self::Fifo(priority) => set_policy(libc::SCHED_FIFO, priority.into()),
            Self::RoundRobin(priority) => set_policy(libc::SCHED_RR, priority.into()),
        }
    }

    /// Runs `work` under it, and then puts the thread back as it was, even after a panic.
    #[inline]
    pub(super) fn during(self, work: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if self == Self::Inherit {
            return work();
        }
        let before = Saved::now();
        let entered = before.as_ref().map_or(Ok(()), |_| self.apply());
        // The event has left the queue, so its handler runs whatever the scheduler says.
        let result = work();
        result.and(entered).and(before.and_then(Saved::restore))
    }
}

/// How a thread was scheduled. Dropping it goes back to that.
struct Saved {
    policy: c_int,
    priority: c_int,
    nice: c_int,
}

impl Saved {
    fn now() -> io::Result<Self> {
        // SAFETY: a `sched_param` is integers, for which zero is valid.
        let mut parameters: libc::sched_param = unsafe { mem::zeroed() };
        let thread = libc::c_long::from(0_u8);
        // SAFETY: `parameters` is writable, and the rest are numbers. These are the bare
        // calls because not every C library lets them name a thread, and because its
        // `getpriority` gives -1 both as a value and for an error.
        let [policy, read, favour] = unsafe {
            [
                libc::syscall(libc::SYS_sched_getscheduler, thread),
                libc::syscall(libc::SYS_sched_getparam, thread, &raw mut parameters),
                libc::syscall(libc::SYS_getpriority, libc::PRIO_PROCESS, thread),
            ]
        }
        .map(|result| check(result as c_int));
        read?;
        Ok(Self {
            policy: policy? as c_int,
            priority: parameters.sched_priority,
            nice: 20 - favour? as c_int,
        })
    }

    fn restore(self) -> io::Result<()> {
        mem::ManuallyDrop::new(self).apply()
    }

    fn apply(&self) -> io::Result<()> {
        set_nice(self.nice).and(set_policy(self.policy, self.priority))
    }
}

impl Drop for Saved {
    fn drop(&mut self) {
        let _ = self.apply();
    }
}

fn set_nice(nice: c_int) -> io::Result<()> {
    // SAFETY: the call takes only numbers.
    check(unsafe { libc::setpriority(libc::PRIO_PROCESS, thread_id(), nice) }).map(drop)
}

fn set_policy(policy: c_int, priority: c_int) -> io::Result<()> {
    // SAFETY: a `sched_param` is integers, for which zero is valid.
    let mut parameters: libc::sched_param = unsafe { mem::zeroed() };
    parameters.sched_priority = priority;
    // SAFETY: the thread is this one, and `parameters` is readable.
    match unsafe { libc::pthread_setschedparam(libc::pthread_self(), policy, &parameters) } {
        0 => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}

impl Dispatcher {
    /// Runs the handler of each event that has one of these [priorities](crate::Watch::priority)
    /// under `scheduling`, and then puts the thread back as it was.
    ///
    /// It is the event's priority that counts, which a handle's daemon or a provider may
    /// [supply](crate::Watch::inherit_priority). The thread waits under its own scheduling.
    /// While any priority has other than [`Scheduling::Inherit`], the dispatcher fetches
    /// one event at a time, so that an urgent one waits for one handler at most.
    ///
    /// ```standalone_crate
    /// use kevent::dispatch::{Dispatcher, Scheduling};
    /// use kevent::{Queue, Timer, Watch};
    /// use std::time::Duration;
    ///
    /// let mut dispatcher = Dispatcher::new(&Queue::new()?);
    /// dispatcher.set_scheduling(16.., Scheduling::Fifo(10))?;
    /// let alarm = Watch::timer(Timer::after(Duration::from_millis(1))).priority(20);
    /// dispatcher.watch(alarm, |_, _| Ok(println!("in real time")))?;
    /// dispatcher.run()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `InvalidInput` if the range has no priority from 0 to 31 or `scheduling` is out of
    /// range. `PermissionDenied` if the thread may not go there, or may not come back:
    /// undoing a higher nice value takes the same right as asking for a lower one.
    pub fn set_scheduling(
        &mut self,
        priorities: impl RangeBounds<u8>,
        scheduling: Scheduling,
    ) -> io::Result<()> {
        let chosen = (0..=KEVENT_PRIORITY_MAX).filter(|priority| priorities.contains(priority));
        if chosen.clone().next().is_none() {
            return Err(invalid("an event's priority is from 0 to 31"));
        }
        // On a thread that can be thrown away if there is no way back.
        let trial = thread::Builder::new().spawn(move || scheduling.during(|| Ok(())))?;
        let result = trial
            .join()
            .unwrap_or_else(|_| Err(io::ErrorKind::Other.into()));
        result.map_err(|error| {
            let message = format!("this thread cannot change to {scheduling:?} and back: {error}");
            io::Error::new(error.kind(), message)
        })?;
        chosen.for_each(|priority| self.scheduling[usize::from(priority)] = scheduling);
        let plain = self.scheduling.iter().all(|&it| it == Scheduling::Inherit);
        self.waiter.fix_batch(if plain { usize::MAX } else { 1 });
        Ok(())
    }
}
