// SPDX-License-Identifier: MIT OR Apache-2.0
//! Choosing the schedules: all with no preemption, all with one at most, and so on for as long as
//! the budget lasts, and then random ones with any number.

use crate::{cpu, heap, races, trace};
use shuttle::{
    Config, FailurePersistence, MaxSteps, Runner,
    scheduler::{Schedule, Scheduler, Task, TaskId},
};
use std::{
    cell::{OnceCell, RefCell},
    rc::Rc,
};

/// What a search has covered.
#[derive(Clone, Copy, Default)]
pub struct Coverage {
    /// Every schedule with at most this many preemptions has run.
    pub bound: Option<u32>,
    /// The number of those.
    pub exhaustive: u64,
    /// No schedule has more preemptions.
    pub complete: bool,
    pub random: u64,
}

/// A point of the current schedule at which several threads could run.
struct Branch {
    chosen: usize,
    untried: u8,
}

#[derive(Default)]
struct Search {
    /// The steps that are left, and those of them that are kept for random schedules.
    budget: i64,
    reserve: i64,
    schedules: u64,
    traced: Option<u64>,
    coverage: Coverage,

    bound: u32,
    /// The schedules within `bound` so far, and whether it has kept any from being tried.
    within_bound: u64,
    bound_has_cut: bool,
    path: Vec<Branch>,
    depth: usize,
    preemptions: u32,

    /// The state of a xorshift generator, once the exhaustive part is over.
    random: Option<u64>,
}

impl Search {
    /// Moves `path` on to the next schedule within the bound, if there is one.
    fn backtrack(&mut self) -> bool {
        while let Some(last) = self.path.last_mut() {
            if last.untried != 0 {
                last.chosen = last.untried.trailing_zeros() as usize;
                last.untried &= last.untried - 1;
                return true;
            }
            self.path.pop();
        }
        false
    }

    /// Plans what follows an exhaustive schedule, and says whether that is another.
    fn advance(&mut self) -> bool {
        self.within_bound += 1;
        if races::take_learned() {
            self.path.clear();
            (self.bound, self.within_bound) = (self.bound.min(1), 0);
            self.coverage = Coverage::default();
        } else if !self.backtrack() {
            let (count, before) = (self.within_bound, self.coverage.exhaustive);
            self.coverage = Coverage {
                bound: Some(self.bound),
                exhaustive: count,
                complete: !self.bound_has_cut,
                random: 0,
            };
            (self.bound, self.within_bound) = (self.bound + 1, 0);
            // Each bound multiplies the count by somewhat less than the one before.
            let next = count * count / before.max(count / 32).max(1) / 2;
            let affordable = next as i64 * i64::from(cpu::steps()) < self.budget - self.reserve;
            return std::mem::take(&mut self.bound_has_cut) && affordable;
        }
        self.budget > self.reserve
    }

    fn begin(&mut self) -> bool {
        if self.schedules > 0 {
            self.budget -= i64::from(cpu::steps());
            if self.random.is_none() && !self.advance() {
                self.random = Some(0x9e37_79b9_7f4a_7c15);
            }
        }
        if self.random.is_some() && (self.budget <= 0 || self.coverage.complete) {
            return false;
        }
        self.schedules += 1;
        self.coverage.random += u64::from(self.random.is_some());
        (self.depth, self.preemptions) = (0, 0);
        trace::begin(self.schedules, self.traced == Some(self.schedules));
        cpu::reset();
        true
    }

    fn choose(&mut self) -> usize {
        let (runnable, current) = (cpu::runnable(), cpu::current());
        let goes_on = runnable >> current & 1 != 0;
        let lowest = runnable.trailing_zeros() as usize;
        let usual = if goes_on { current } else { lowest };
        if runnable.is_power_of_two() {
            return usual;
        }
        if let Some(state) = &mut self.random {
            *state ^= *state << 13;
            *state ^= *state >> 7;
            *state ^= *state << 17;
            let patience = [2, 4, 8, 16][self.schedules as usize % 4];
            if goes_on && (*state >> 32) % patience != 0 {
                return current;
            }
            let mut threads = (0..cpu::MAX_THREADS).filter(|thread| runnable >> thread & 1 != 0);
            let index = *state as u32 % runnable.count_ones();
            return threads.nth(index as usize).unwrap_or(usual);
        }
        if goes_on && self.preemptions == self.bound {
            self.bound_has_cut = true;
            return current;
        }
        if races::has_learned() {
            // There may be points that `path` does not know.
            return usual;
        }
        if self.depth == self.path.len() {
            self.path.push(Branch {
                chosen: usual,
                untried: runnable & !(1 << usual),
            });
        }
        let chosen = self.path[self.depth].chosen;
        assert!(runnable >> chosen & 1 != 0, "a schedule did not repeat");
        self.depth += 1;
        self.preemptions += u32::from(goes_on && chosen != current);
        chosen
    }
}

struct Shared(Rc<RefCell<Search>>);

impl Scheduler for Shared {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.0.borrow_mut().begin().then(|| Schedule::new(0))
    }

    fn next_task(&mut self, tasks: &[&Task], _: Option<TaskId>, yielding: bool) -> Option<TaskId> {
        // Shuttle's own points, in the start and end of a thread, are of no interest.
        let current = TaskId::from(cpu::current());
        if yielding || tasks.iter().all(|task| task.id() != current) {
            cpu::resume(self.0.borrow_mut().choose());
        }
        Some(cpu::current().into())
    }

    fn next_u64(&mut self) -> u64 {
        unreachable!("scenarios draw no random numbers")
    }
}

thread_local! {
    /// Shuttle would have it be `Send`.
    static SCENARIO: OnceCell<Box<dyn Fn()>> = const { OnceCell::new() };
}

/// Runs `scenario` again and again, for about `steps` accesses in all, and prints the steps of
/// schedule number `traced`. A failure ends the process. Call it once in a process.
pub fn explore(steps: i64, traced: Option<u64>, scenario: impl Fn() + 'static) -> Coverage {
    trace::exit_on_panic();
    SCENARIO.with(|slot| assert!(slot.set(Box::new(scenario)).is_ok()));
    let search = Rc::new(RefCell::new(Search {
        budget: steps,
        reserve: steps / 8,
        traced,
        ..Search::default()
    }));
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.max_steps = MaxSteps::None;
    config.failure_persistence = FailurePersistence::None;
    Runner::new(Shared(search.clone()), config).run(|| {
        SCENARIO.with(|scenario| scenario.get().unwrap()());
        cpu::assert_all_done();
        heap::check_and_reset();
    });
    search.take().coverage
}
