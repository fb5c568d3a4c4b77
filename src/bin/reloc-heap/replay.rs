//! Runs a workload in one arena.

use std::alloc::Layout;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use reloc_heap::Error;

use crate::arena::interface::{Arena, ArenaStats};
use crate::progress;
use crate::settings::RunSettings;
use crate::workload::{TraceStep, Workload};

/// What one frame cost.
#[derive(Clone, Copy, Default)]
pub struct FrameCost {
    /// Counted from 0.
    pub number: usize,
    pub whole: Cost,
    /// The part of the whole that its tick took.
    pub tick: Cost,
}

#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub time: Duration,
    pub bytes_moved: u64,
}

#[derive(Clone)]
pub struct RunResult {
    pub settings: RunSettings,
    pub figures: ArenaStats,
    pub refusals: u64,
    /// The frame, counted from 0, and the error.
    pub first_refusal: Option<(usize, Error)>,
    pub tick_bytes_moved: u64,
    pub slowest_tick: Duration,
    pub slowest_frame: FrameCost,
    pub most_moved_in_a_frame: u64,
    /// Whether the blocks had bytes to verify.
    pub had_contents: bool,
    /// The checks of a block that failed.
    pub damaged_blocks: usize,
}

/// What has just happened in a run.
pub struct StepReport<'run, A> {
    pub arena: &'run A,
    pub was_refused: bool,
    /// The last step ends a frame too.
    pub ended_frame: Option<FrameCost>,
    /// By all ticks so far.
    pub tick_bytes_moved: u64,
}

/// Runs to the end, with a progress bar.
pub fn show<A: Arena>(
    arena: A,
    workload: &Workload,
    settings: RunSettings,
    mut watch: impl FnMut(StepReport<'_, A>),
) -> RunResult {
    let (bar, mut steps) = (progress::bar("replaying", workload.steps.len() as u64), 0);
    run(arena, workload, settings, |progress| {
        steps += 1;
        // Without contents a step is quicker than the bar, and the bar would count as frame time.
        if A::HAS_CONTENTS || progress.ended_frame.is_some() {
            bar.set_position(steps);
        }
        watch(progress);
        ControlFlow::Continue(())
    })
}

/// A refused block is left out until the trace frees it, and a refused resize keeps the old size.
/// `watch` is called after every step, and can end the run.
pub fn run<A: Arena>(
    mut arena: A,
    workload: &Workload,
    settings: RunSettings,
    mut watch: impl FnMut(StepReport<'_, A>) -> ControlFlow<()>,
) -> RunResult {
    let mut blocks: Vec<Option<A::BlockHandle>> = vec![None; workload.peak_blocks];
    let mut outcome = RunResult::before_any_step(settings, A::HAS_CONTENTS);
    // Frames in flight pass only when `defrag` is called, even with nothing to spend.
    let ticks = !settings.budget.is_none() || workload.frames_in_flight() > 0;
    let (mut frame_number, mut moved_before_frame) = (0, 0);
    arena.begin_frame();
    for (serial, &step) in workload.steps.iter().enumerate() {
        let result = match step {
            TraceStep::Alloc {
                block,
                size,
                align_log2,
            } => {
                let layout = Layout::from_size_align(size, 1 << align_log2);
                (arena.alloc(
                    layout.expect("the reader keeps to the heap's limits"),
                    serial,
                ))
                .map(|live| blocks[block as usize] = Some(live))
            }
            TraceStep::Resize { block, size } => blocks[block as usize].map_or(Ok(()), |live| {
                outcome.verify(&arena, live);
                arena.resize(live, size)
            }),
            TraceStep::Free { block } => blocks[block as usize].take().map_or(Ok(()), |live| {
                outcome.verify(&arena, live);
                arena.free(live)
            }),
            TraceStep::Tick => Ok(()),
        };
        if let Err(error) = result {
            outcome.refusals += 1;
            outcome.first_refusal.get_or_insert((frame_number, error));
        }
        let ends_frame = step == TraceStep::Tick || serial + 1 == workload.steps.len();
        let ended_frame = ends_frame.then(|| {
            arena.end_frame();
            let tick = match ticks && step == TraceStep::Tick {
                true => outcome.tick(&mut arena),
                false => Cost::default(),
            };
            FrameCost {
                number: frame_number,
                whole: Cost {
                    time: arena.frame_time(tick.time),
                    bytes_moved: arena.bytes_moved() - moved_before_frame,
                },
                tick,
            }
        });
        let flow = watch(StepReport {
            arena: &arena,
            was_refused: result.is_err(),
            ended_frame,
            tick_bytes_moved: outcome.tick_bytes_moved,
        });
        if flow.is_break() {
            break;
        }
        if let Some(frame) = ended_frame {
            outcome.count_frame(frame);
            frame_number += 1;
            moved_before_frame += frame.whole.bytes_moved;
            arena.begin_frame();
        }
    }
    for live in blocks.into_iter().flatten() {
        outcome.verify(&arena, live);
    }
    outcome.figures = arena.figures();
    outcome
}

impl RunResult {
    fn before_any_step(settings: RunSettings, had_contents: bool) -> Self {
        Self {
            settings,
            figures: ArenaStats::default(),
            refusals: 0,
            first_refusal: None,
            tick_bytes_moved: 0,
            slowest_tick: Duration::ZERO,
            slowest_frame: FrameCost::default(),
            most_moved_in_a_frame: 0,
            had_contents,
            damaged_blocks: 0,
        }
    }

    fn verify<A: Arena>(&mut self, arena: &A, block: A::BlockHandle) {
        self.damaged_blocks += usize::from(!arena.is_intact(block));
    }

    fn tick(&mut self, arena: &mut impl Arena) -> Cost {
        let (budget, start) = (self.settings.budget.budget(), Instant::now());
        let (bytes_moved, time) = (arena.defrag(budget) as u64, start.elapsed());
        self.tick_bytes_moved += bytes_moved;
        self.slowest_tick = self.slowest_tick.max(time);
        Cost { time, bytes_moved }
    }

    fn count_frame(&mut self, frame: FrameCost) {
        self.most_moved_in_a_frame = self.most_moved_in_a_frame.max(frame.whole.bytes_moved);
        if frame.whole.time > self.slowest_frame.whole.time {
            self.slowest_frame = frame;
        }
    }
}
