//! Plays each workload on ticks alone: no allocation may move a block.

use std::time::{Duration, Instant};

use reloc_heap::{Budget, Goal, OffsetHeap};

use crate::ranges::{ALIGN, Deferred, offset_allocator, play};
use crate::support::workloads::Workload;

/// How the queue carries out copies: its name, its frames in flight, and whether they are disjoint.
type Queue = (&'static str, u32, bool);

const QUEUES: [Queue; 3] = [
    ("in order", 0, false),
    ("disjoint copies", 0, true),
    ("2 frames in flight", 2, true),
];
const GOALS: [Goal; 2] = [Goal::Headroom, Goal::Packed];

/// What the ticks of one run did.
#[derive(Default)]
struct Ticks {
    times: Vec<Duration>,
    bytes: usize,
    blocks: usize,
    copies: usize,
}

/// Returns `None` if a request was refused.
fn run(
    workload: &Workload,
    capacity: usize,
    (_, frames, disjoint): Queue,
    goal: Goal,
) -> Option<Ticks> {
    let mut space = OffsetHeap::builder(capacity as u64)
        .granule(ALIGN)
        .frames_in_flight(frames)
        .disjoint_copies(disjoint)
        .goal(goal)
        .alloc_budget(Budget::ZERO)
        .build()
        .expect("the settings are valid");
    let (budget, mut ticks) = (Budget::bytes(workload.tick_bytes()), Ticks::default());
    let finished = play(workload, &mut space, |space| {
        let start = Instant::now();
        let report = space.defrag(budget);
        ticks.copies += space.take_copies().count();
        ticks.times.push(start.elapsed());
        ticks.bytes += report.bytes_moved;
        ticks.blocks += report.blocks_moved;
    });
    finished.then_some(ticks)
}

fn least(workload: &Workload, queue: Queue, goal: Goal) -> usize {
    workload.least_percent(|capacity| run(workload, capacity, queue, goal).is_some())
}

fn ratio(percent: usize) -> String {
    format!("{:.2}", percent as f64 / 100.0)
}

pub fn print_least(workloads: &[Workload]) {
    println!(
        "Least buffer over the peak, and in brackets the bytes copied for each byte allocated.\n\n\
         | workload | tick | queue | `Headroom` | `Packed` | offset-allocator |\n|---|---|---|---|---|---|"
    );
    for workload in workloads {
        for queue @ (name, frames, _) in QUEUES {
            let [headroom, packed] = GOALS.map(|goal| {
                let percent = least(workload, queue, goal);
                let ticks = run(workload, workload.capacity(percent), queue, goal);
                let copied = ticks.expect("it finished before").bytes as f64;
                format!(
                    "{} ({:.2})",
                    ratio(percent),
                    copied / workload.allocated_bytes as f64
                )
            });
            let peer = ratio(workload.least_percent(|capacity| {
                let peer = offset_allocator(capacity as u64, workload.peak_blocks);
                play(
                    workload,
                    &mut Deferred::new(peer, frames),
                    Deferred::end_frame,
                )
            }));
            let (work, tick) = (&workload.name, workload.tick_bytes() >> 10);
            println!("| {work} | {tick} KiB | {name} | {headroom} | {packed} | {peer} |");
        }
    }
    println!();
}

pub fn print_ticks(workloads: &[Workload]) {
    println!(
        "Microseconds to plan a tick and take its copies, in the least buffer: the median, the 99th\n\
         percentile and the longest. A tick's time is its least in three runs, which make the same moves.\n\
         In brackets, the blocks moved for each copy.\n\n\
         | workload | queue | `Headroom` | `Packed` |\n|---|---|---|---|"
    );
    for workload in workloads {
        for queue @ (name, ..) in QUEUES {
            let [headroom, packed] = GOALS.map(|goal| {
                let capacity = workload.capacity(least(workload, queue, goal));
                let run = || run(workload, capacity, queue, goal).expect("it finished before");
                let Ticks {
                    mut times,
                    blocks,
                    copies,
                    ..
                } = run();
                for again in [run(), run()] {
                    for (least, time) in times.iter_mut().zip(again.times) {
                        *least = time.min(*least);
                    }
                }
                times.sort();
                let micros = |percent: usize| {
                    let time = times.get(times.len().saturating_sub(1) * percent / 100);
                    format!("{:.0}", time.map_or(0.0, Duration::as_secs_f64) * 1e6)
                };
                let blocks = blocks as f64 / copies.max(1) as f64;
                format!("{} ({blocks:.1})", [50, 99, 100].map(micros).join(" / "))
            });
            println!("| {} | {name} | {headroom} | {packed} |", workload.name);
        }
    }
    println!();
}
