//! Samples a run into the columns of a picture.

use super::map::{self, Occupancy};
use crate::arena::interface::Arena;
use crate::replay::{self, RunResult};
use crate::settings::RunSettings;
use crate::workload::{TraceStep, Workload};

const MOST_COLUMNS: usize = 500;

/// With fewer frames than this, time is counted in operations.
const FEWEST_FRAMES: usize = 8;

/// The horizontal axis.
#[derive(Clone, Copy)]
pub struct Timeline {
    pub counts_frames: bool,
    /// How many frames or operations there are.
    pub periods: usize,
}

impl Timeline {
    pub fn of(workload: &Workload) -> Self {
        let counts_frames = workload.frames >= FEWEST_FRAMES;
        let has_open_frame = !matches!(workload.steps.last(), Some(TraceStep::Tick));
        let periods = match counts_frames {
            true => workload.frames + usize::from(has_open_frame),
            false => workload.steps.len(),
        };
        Self {
            counts_frames,
            periods,
        }
    }

    /// The columns that are complete once `periods` have passed.
    fn columns_after(self, periods: usize) -> usize {
        (periods as u64 * self.periods.min(MOST_COLUMNS) as u64 / self.periods as u64) as usize
    }
}

/// The worst of the periods in one column. Sizes are in bytes.
#[derive(Clone, Copy)]
pub struct PlotColumn {
    pub used: u64,
    pub largest_free: u64,
    pub moved_by_tick: u64,
    pub moved: u64,
    pub refusals: u64,
}

impl PlotColumn {
    const BEFORE_ANY: Self = Self {
        used: 0,
        largest_free: u64::MAX,
        moved_by_tick: 0,
        moved: 0,
        refusals: 0,
    };
}

pub struct RunSamples {
    pub outcome: RunResult,
    pub columns: Vec<PlotColumn>,
    /// The heap at the end of each column.
    pub maps: Vec<Occupancy>,
}

impl RunSamples {
    pub fn of(arena: impl Arena, workload: &Workload, settings: RunSettings) -> Self {
        let timeline = Timeline::of(workload);
        let (mut columns, mut maps) = (Vec::new(), Vec::new());
        let mut column = PlotColumn::BEFORE_ANY;
        let (mut periods, mut moved, mut moved_by_ticks) = (0, 0, 0);
        let outcome = replay::show(arena, workload, settings, |progress| {
            column.refusals += u64::from(progress.was_refused);
            if timeline.counts_frames && progress.ended_frame.is_none() {
                return;
            }
            let stats = progress.arena.figures();
            column.used = column.used.max(stats.used_bytes as u64);
            column.largest_free = column.largest_free.min(stats.largest_free as u64);
            column.moved = column.moved.max(stats.bytes_moved - moved);
            let by_tick = progress.tick_bytes_moved - moved_by_ticks;
            column.moved_by_tick = column.moved_by_tick.max(by_tick);
            (moved, moved_by_ticks) = (stats.bytes_moved, progress.tick_bytes_moved);
            periods += 1;
            if timeline.columns_after(periods) > columns.len() {
                columns.push(std::mem::replace(&mut column, PlotColumn::BEFORE_ANY));
                maps.push(map::occupancy(progress.arena.free_ranges(), stats.capacity));
            }
        });
        Self {
            outcome,
            columns,
            maps,
        }
    }

    /// Each column's map, and whether it had a refusal.
    pub fn marked_maps(&self) -> Vec<(&Occupancy, bool)> {
        let refused = self.columns.iter().map(|column| column.refusals > 0);
        self.maps.iter().zip(refused).collect()
    }
}
