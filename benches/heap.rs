//! Allocation, look-up and compaction, against the peers.
//!
//! `cargo bench --bench heap -- [REGEX]` runs the cases whose `job/way` matches.

mod support;

use std::hint::black_box;
use std::time::{Duration, Instant};
use support::peers;

use reloc_heap::Heap;
use support::churn::{Churn, POPULATIONS, Population};
use support::compare::{Comparison, timed};
use support::peers::{
    BoxArena, BoxMap, Handled, Mimalloc, OffsetAllocator, Rlsf, Store, SystemPeer, Talc,
};
use support::workloads::Workload;

fn churn<S: Store>(comparison: &mut Comparison<'_>, population: Population) {
    comparison.case(&format!("churn {}", population.name), S::NAME, || {
        let mut churn = Churn::<S>::new(population);
        timed(move || churn.replace_one())
    });
}

fn look_up<S: Store>(comparison: &mut Comparison<'_>, population: Population) {
    comparison.case(&format!("look-up {}", population.name), S::NAME, || {
        let mut churn = Churn::<S>::new(population);
        timed(move || churn.read_one())
    });
}

fn replay<'a, S: Store>(comparison: &mut Comparison<'a>, workload: &'a Workload) {
    comparison.case(&format!("replay {}", workload.name), S::NAME, || {
        let mut store = workload.roomy_store::<S>();
        timed(move || assert!(workload.play(&mut store, S::tick)))
    });
}

/// `live` blocks of `size` bytes, with a hole of that size below each.
fn compact(comparison: &mut Comparison<'_>, job: &str, live: usize, size: usize) {
    comparison.case(job, "bare memmove", || {
        let mut bytes = peers::arena(2 * live * size);
        bytes.fill(1);
        timed(move || {
            let size = black_box(size);
            for block in 0..live {
                bytes.copy_within((2 * block + 1) * size..(2 * block + 2) * size, block * size);
            }
        })
    });
    comparison.case(job, Heap::NAME, || {
        move |iterations| {
            let compact_once = |_| {
                let mut heap = <Heap as Store>::new(2 * live * size, 2 * live);
                let contents = vec![1_u8; size];
                let blocks: Vec<_> = (0..2 * live)
                    .flat_map(|_| heap.insert_slice(&contents))
                    .collect();
                blocks
                    .iter()
                    .step_by(2)
                    .for_each(|&block| heap.free(block).expect("it is live"));
                let start = Instant::now();
                assert_eq!(heap.compact().blocks_moved, live);
                start.elapsed()
            };
            (0..iterations).map(compact_once).sum::<Duration>()
        }
    });
}

macro_rules! for_each_allocator {
    ($bench:ident $arguments:tt) => {
        $bench::<Heap> $arguments;
        $bench::<Handled<Mimalloc>> $arguments;
        $bench::<Handled<SystemPeer>> $arguments;
        $bench::<Handled<Talc>> $arguments;
        $bench::<Handled<Rlsf>> $arguments;
        $bench::<Handled<OffsetAllocator>> $arguments;
    };
}

fn main() {
    let workloads = Workload::all();
    let mut comparison = Comparison::from_args();
    for population in POPULATIONS {
        for_each_allocator!(churn(&mut comparison, population));
    }
    for population in POPULATIONS {
        look_up::<Handled<Mimalloc>>(&mut comparison, population);
        look_up::<Heap>(&mut comparison, population);
        look_up::<BoxMap>(&mut comparison, population);
        look_up::<BoxArena>(&mut comparison, population);
    }
    compact(&mut comparison, "compact 4,096 of 16 KiB", 4096, 16 << 10);
    compact(&mut comparison, "compact 1,000,000 of 64 B", 1_000_000, 64);
    for workload in &workloads {
        for_each_allocator!(replay(&mut comparison, workload));
    }
    comparison.print();
}
