//! Finds the least heap for each strategy of moving, by dry runs on offsets alone.

use std::ops::ControlFlow;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use indicatif::ProgressBar;

use super::speed::{self, CopyRate};
use super::timing;
use crate::arena::offsets::OffsetArena;
use crate::block_limits::BlockLimits;
use crate::error::CommandError;
use crate::quantity::{GRANULE, multiple_of, show_bytes};
use crate::replay::{self, RunResult};
use crate::settings::RunSettings;
use crate::workload::Workload;

/// A larger heap can refuse what a smaller one took, so one lucky size proves little.
const SIZES_IN_A_ROW: usize = 3;

/// Ticks under a budget of time differ from run to run, so they must also finish at this share of
/// the copy speed.
const SLOWER_RUN: f64 = 0.9;

/// Each thread has records of its own, and with more they would spoil each other's times.
const MOST_THREADS: usize = 4;

/// The least heap for one strategy of moving.
pub struct LeastHeap {
    pub outcome: RunResult,
    /// The most time that the heap's calls would take in one frame.
    pub slowest_frame: Duration,
}

pub struct CapacitySearch<'a> {
    pub workload: &'a Workload,
    /// `None` for a buffer, whose copies take none of the processor's time.
    pub speed: Option<CopyRate>,
    pub progress: ProgressBar,
}

impl CapacitySearch<'_> {
    /// A row for each of `strategies`, in their order.
    pub fn least_heaps(&self, strategies: &[RunSettings]) -> Result<Vec<LeastHeap>, CommandError> {
        let rows: Vec<_> = strategies.iter().map(|_| OnceLock::new()).collect();
        let next = AtomicUsize::new(0);
        let work = || {
            let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            for index in indices.take_while(|&index| index < strategies.len()) {
                rows[index].get_or_init(|| self.least_heap(strategies[index]));
            }
        };
        let threads = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| {
            for _ in 1..threads.min(MOST_THREADS) {
                // If the system refuses a thread, the others do its share.
                _ = thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
        rows.into_iter().filter_map(OnceLock::into_inner).collect()
    }

    fn least_heap(&self, strategy: RunSettings) -> Result<LeastHeap, CommandError> {
        let capacities = self.capacities();
        // It tries the last of each three sizes first, since one refusal there rules out all three.
        let (mut first, mut finished) = (0, Vec::<RunResult>::new());
        while first + finished.len() < capacities.len().min(first + SIZES_IN_A_ROW) {
            let untried = first + finished.len()..capacities.len().min(first + SIZES_IN_A_ROW);
            let known = finished.len();
            for index in untried.rev() {
                let capacity = Some(capacities[index]);
                match self.trial(RunSettings {
                    capacity,
                    ..strategy
                })? {
                    Some(trial) => finished.insert(known, trial),
                    None => {
                        finished.drain(..known);
                        first = index + 1;
                        break;
                    }
                }
            }
        }
        let outcome = finished
            .into_iter()
            .next()
            .ok_or_else(|| self.too_large())?;
        let slowest_frame = timing::slowest_frame(self.workload, outcome.settings, self.speed)?;
        self.progress.inc(1);
        Ok(LeastHeap {
            outcome,
            slowest_frame,
        })
    }

    pub fn finishes(&self, settings: RunSettings) -> Result<bool, CommandError> {
        Ok(self.trial(settings)?.is_some())
    }

    /// What is being sized, and its largest capacity.
    pub fn largest(&self) -> (&'static str, u64) {
        match self.workload.buffer {
            Some(_) => ("buffer", BlockLimits::OFFSET_HEAP.size),
            None => ("heap", BlockLimits::HEAP.size),
        }
    }

    fn too_large(&self) -> CommandError {
        let (name, (kind, limit)) = (&self.workload.name, self.largest());
        let [peak, limit] = [self.workload.peak_bytes as u64, limit].map(show_bytes);
        format!("{name}: with a peak of {peak}, it does not fit the largest {kind}, of {limit}")
            .into()
    }

    fn capacities(&self) -> Vec<usize> {
        let percentages = std::iter::successors(Some(100.0_f64), |&percent| {
            Some(match percent {
                ..110.0 => percent + 1.0,
                ..140.0 => percent + 2.0,
                ..200.0 => percent + 5.0,
                _ => (percent * 1.25).round(),
            })
        });
        let (peak, largest) = (
            self.workload.peak_bytes.max(GRANULE),
            self.largest().1 as usize,
        );
        (percentages.map(|percent| multiple_of(peak, percent / 100.0)))
            .take_while(|&capacity| capacity < largest)
            .chain((peak <= largest).then_some(largest))
            .collect()
    }

    /// `None` if the run met a refusal.
    fn trial(&self, settings: RunSettings) -> Result<Option<RunResult>, CommandError> {
        let times_peak = self.workload.times_peak(settings.capacity.unwrap_or(0));
        (self.progress).set_message(format!("trying {times_peak:.2} times the peak"));
        if let (Some(speed), Some(_)) = (self.speed, settings.budget.time) {
            let bytes_per_second = speed.bytes_per_second * SLOWER_RUN;
            if (self.run(settings, Some(CopyRate { bytes_per_second }))?).is_none() {
                return Ok(None);
            }
        }
        self.run(settings, self.speed)
    }

    fn run(
        &self,
        settings: RunSettings,
        speed: Option<CopyRate>,
    ) -> Result<Option<RunResult>, CommandError> {
        let untimed = speed::untimed(settings, speed);
        let arena = OffsetArena::new(self.workload, untimed)?;
        let outcome = replay::run(arena, self.workload, untimed, |progress| {
            match progress.was_refused {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        Ok((outcome.refusals == 0).then_some(RunResult {
            settings,
            ..outcome
        }))
    }
}
