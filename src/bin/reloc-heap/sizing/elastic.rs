//! Estimates the memory of an elastic heap, from the live bytes alone.

use crate::error::CommandError;
use crate::workload::{TraceStep, Workload};

/// The free bytes that an elastic heap keeps by default: a share of its live bytes, or this least.
const SLACK: f64 = 0.015;
const LEAST_SLACK: u64 = 256 << 10;

/// It keeps the memory that it needed in this period of frames, or in the one before.
const PERIOD_FRAMES: usize = 32;

/// What an elastic heap would hold of the system's memory, in bytes and with its records.
pub struct ElasticEstimate {
    pub at_peak: usize,
    /// Over the ends of the frames, if there are any.
    pub on_average: Option<usize>,
}

impl ElasticEstimate {
    pub fn estimate(workload: &Workload, record_bytes: usize) -> Result<Self, CommandError> {
        let footprint = |needed: u64| {
            let slack = ((needed as f64 * SLACK) as u64).max(LEAST_SLACK);
            ((needed + slack) as usize).saturating_add(record_bytes)
        };
        let (mut frames, mut byte_frames, mut peaks) = (0, 0_u128, [0_u64; 2]);
        for (step, live_bytes) in workload.live_bytes()? {
            peaks[1] = peaks[1].max(live_bytes);
            if step == TraceStep::Tick {
                byte_frames += footprint(peaks[0].max(peaks[1])) as u128;
                frames += 1;
                if frames % PERIOD_FRAMES == 0 {
                    peaks = [peaks[1], live_bytes];
                }
            }
        }
        Ok(Self {
            at_peak: footprint(workload.peak_bytes as u64),
            on_average: (byte_frames.checked_div(frames as u128)).map(|mean| mean as usize),
        })
    }
}
