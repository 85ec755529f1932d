// SPDX-License-Identifier: MIT OR Apache-2.0
//! Runs one program in a process of its own, and sees that it ends.

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use anyhow::{Context, Result, bail, ensure};

use super::coverage::Trace;
use super::dice::{Dice, Step};
use super::files;
use super::kernel::{self, Knob, Log};
use super::lane::{Lane, SIGNALS, World};
use super::program::Program;
use crate::os;
use crate::sample::Sample;

/// Three threads, and a second process that shares their queues.
const LANES: usize = 4;
const OUTSIDER: usize = LANES - 1;
/// After this long a program is killed, which is no fault.
const ALLOWANCE: Duration = Duration::from_secs(10);
/// Taking this long to die is one.
const HUNG: Duration = Duration::from_secs(120);
/// How often the time of day is set, under the programs for which it is.
const STEP_CLOCK_EVERY: Duration = Duration::from_millis(10);

pub enum Ending {
    Finished,
    CutShort,
}

pub struct Executor {
    traces: Vec<Trace>,
    sample: Sample,
    log: Log,
    /// Module parameters, each with the values to try now and then.
    parameters: [(Knob, &'static [&'static str]); 3],
    _injection: Vec<Knob>,
    scratch: PathBuf,
    verbose: bool,
}

impl Executor {
    pub fn new(verbose: bool) -> Result<Self> {
        os::adopt_orphans()?;
        Ok(Self {
            traces: (0..LANES).map(|_| Trace::open()).collect::<Result<_>>()?,
            sample: Sample::open()?,
            log: Log::open()?,
            parameters: [
                (Knob::parameter("max_user_watches")?, &["3", "12"]),
                (Knob::parameter("name_log_bytes")?, &["0", "64", "512"]),
                (Knob::parameter("transfers")?, &["0"]),
            ],
            _injection: kernel::allow_injected_faults()?,
            scratch: env::temp_dir().join(format!("kevent-fuzz.{}", os::pid())),
            verbose,
        })
    }

    /// The traces of the last program.
    pub fn traces(&self) -> impl Iterator<Item = impl Iterator<Item = u64>> {
        self.traces.iter().map(Trace::take)
    }

    /// Fails unless a program can make every kind of file.
    pub fn try_each_kind_of_file(&self) -> Result<()> {
        self.make_scratch()?;
        let attempt = || {
            env::set_current_dir(&self.scratch)?;
            os::drop_privilege()?;
            files::try_each_kind()
        };
        // SAFETY: this process has one thread.
        let status = os::reap(unsafe { os::fork(attempt) }?, 0)?;
        fs::remove_dir_all(&self.scratch)?;
        ensure!(status == Some(0), "this kernel lacks a kind of file");
        Ok(())
    }

    fn make_scratch(&self) -> io::Result<()> {
        fs::create_dir(&self.scratch)?;
        std::os::unix::fs::chown(&self.scratch, Some(os::NOBODY), Some(os::NOBODY))
    }

    pub fn run(&mut self, program: &Program) -> Result<Ending> {
        let mut setting = Dice::new(program.setting);
        for (knob, values) in &mut self.parameters {
            let value = setting.pick(values);
            knob.set(setting.one_in(12).then_some(value))?;
        }
        let stepping = setting.one_in(3);
        self.make_scratch()?;

        // SAFETY: this process has one thread.
        let child = unsafe { os::fork(|| self.play(setting, &program.steps)) }?;
        os::new_group(child)?;
        let finished = ends_in_time(child, stepping)?;
        os::kill(-child, libc::SIGKILL)?;
        let reaped = reap_all();

        self.log.check()?;
        reaped?;
        fs::remove_dir_all(&self.scratch)?;
        Ok(if finished {
            Ending::Finished
        } else {
            Ending::CutShort
        })
    }

    /// The child's side: some steps alone, to have something to race for, and
    /// then the rest on all lanes at once.
    fn play(&self, mut setting: Dice, steps: &[Step]) -> Result<()> {
        os::new_group(0)?;
        env::set_current_dir(&self.scratch)?;
        let world = World::new(&self.sample, self.verbose);
        os::drop_privilege()?;
        let isolated = setting.one_in(8);
        if isolated {
            os::isolate().context("cannot make namespaces")?;
        }
        for signal in SIGNALS.into_iter().chain([libc::SIGALRM]) {
            os::make_harmless(signal)?;
        }
        os::block(&SIGNALS);

        let lanes = setting.pick(&[1, 2, 2, 3, 3, LANES]);
        let (opening, rest) = steps.split_at(steps.len() * setting.below(4) / 6);
        let start = |index: usize| Lane::start(&world, index, &self.traces[index]);
        let share = |index| {
            rest.iter()
                .filter(move |step| usize::from(step[0]) % lanes == index)
        };

        let mut first = start(0)?;
        first.run(opening);
        let mut outsider_end = None;
        if lanes == LANES {
            let outsider = || {
                if !isolated && setting.one_in(2) {
                    os::become_stranger()?;
                }
                start(OUTSIDER)?.run(share(OUTSIDER));
                Ok(())
            };
            // SAFETY: the other threads have not been started yet.
            let pid = unsafe { os::fork(outsider) }?;
            world.meet(pid);
            outsider_end = Some(os::pidfd(pid)?);
        }
        thread::scope(|scope| {
            let others: Vec<_> = (1..lanes.min(OUTSIDER))
                .map(|index| scope.spawn(move || start(index).map(|mut it| it.run(share(index)))))
                .collect();
            first.run(share(0));
            (others.into_iter()).try_for_each(|other| other.join().expect("a lane panicked"))
        })?;
        if let Some(end) = outsider_end {
            while os::poll(end.as_raw_fd(), libc::POLLIN as u32, -1).is_err() {}
        }
        // KCOV stops following a thread before exit closes its files.
        if !setting.one_in(4) {
            world.files.close_all(setting.one_in(2));
        }
        Ok(())
    }
}

/// Waits for a program. If `stepping`, sets the time of day to and fro meanwhile,
/// which the program has no right to do.
fn ends_in_time(child: libc::pid_t, stepping: bool) -> io::Result<bool> {
    let (end, began) = (os::pidfd(child)?, Instant::now());
    let ends_within = |time: Duration| {
        os::poll(
            end.as_raw_fd(),
            libc::POLLIN as u32,
            time.as_millis() as i32,
        )
        .map(|bits| bits != 0)
    };
    if !stepping {
        return ends_within(ALLOWANCE);
    }
    while !ends_within(STEP_CLOCK_EVERY)? && began.elapsed() < ALLOWANCE {
        os::step_clock(true)?;
        thread::sleep(STEP_CLOCK_EVERY);
        os::step_clock(false)?;
    }
    ends_within(Duration::ZERO)
}

/// Reaps the killed process group. Each member must have succeeded or been killed.
fn reap_all() -> Result<()> {
    let began = Instant::now();
    loop {
        match os::reap(-1, libc::WNOHANG) {
            Ok(Some(0 | libc::SIGKILL)) => {}
            Ok(Some(status)) => bail!("the program ended with wait status {status:#x}"),
            Ok(None) => {
                ensure!(began.elapsed() < HUNG, "SIGKILL does not end the program");
                thread::sleep(Duration::from_millis(2));
            }
            Err(error) if error.raw_os_error() == Some(libc::ECHILD) => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}
