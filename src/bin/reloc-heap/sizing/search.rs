//! Finds the least heap for each way of moving, on offsets alone.

use std::ops::ControlFlow;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use indicatif::ProgressBar;

use super::speed::{self, CopySpeed};
use super::timing;
use crate::arena::dry::Dry;
use crate::block_limits::BlockLimits;
use crate::failure::Failure;
use crate::quantity::{GRAIN, multiple_of, show_bytes};
use crate::replay::{self, Outcome};
use crate::settings::Settings;
use crate::workload::Workload;

/// A larger heap can refuse what a smaller one took, so one lucky size proves little.
const SIZES_IN_A_ROW: usize = 3;

/// Ticks under a budget of time differ from run to run, so they must also finish at this share of
/// the copy speed.
const SLOWER_RUN: f64 = 0.9;

/// Each thread has records of its own, and with more they would spoil each other's times.
const MOST_THREADS: usize = 4;

/// The least heap for one way of moving.
pub struct Row {
    pub outcome: Outcome,
    /// The most time that the heap's calls would take in one frame.
    pub slowest_frame: Duration,
}

pub struct Search<'a> {
    pub workload: &'a Workload,
    /// `None` for a buffer, whose copies take none of the processor's time.
    pub speed: Option<CopySpeed>,
    pub progress: ProgressBar,
}

impl Search<'_> {
    /// A row for each of `ways`, in their order.
    pub fn least_heaps(&self, ways: &[Settings]) -> Result<Vec<Row>, Failure> {
        let rows: Vec<_> = ways.iter().map(|_| OnceLock::new()).collect();
        let next = AtomicUsize::new(0);
        let work = || {
            let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            for index in indices.take_while(|&index| index < ways.len()) {
                rows[index].get_or_init(|| self.least_heap(ways[index]));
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

    fn least_heap(&self, way: Settings) -> Result<Row, Failure> {
        let capacities = self.capacities();
        // It tries the last of each three sizes first, since one refusal there rules out all three.
        let (mut first, mut finished) = (0, Vec::<Outcome>::new());
        while first + finished.len() < capacities.len().min(first + SIZES_IN_A_ROW) {
            let untried = first + finished.len()..capacities.len().min(first + SIZES_IN_A_ROW);
            let known = finished.len();
            for index in untried.rev() {
                let capacity = Some(capacities[index]);
                match self.trial(Settings { capacity, ..way })? {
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
        Ok(Row {
            outcome,
            slowest_frame,
        })
    }

    pub fn finishes(&self, settings: Settings) -> Result<bool, Failure> {
        Ok(self.trial(settings)?.is_some())
    }

    /// What is being sized, and its largest capacity.
    pub fn largest(&self) -> (&'static str, u64) {
        match self.workload.buffer {
            Some(_) => ("buffer", BlockLimits::OFFSET_HEAP.size),
            None => ("heap", BlockLimits::HEAP.size),
        }
    }

    fn too_large(&self) -> Failure {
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
            self.workload.peak_bytes.max(GRAIN),
            self.largest().1 as usize,
        );
        (percentages.map(|percent| multiple_of(peak, percent / 100.0)))
            .take_while(|&capacity| capacity < largest)
            .chain((peak <= largest).then_some(largest))
            .collect()
    }

    /// `None` if the run met a refusal.
    fn trial(&self, settings: Settings) -> Result<Option<Outcome>, Failure> {
        let times_peak = self.workload.times_peak(settings.capacity.unwrap_or(0));
        (self.progress).set_message(format!("trying {times_peak:.2} times the peak"));
        if let (Some(speed), Some(_)) = (self.speed, settings.budget.time) {
            let bytes_per_second = speed.bytes_per_second * SLOWER_RUN;
            if (self.run(settings, Some(CopySpeed { bytes_per_second }))?).is_none() {
                return Ok(None);
            }
        }
        self.run(settings, self.speed)
    }

    fn run(
        &self,
        settings: Settings,
        speed: Option<CopySpeed>,
    ) -> Result<Option<Outcome>, Failure> {
        let untimed = speed::untimed(settings, speed);
        let arena = Dry::new(self.workload, untimed)?;
        let outcome = replay::run(arena, self.workload, untimed, |progress| {
            match progress.was_refused {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        Ok((outcome.refusals == 0).then_some(Outcome {
            settings,
            ..outcome
        }))
    }
}
