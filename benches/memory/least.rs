//! The least heap that finishes each workload, and the bytes that it moves. No figure is a time.

use reloc_heap::{Budget, Goal, Heap};

use crate::support::peers::{Handled, OffsetAllocator, Rlsf, Store, Talc};
use crate::support::workloads::Workload;

fn least_heap(workload: &Workload, finishes: impl Fn(usize) -> bool) -> f64 {
    workload.least_percent(finishes) as f64 / 100.0
}

fn cell(workload: &Workload, least: f64, record_bytes: usize) -> String {
    let with_records = least + record_bytes as f64 / workload.peak_bytes as f64;
    format!("{least:.2} ({with_records:.3})")
}

fn peer<S: Store>(workload: &Workload) -> String {
    let finishes = |capacity| workload.play(&mut S::new(capacity, workload.peak_blocks), |_| {});
    cell(
        workload,
        least_heap(workload, finishes),
        S::RECORD_BYTES * workload.peak_blocks,
    )
}

fn heap(workload: &Workload, capacity: usize, goal: Goal, alloc_budget: Budget) -> Heap {
    let builder = Heap::builder(capacity)
        .max_blocks(workload.peak_blocks)
        .huge_pages(true);
    builder
        .goal(goal)
        .alloc_budget(alloc_budget)
        .build()
        .expect("the memory is there")
}

fn ticks_alone(workload: &Workload, goal: Goal) -> String {
    let budget = Budget::bytes(workload.tick_bytes());
    let least = least_heap(workload, |capacity| {
        let mut heap = heap(workload, capacity, goal, Budget::ZERO);
        workload.play(&mut heap, |heap| _ = heap.defrag(budget))
    });
    cell(
        workload,
        least,
        heap(workload, 0, goal, Budget::ZERO).stats().metadata_bytes,
    )
}

fn moved_on_allocation(workload: &Workload, percent: usize) -> String {
    let mut heap = heap(
        workload,
        workload.capacity(percent),
        Goal::Packed,
        Budget::UNLIMITED,
    );
    assert!(workload.play(&mut heap, |_| {}));
    format!(
        "{:.3}",
        heap.stats().bytes_moved as f64 / workload.allocated_bytes as f64
    )
}

pub fn print(workloads: &[Workload]) {
    println!("Least heap over the peak, and in brackets with the records. Then the bytes moved");
    println!("per byte allocated, with no ticks.\n");
    println!(
        "| workload | headroom | packed | rlsf | talc | offset-allocator | moved at 1.03 | at 1.05 |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for workload in workloads {
        let cells = [
            ticks_alone(workload, Goal::Headroom),
            ticks_alone(workload, Goal::Packed),
            peer::<Handled<Rlsf>>(workload),
            peer::<Handled<Talc>>(workload),
            peer::<Handled<OffsetAllocator>>(workload),
            moved_on_allocation(workload, 103),
            moved_on_allocation(workload, 105),
        ];
        println!("| {} | {} |", workload.name, cells.join(" | "));
    }
}
