//! The results for people.

use super::code;
use crate::quantity::{show_bytes, show_time};
use crate::replay::RunResult;
use crate::sizing::search::LeastHeap;
use crate::sizing::{SizingResult, WORTHWHILE_SAVING};
use crate::terminal::printable;
use crate::workload::Workload;

pub fn describe(workload: &Workload) -> String {
    let buffer = workload.buffer.map(|buffer| {
        let frames = count(buffer.frames_in_flight as usize, "frame");
        match buffer.disjoint_copies {
            true => format!(", in a buffer with {frames} in flight and disjoint copies"),
            false => format!(", in a buffer with {frames} in flight"),
        }
    });
    format!(
        "{} in {}, with a peak of {} and {}{}",
        count(workload.steps.len(), "operation"),
        count(workload.frames, "frame"),
        show_bytes(workload.peak_bytes as u64),
        count(workload.peak_blocks, "block"),
        buffer.unwrap_or_default()
    )
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn heading(workload: &Workload) -> String {
    let notes: String = workload
        .notes
        .iter()
        .map(|note| note.clone() + "\n")
        .collect();
    format!(
        "{}: {}\n{notes}",
        printable(&workload.name),
        describe(workload)
    )
}

/// A run's figures, each with its label.
pub fn figures(workload: &Workload, outcome: &RunResult) -> [(&'static str, String); 9] {
    let RunResult {
        settings, figures, ..
    } = outcome;
    let (bytes, ratio) = (
        show_bytes(figures.capacity as u64),
        workload.times_peak(figures.capacity),
    );
    let capacity = match settings.capacity {
        Some(_) => format!("{bytes}, {ratio:.3} times the peak"),
        None => format!(
            "elastic; it held {bytes} at most, {ratio:.3} times the peak, and {} on average",
            show_bytes(figures.mean_footprint.unwrap_or(0) as u64)
        ),
    };
    let (budget, slowest_tick) = match settings.budget {
        budget if budget.is_none() => (
            "0, so ticks move nothing".into(),
            "no tick moved anything".into(),
        ),
        budget => (
            format!("{budget} a frame, goal {}", settings.goal.word()),
            show_time(outcome.slowest_tick),
        ),
    };
    let alloc_budget = match settings.alloc_budget {
        budget if budget.is_none() => "0, so allocations move nothing".into(),
        budget => budget.to_string(),
    };
    let refusals = match outcome.first_refusal {
        Some((frame, error)) => {
            format!("{}; the first, in frame {frame}: {error}", outcome.refusals)
        }
        None => "0".into(),
    };
    let moved = format!(
        "{}, {:.3} per byte allocated, and at most {} in a frame",
        show_bytes(figures.bytes_moved),
        workload.per_byte_allocated(figures.bytes_moved),
        show_bytes(outcome.most_moved_in_a_frame)
    );
    let contents = match (outcome.damaged_blocks, outcome.had_contents) {
        (0, true) => "intact".into(),
        (0, false) => "not checked, since only offsets were replayed".into(),
        (count, _) => format!("DAMAGED in {count} checks; this is a fault in reloc-heap"),
    };
    [
        ("capacity", capacity),
        ("records", show_bytes(figures.metadata_bytes as u64)),
        ("budget", budget),
        ("alloc budget", alloc_budget),
        ("refusals", refusals),
        ("bytes moved", moved),
        ("slowest tick", slowest_tick),
        ("slowest frame", slowest_frame(outcome)),
        ("contents", contents),
    ]
}

fn slowest_frame(outcome: &RunResult) -> String {
    if outcome.figures.bytes_moved == 0 {
        return "no frame moved anything".into();
    }
    let frame = outcome.slowest_frame;
    let spent_on = if outcome.had_contents {
        "moves"
    } else {
        "planning"
    };
    let (time, moved) = (
        show_time(frame.whole.time),
        show_bytes(frame.whole.bytes_moved),
    );
    format!(
        "{time} of {spent_on}, in frame {}, which moved {moved}",
        frame.number
    )
}

pub fn replay(workload: &Workload, outcome: &RunResult) -> String {
    let lines = figures(workload, outcome).map(|(label, value)| format!("{label:15}{value}\n"));
    heading(workload) + &lines.concat()
}

pub fn size(workload: &Workload, sizing: &SizingResult) -> String {
    let mut paragraphs = vec![heading(workload), table(workload, sizing)];
    if let Some(speed) = sizing.speed {
        let speed = show_bytes(speed.bytes_per_second as u64);
        paragraphs.push(format!(
            "~ marks an estimate. Nothing was copied: times assume copies at {speed} a second.\n"
        ));
    }
    if workload.frames == 0 {
        paragraphs.push(
            "The trace has no frames, so no budget was tried. --frame-every can add some.\n".into(),
        );
    }
    paragraphs.push(verdict(workload, sizing));
    if let Some(elastic) = &sizing.elastic {
        let (most, ratio) = (
            show_bytes(elastic.at_peak as u64),
            workload.times_peak(elastic.at_peak),
        );
        let mean = (elastic.on_average)
            .map(|mean| format!(", and ~{} in the average frame", show_bytes(mean as u64)));
        paragraphs.push(format!(
            "An elastic heap, from Heap::elastic(), needs no capacity. With its records it would take\n\
             ~{most} at the peak ({ratio:.2} times){}.\n",
            mean.unwrap_or_default()
        ));
    }
    paragraphs.push(advice(workload, sizing));
    paragraphs.join("\n")
}

fn verdict(workload: &Workload, sizing: &SizingResult) -> String {
    let saved = show_bytes(sizing.saved_bytes() as u64);
    let records = show_bytes(sizing.record_bytes() as u64);
    let (saved, cost) = match workload.buffer {
        Some(_) => (
            format!("{saved} of the buffer, where a byte stands for one unit of the offsets"),
            format!(".\nIts records reserve {records} of main memory"),
        ),
        None => (saved, format!(", and its records cost {records}")),
    };
    match sizing.compaction_pays(workload) {
        true => format!("Compaction saves up to {saved}{cost}.\n"),
        false => format!(
            "Compaction would not pay: it saves at most {saved}{cost}.\n\
             That nets less than {}% of the peak, so an allocator that never moves will do.\n",
            WORTHWHILE_SAVING * 100.0
        ),
    }
}

fn advice(workload: &Workload, sizing: &SizingResult) -> String {
    let kind = workload.buffer.map_or("fixed heap", |_| "buffer");
    let mover = match sizing.advised {
        strategy if !strategy.budget.is_none() => "its ticks making the room",
        strategy if !strategy.alloc_budget.is_none() => "its allocations making room as they need",
        _ => "no moves",
    };
    let code = code::builder(workload, sizing.advised);
    format!("This {kind} finishes the trace, with {mover}:\n\n{code}\n")
}

fn table(workload: &Workload, sizing: &SizingResult) -> String {
    let titles = match workload.buffer {
        Some(_) => [
            "moves",
            "least buffer",
            "x peak",
            "bytes moved",
            "most a frame",
            "records",
        ],
        None => [
            "moves",
            "least heap",
            "x peak",
            "bytes moved",
            "slowest frame",
            "records",
        ],
    };
    let mut rows = vec![titles.map(String::from)];
    rows.extend(sizing.rows().map(|row| cells(workload, sizing, row)));
    let width = rows
        .iter()
        .map(|[strategy, ..]| strategy.chars().count())
        .max()
        .unwrap_or(0);
    let line = |[strategy, heap, ratio, moved, frame, records]: &[String; 6]| {
        format!("{strategy:width$}{heap:>14}{ratio:>8}{moved:>13}{frame:>15}{records:>11}\n")
    };
    rows.iter().map(line).collect()
}

fn cells(workload: &Workload, sizing: &SizingResult, row: &LeastHeap) -> [String; 6] {
    let (settings, figures) = (row.outcome.settings, row.outcome.figures);
    let strategy = match settings.mover() {
        "ticks" => format!("ticks alone, {}, {}", settings.budget, settings.goal.word()),
        "allocation" => "on allocation".into(),
        other => other.into(),
    };
    let mark = if sizing.is_estimate(row) { "~" } else { "" };
    [
        strategy,
        format!("{mark}{}", show_bytes(figures.capacity as u64)),
        format!("{mark}{:.2}", workload.times_peak(figures.capacity)),
        format!("{mark}{}", show_bytes(figures.bytes_moved)),
        match workload.buffer {
            Some(_) => show_bytes(row.outcome.most_moved_in_a_frame),
            None => format!("~{}", show_time(row.slowest_frame)),
        },
        show_bytes(figures.metadata_bytes as u64),
    ]
}
