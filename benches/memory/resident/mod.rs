//! Resident memory, with every byte written. Each run is a process of its own.

mod allocators;
mod picture;
mod run;
mod scenes;

use allocators::{Contender, Kind, elastic_heap};
pub use picture::draw;
pub use run::{CHILD, serve};
use run::{Manner, Outcome, run, run_side_by_side};

use reloc_heap::Budget;

use crate::Choice;
use crate::support::workloads::Workload;

const ROUNDS: usize = 5;
const MIB: f64 = (1 << 20) as f64;

pub fn print(table: &str, choice: &Choice) {
    match table {
        "peak" => print_peaks(choice, &contenders(choice)),
        "frames" => print_worst_frames(choice),
        "shifting" => print_shifting_sizes(choice),
        "survivors" => print_survivors(&contenders(choice)),
        _ => print_cleared(&contenders(choice)),
    }
}

fn contenders(choice: &Choice) -> Vec<Contender> {
    let mut contenders = choice.among(Contender::ALL, |contender| contender.name);
    contenders.retain(|contender| {
        let present = contender.is_present();
        if !present {
            println!(
                "{} is left out: its library is not installed.",
                contender.name
            );
        }
        present
    });
    contenders
}

fn print_head(caption: &str, contenders: &[Contender]) {
    println!("{caption}\n");
    print_row("work", contenders.iter().map(|one| one.name.into()));
    println!("{}|", "|---".repeat(1 + contenders.len()));
}

fn print_row(name: &str, cells: impl Iterator<Item = String>) {
    println!("| {name} | {} |", cells.collect::<Vec<_>>().join(" | "));
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Each contender's peak of resident bytes, and its time over the first one's. They take turns, so
/// that a machine that changes speed treats them alike.
fn peaks_and_times(
    choice: &Choice,
    contenders: &[Contender],
    workload: &Workload,
    manner: Manner,
) -> Vec<[f64; 2]> {
    let round = |_| (contenders.iter().map(|one| run(one, workload, manner))).collect();
    let count = if choice.names("quick") { 1 } else { ROUNDS };
    let rounds: Vec<Vec<Outcome>> = (0..count).map(round).collect();
    let medians = |index: usize| {
        let peaks = rounds.iter().map(|round| round[index].peak as f64);
        let times = (rounds.iter()).map(|round| round[index].nanos as f64 / round[0].nanos as f64);
        [median(peaks), median(times)]
    };
    (0..contenders.len()).map(medians).collect()
}

fn print_peaks(choice: &Choice, contenders: &[Contender]) {
    let caption = format!(
        "Peak resident memory over the peak of live bytes, and in brackets the time over {}'s.",
        contenders[0].name
    );
    print_head(&caption, contenders);
    for workload in choice.workloads() {
        let manner = Manner::flat_out(workload.tick_bytes());
        let cells = peaks_and_times(choice, contenders, &workload, manner)
            .into_iter()
            .map(|[peak, time]| format!("{:.3} ({time:.2})", peak / workload.peak_bytes as f64));
        print_row(&workload.name, cells);
    }
}

/// The most bytes that the allocations and the tick of one frame move.
fn worst_frame(workload: &Workload, alloc_budget: Budget) -> u64 {
    let (mut moved, mut worst) = (0, 0);
    let finished = workload.play(&mut elastic_heap(alloc_budget), |heap| {
        heap.defrag(Budget::bytes(workload.tick_bytes()));
        let before = std::mem::replace(&mut moved, heap.stats().bytes_moved);
        worst = worst.max(moved - before);
    });
    assert!(finished, "an elastic heap refused a request");
    worst
}

fn print_worst_frames(choice: &Choice) {
    let contenders = [Contender::GLIBC, Contender::ELASTIC, Contender::TICKS_ALONE];
    print_head(
        "Peak resident memory over the peak of live bytes, and in brackets the bytes moved in the worst\n\
         frame over a tick's budget. On ticks alone, `alloc_budget` is zero.",
        &contenders,
    );
    for workload in choice.workloads() {
        let tick_bytes = workload.tick_bytes();
        let cells = contenders.iter().map(|contender| {
            let peak = run(contender, &workload, Manner::flat_out(tick_bytes)).peak;
            let moved = match contender.kind {
                Kind::Elastic { alloc_budget } => worst_frame(&workload, alloc_budget),
                _ => 0,
            };
            format!(
                "{:.3} ({:.2})",
                peak as f64 / workload.peak_bytes as f64,
                moved as f64 / tick_bytes as f64
            )
        });
        print_row(&workload.name, cells);
    }
}

fn print_shifting_sizes(choice: &Choice) {
    let contenders = [
        Contender::GLIBC,
        Contender::GLIBC_BEHIND_TABLE,
        Contender::ELASTIC,
    ];
    print_head(
        "Peak resident memory over that of glibc behind a table of 16 B a block, and in brackets the\n\
         time over plain glibc's. A tick of 512 KiB follows each 256 KiB allocated.",
        &contenders,
    );
    let cell = |[peak, time]: [f64; 2]| format!("{peak:.3} ({time:.2})");
    let mut rows = Vec::new();
    for shift in choice.among(scenes::SHIFTS, |shift| shift.0) {
        let workload = scenes::shifting_sizes(shift);
        let figures = peaks_and_times(choice, &contenders, &workload, Manner::flat_out(512 << 10));
        let row = [0, 1, 2].map(|column| [figures[column][0] / figures[1][0], figures[column][1]]);
        print_row(&workload.name, row.into_iter().map(cell));
        rows.push(row);
    }
    let mean = |column: usize| {
        [0, 1].map(|figure| {
            rows.iter().map(|row| row[column][figure]).sum::<f64>() / rows.len() as f64
        })
    };
    print_row("mean", (0..contenders.len()).map(mean).map(cell));
}

fn print_survivors(contenders: &[Contender]) {
    print_head(
        "Resident memory over the live bytes, 400 frames after nine blocks in ten were freed,\n\
         and in brackets the frames that it took to come within 1.15. A tick is 2 MiB.",
        contenders,
    );
    for workload in scenes::survivors() {
        let live = workload.live_bytes[0] as f64;
        let outcomes = run_side_by_side(contenders, &workload, Manner::in_real_time(2 << 20));
        let cells = outcomes.iter().map(|outcome| {
            let ratio = outcome.last as f64 / live;
            let mut frames = outcome.frames.iter();
            match frames.position(|&resident| resident as f64 <= 1.15 * live) {
                Some(frame) => format!("{ratio:.3} ({})", frame + 1),
                None => format!("{ratio:.3}"),
            }
        });
        print_row(&workload.name, cells);
    }
}

fn print_cleared(contenders: &[Contender]) {
    print_head(
        "Resident MiB after everything is freed and the allocator is told to trim, of those at the peak.",
        contenders,
    );
    let workload = scenes::tiny_blocks();
    let cells = contenders.iter().map(|contender| {
        let outcome = run(contender, &workload, Manner::then_cleared());
        let [last, peak] = [outcome.last, outcome.peak].map(|bytes| bytes as f64 / MIB);
        format!("{last:.1} of {peak:.0}")
    });
    print_row(&workload.name, cells);
}
