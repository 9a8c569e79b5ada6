//! The threads that find probes and compare rulesets, so that the relay does not have to.

use std::cell::Cell;
use std::io;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use crate::proxy::{Job, Planner, Report};

/// A planner waits once it is this far ahead of the relay.
const REPORTS: usize = 256;
/// How long a planner runs before it lets a waiting thread have its core. Left to itself, the kernel may keep the
/// relay thread or a controller waiting for a whole tick of 4 ms.
const SLICE: Duration = Duration::from_micros(200);
/// The search for a probe and the comparison of rulesets recurse deeply on large rulesets. Only the pages that
/// are touched use memory.
const STACK: usize = 64 << 20;

/// One planner for probes, which barriers wait on, and one for work that may take seconds. The
/// threads end soon after this is dropped.
pub(super) struct Planners {
    quick: Sender<Job>,
    slow: Sender<Job>,
}

impl Planners {
    pub fn spawn() -> io::Result<(Planners, mpsc::Receiver<Report>)> {
        let (reports, from_planners) = mpsc::channel(REPORTS);
        let start = |name: &str| {
            let ((to_planner, jobs), reports) = (channel(), reports.clone());
            std::thread::Builder::new()
                .name(name.into())
                .stack_size(STACK)
                .spawn(move || plan(&jobs, &reports))?;
            io::Result::Ok(to_planner)
        };
        Ok((Planners { quick: start("probes")?, slow: start("references")? }, from_planners))
    }

    pub fn give(&self, job: Job) {
        // A planner catches its own panics, so its thread outlives the relay's need of it.
        let _ = if job.is_slow() { &self.slow } else { &self.quick }.send(job);
    }
}

fn plan(jobs: &Receiver<Job>, reports: &mpsc::Sender<Report>) -> Option<()> {
    let (mut planner, gives_way_at) = (Planner::default(), Cell::new(Instant::now()));
    let mut pause = || {
        if Instant::now() >= gives_way_at.get() {
            std::thread::yield_now();
            gives_way_at.set(Instant::now() + SLICE);
        }
    };
    loop {
        match jobs.try_recv() {
            Ok(job) => planner.handle_job(job),
            Err(TryRecvError::Disconnected) => return None,
            Err(TryRecvError::Empty) => match planner.poll_report_pausing(&mut pause) {
                Some(report) => {
                    reports.blocking_send(report).ok()?;
                    pause();
                }
                None => {
                    planner.handle_job(jobs.recv().ok()?);
                    gives_way_at.set(Instant::now() + SLICE);
                }
            },
        }
    }
}
