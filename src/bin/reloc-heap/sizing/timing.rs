//! Estimates the slowest frame of a run, also on a machine that is busy with other work.

use std::ops::ControlFlow;
use std::time::Duration;

use super::clock::{HAS_THREAD_CLOCK, thread_time};
use super::speed::{self, CopyRate};
use crate::arena::offsets::OffsetArena;
use crate::error::CommandError;
use crate::replay;
use crate::settings::RunSettings;
use crate::workload::Workload;

/// Where the clock counts interruptions, the best of several runs stands.
const RUNS: usize = if HAS_THREAD_CLOCK { 1 } else { 3 };

/// The most time that the heap's calls take in one frame, with their copies at `speed`.
pub fn slowest_frame(
    workload: &Workload,
    settings: RunSettings,
    speed: Option<CopyRate>,
) -> Result<Duration, CommandError> {
    (0..RUNS).try_fold(Duration::MAX, |best, _| {
        Ok(time_run(workload, settings, speed)?.min(best))
    })
}

fn time_run(
    workload: &Workload,
    settings: RunSettings,
    speed: Option<CopyRate>,
) -> Result<Duration, CommandError> {
    let with_copies = |time: Duration, bytes| {
        time.saturating_add(speed.map_or(Duration::ZERO, |speed| speed.time_to_copy(bytes)))
    };
    let tick_limit = settings.budget.time.unwrap_or(Duration::MAX);
    let untimed = speed::untimed(settings, speed);
    let arena = OffsetArena::new(workload, untimed)?;
    let (mut slowest, mut frame_start) = (Duration::ZERO, thread_time());
    replay::run(arena, workload, untimed, |progress| {
        if let Some(frame) = progress.ended_frame {
            let now = thread_time();
            let time = now.saturating_sub(std::mem::replace(&mut frame_start, now));
            let tick = with_copies(frame.tick.time.min(time), frame.tick.bytes_moved);
            // A real tick would have stopped at its limit.
            let overrun = tick.saturating_sub(tick_limit);
            let whole = with_copies(time, frame.whole.bytes_moved);
            slowest = slowest.max(whole.saturating_sub(overrun));
        }
        ControlFlow::Continue(())
    });
    Ok(slowest)
}
