//! What the ticks move, what they spare the allocations, and how long they plan.
//!
//! An `OffsetHeap` with a granule of 16 places every block where a `Heap` would, and copies nothing.
//!
//! `cargo bench --bench ticks -- [moves] [forgetting] [WORKLOAD...]`

mod support;

use std::time::{Duration, Instant};
use support::workloads;

use reloc_heap::{Budget, Goal, OffsetHeap};
use support::choice::Choice;
use support::workloads::{Step, Workload};

/// A tick's time is the least of so many runs, which make the same moves.
const TIMED_RUNS: usize = 3;

#[derive(Clone, Copy)]
struct Setup {
    percent_of_peak: usize,
    goal: Goal,
    tick: Option<Budget>,
    alloc_budget: Budget,
}

#[derive(Default)]
struct Outcome {
    /// The bytes that the allocations and the tick moved, for each frame.
    frames: Vec<[u64; 2]>,
    tick_times: Vec<Duration>,
}

impl Outcome {
    fn moved(&self) -> [u64; 2] {
        [0, 1].map(|mover| self.frames.iter().map(|frame| frame[mover]).sum())
    }
}

fn copied(space: &mut OffsetHeap) -> u64 {
    space.take_copies().map(|copy| copy.len).sum()
}

/// Returns `None` at the first refusal.
fn play(workload: &Workload, setup: Setup) -> Option<Outcome> {
    let mut space = OffsetHeap::builder(workload.capacity(setup.percent_of_peak) as u64)
        .granule(16)
        .max_blocks(workload.peak_blocks)
        .goal(setup.goal)
        .alloc_budget(setup.alloc_budget)
        .build()
        .expect("the memory is there");
    let (mut outcome, mut by_allocations) = (Outcome::default(), 0);
    let mut blocks = vec![None; workload.names];
    for &step in workload.steps.iter().chain(&[Step::Tick]) {
        match step {
            Step::Alloc { block, size } => {
                blocks[block] = Some(space.alloc(size as u64, 16).ok()?);
                by_allocations += copied(&mut space);
            }
            Step::Free { block } => space.free(blocks[block]?).expect("it is live"),
            Step::Tick => {
                if let Some(budget) = setup.tick {
                    let start = Instant::now();
                    space.defrag(budget);
                    outcome.tick_times.push(start.elapsed());
                }
                let frame = [std::mem::take(&mut by_allocations), copied(&mut space)];
                outcome.frames.push(frame);
            }
        }
    }
    Some(outcome)
}

fn usual(workload: &Workload, percent_of_peak: usize) -> Setup {
    Setup {
        percent_of_peak,
        goal: Goal::Headroom,
        tick: Some(Budget::bytes(workload.tick_bytes())),
        alloc_budget: Budget::UNLIMITED,
    }
}

fn moved_per_byte(workload: &Workload, setup: Setup) -> String {
    let outcome = play(workload, setup).expect("allocations make their own room");
    let [by_allocations, by_ticks] =
        (outcome.moved()).map(|bytes| bytes as f64 / workload.allocated_bytes as f64);
    format!("{by_allocations:.3} + {by_ticks:.3}")
}

/// The time within which 99% of the ticks plan.
fn planning_micros(workload: &Workload, setup: Setup) -> String {
    let runs = (0..TIMED_RUNS).filter_map(|_| Some(play(workload, setup)?.tick_times));
    let least = |a: Vec<_>, b| a.into_iter().zip(b).map(|(a, b)| Ord::min(a, b)).collect();
    let mut times: Vec<Duration> = runs.reduce(least).expect("it finishes");
    times.sort();
    format!("{:.0}", times[times.len() * 99 / 100].as_secs_f64() * 1e6)
}

fn print_moves(workloads: &[Workload]) {
    println!("Bytes moved per byte allocated, by allocations + by `Headroom` ticks. Then the µs");
    println!("within which 99% of the ticks plan, at 1.10.\n");
    println!("| workload | 1.03, no ticks | 1.03 | 1.10 | 2.00 | µs, headroom | µs, packed |");
    println!("|---|---|---|---|---|---|---|");
    for workload in workloads {
        let [tight, roomy, half_empty] = [103, 110, 200].map(|percent| usual(workload, percent));
        let (tick, goal) = (None, Goal::Packed);
        let moved = [Setup { tick, ..tight }, tight, roomy, half_empty]
            .map(|setup| moved_per_byte(workload, setup));
        let times = [roomy, Setup { goal, ..roomy }].map(|setup| planning_micros(workload, setup));
        let (name, moved, times) = (&workload.name, moved.join(" | "), times.join(" | "));
        println!("| {name} | {moved} | {times} |");
    }
}

/// A heap of 16 MiB in which 14 MiB of small blocks come and go, after one block of 2 MiB.
fn print_forgetting() {
    const PERIOD: usize = 200;
    let stream = Workload::stream(workloads::AssetStream {
        resident_bytes: 14 << 20,
        largest_asset: 32 << 10,
        loaded_bytes_per_frame: 128 << 10,
        frames: 5 * PERIOD,
        seed: 1,
    });
    let (block, size) = (stream.names, 2 << 20);
    let large = [Step::Alloc { block, size }, Step::Free { block }];
    let workload = Workload::of(stream.name, [&large[..], &stream.steps].concat());
    println!("\nKiB moved a frame after one request of 2 MiB, in periods of {PERIOD} frames.\n");
    println!("| `alloc_budget` | 1 | 2 | 3 | 4 | 5 |\n|---|---|---|---|---|---|");
    for (name, alloc_budget) in [("unlimited", Budget::UNLIMITED), ("zero", Budget::ZERO)] {
        let setup = Setup {
            alloc_budget,
            ..usual(&workload, 114)
        };
        let frames = play(&workload, setup).expect("the heap is roomy").frames;
        let periods = frames.chunks_exact(PERIOD).map(|period| {
            let bytes: u64 = period.iter().flatten().sum();
            format!("{:.1}", bytes as f64 / PERIOD as f64 / 1024.0)
        });
        println!("| {name} | {} |", periods.collect::<Vec<_>>().join(" | "));
    }
}

fn main() {
    let choice = Choice::from_args();
    for table in choice.among(["moves", "forgetting"], |table| table) {
        match table {
            "moves" => print_moves(&choice.among(Workload::all(), |workload| &workload.name)),
            _ => print_forgetting(),
        }
    }
}
