//! Converts between time and bytes copied, since sizing copies nothing.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::quantity::BudgetSpec;
use crate::settings::RunSettings;

/// Larger than the caches that one core has to itself, and small beside a heap worth sizing.
const SAMPLE_BUFFER_BYTES: usize = 16 << 20;
const SAMPLE_COPY_BYTES: usize = 128 << 10;

/// Bytes a second. A sample may stay in the shared cache, which a heap's blocks seldom do, and one
/// core rarely copies faster than this from main memory.
const FASTEST_MEASURED: f64 = 10e9;

/// A tick starts no copy that may end late, and plans as well, so it copies for about this share
/// of its time.
const COPYING_SHARE: f64 = 0.8;

/// About what it takes to plan one move and to patch its records.
const TIME_PER_BLOCK: Duration = Duration::from_nanos(50);

/// However short its time, a tick may copy this much.
const LEAST_BYTES_PER_TICK: usize = 4096;

#[derive(Clone, Copy)]
pub struct CopyRate {
    pub bytes_per_second: f64,
}

impl CopyRate {
    /// The median of copies between pages that are already mapped, so that neither page faults nor
    /// other programs count.
    pub fn measure() -> Self {
        let mut buffer = black_box(vec![1_u8; SAMPLE_BUFFER_BYTES]);
        let (low, high) = buffer.split_at_mut(SAMPLE_BUFFER_BYTES / 2);
        let pairs = low
            .chunks_mut(SAMPLE_COPY_BYTES)
            .zip(high.chunks(SAMPLE_COPY_BYTES));
        let timed = pairs.map(|(to, from)| {
            let start = Instant::now();
            black_box(to).copy_from_slice(from);
            start.elapsed()
        });
        let mut times: Vec<Duration> = timed.collect();
        times.sort_unstable();
        let median = times[times.len() / 2].max(Duration::from_micros(1));
        let sampled = SAMPLE_COPY_BYTES as f64 / median.as_secs_f64();
        Self {
            bytes_per_second: sampled.min(FASTEST_MEASURED),
        }
    }

    pub fn time_to_copy(self, bytes: u64) -> Duration {
        Duration::try_from_secs_f64(bytes as f64 / self.bytes_per_second).unwrap_or(Duration::MAX)
    }

    /// The same budget, with its time replaced by the bytes and the blocks that fit in that time.
    fn untimed(self, budget: BudgetSpec) -> BudgetSpec {
        let Some(time) = budget.time.filter(|_| !budget.is_none()) else {
            return budget;
        };
        let bytes = (time.as_secs_f64() * COPYING_SHARE * self.bytes_per_second) as usize;
        let blocks = time.div_duration_f64(TIME_PER_BLOCK) as usize;
        let within =
            |limit: Option<usize>, possible: usize| Some(possible.min(limit.unwrap_or(possible)));
        BudgetSpec {
            bytes: within(budget.bytes, bytes.max(LEAST_BYTES_PER_TICK)),
            blocks: within(budget.blocks, blocks.max(1)),
            time: None,
        }
    }
}

/// The settings to run on offsets alone. With no speed they are a buffer's, whose ticks only plan.
pub fn untimed(settings: RunSettings, speed: Option<CopyRate>) -> RunSettings {
    let budget = speed.map_or(settings.budget, |speed| speed.untimed(settings.budget));
    RunSettings { budget, ..settings }
}
