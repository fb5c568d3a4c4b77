//! The results for programs. Sizes are in bytes, and times in microseconds.

use std::time::Duration;

use serde_json::{Value, json};

use super::code;
use crate::quantity::BudgetSpec;
use crate::replay::RunResult;
use crate::sizing::SizingResult;
use crate::sizing::search::LeastHeap;
use crate::workload::Workload;

/// The fields of a heap that rest on the copy speed if its budget is a time. The first always does.
const ESTIMATES: [&str; 7] = [
    "slowest_frame_us",
    "capacity",
    "times_peak",
    "bytes_moved",
    "blocks_moved",
    "moved_per_byte_allocated",
    "most_moved_in_a_frame",
];

pub fn replay(workload: &Workload, outcome: &RunResult) -> Value {
    let first_refusal = (outcome.first_refusal)
        .map(|(frame, error)| json!({ "frame": frame, "error": error.to_string() }));
    let own = json!({
        "elastic": outcome.settings.capacity.is_none(),
        "mean_footprint_bytes": outcome.figures.mean_footprint,
        "first_refusal": first_refusal,
        "slowest_tick_us": micros(outcome.slowest_tick),
        "slowest_frame_us": micros(outcome.slowest_frame.whole.time),
        "slowest_frame": outcome.slowest_frame.number,
        "contents_intact": outcome.had_contents.then_some(outcome.damaged_blocks == 0),
    });
    join([trace(workload), run(workload, outcome), own])
}

pub fn size(workload: &Workload, sizing: &SizingResult) -> Value {
    let heap = |row: &LeastHeap| {
        let estimated = match sizing.is_estimate(row) {
            true => &ESTIMATES[..],
            false => &ESTIMATES[..usize::from(sizing.speed.is_some())],
        };
        join([
            json!({ "moves": row.outcome.settings.mover() }),
            run(workload, &row.outcome),
            json!({ "slowest_frame_us": micros(row.slowest_frame), "estimated": estimated }),
        ])
    };
    let elastic = sizing.elastic.as_ref().map(|elastic| {
        json!({
            "peak_footprint_bytes": elastic.at_peak,
            "times_peak": workload.times_peak(elastic.at_peak),
            "mean_footprint_bytes": elastic.on_average,
            "estimated": ["peak_footprint_bytes", "times_peak", "mean_footprint_bytes"],
        })
    });
    let own = json!({
        "heaps": sizing.rows().map(heap).collect::<Value>(),
        "elastic": elastic,
        "copy_bytes_per_second": sizing.speed.map(|speed| speed.bytes_per_second as u64),
        "compaction_pays": sizing.compaction_pays(workload),
        "builder": code::builder(workload, sizing.advised),
    });
    join([trace(workload), own])
}

fn trace(workload: &Workload) -> Value {
    json!({
        "trace": workload.name,
        "format": workload.format,
        "notes": workload.notes,
        "operations": workload.steps.len(),
        "frames": workload.frames,
        "frames_in_flight": workload.buffer.map(|buffer| buffer.frames_in_flight),
        "disjoint_copies": workload.buffer.map(|buffer| buffer.disjoint_copies),
        "peak_bytes": workload.peak_bytes,
        "peak_blocks": workload.peak_blocks,
        "bytes_allocated": workload.allocated_bytes,
    })
}

fn run(workload: &Workload, outcome: &RunResult) -> Value {
    let RunResult {
        settings, figures, ..
    } = outcome;
    json!({
        "capacity": figures.capacity,
        "times_peak": workload.times_peak(figures.capacity),
        "metadata_bytes": figures.metadata_bytes,
        "budget": budget(settings.budget),
        "alloc_budget": budget(settings.alloc_budget),
        "goal": settings.goal.word(),
        "refusals": outcome.refusals,
        "bytes_moved": figures.bytes_moved,
        "blocks_moved": figures.blocks_moved,
        "moved_per_byte_allocated": workload.per_byte_allocated(figures.bytes_moved),
        "most_moved_in_a_frame": outcome.most_moved_in_a_frame,
    })
}

fn budget(budget: BudgetSpec) -> Value {
    json!({
        "bytes": budget.bytes,
        "blocks": budget.blocks,
        "time_us": budget.time.map(micros),
    })
}

fn micros(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e3
}

fn join<const N: usize>(objects: [Value; N]) -> Value {
    let fields = objects.iter().filter_map(Value::as_object).flatten();
    fields.map(|(key, value)| (key, value.clone())).collect()
}
