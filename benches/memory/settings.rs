//! What the settings of an elastic heap trade. No figure is a time.

use reloc_heap::{Budget, Heap, HeapBuilder};

use crate::support::workloads::Workload;

const MIB: f64 = (1 << 20) as f64;

pub fn print(workloads: &[Workload]) {
    println!(
        "An elastic heap's highest footprint at the end of a frame, over the peak of live bytes;\n\
         the bytes moved for each byte allocated; and the most that one frame's allocations moved.\n\n\
         | work | setting | footprint | moved | in one frame |\n|---|---|---|---|---|"
    );
    for workload in workloads {
        let tick = Budget::bytes(workload.tick_bytes());
        for (name, builder) in [
            ("default", Heap::elastic()),
            ("`slack_percent(10)`", Heap::elastic().slack_percent(10)),
            (
                "`alloc_budget` of a tick",
                Heap::elastic().alloc_budget(tick),
            ),
            (
                "`alloc_budget` of zero",
                Heap::elastic().alloc_budget(Budget::ZERO),
            ),
        ] {
            let cells = cells(workload, builder, tick);
            println!("| {} | {name} | {cells} |", workload.name);
        }
    }
}

fn cells(workload: &Workload, builder: HeapBuilder, tick: Budget) -> String {
    let mut heap = builder.build().expect("the addresses are there");
    let (mut footprint, mut moved, mut most_in_a_frame) = (0, 0, 0);
    let finished = workload.play(&mut heap, |heap| {
        let before = heap.stats();
        footprint = before.footprint_bytes.max(footprint);
        most_in_a_frame = (before.bytes_moved - moved).max(most_in_a_frame);
        moved = before.bytes_moved + heap.defrag(tick).bytes_moved as u64;
    });
    assert!(finished, "an elastic heap refused a request");
    format!(
        "{:.3} | {:.2} | {:.1} MiB",
        footprint as f64 / workload.peak_bytes as f64,
        moved as f64 / workload.allocated_bytes as f64,
        most_in_a_frame as f64 / MIB,
    )
}
