//! Times one free and one allocation, with the look-up of its offset, in a buffer of twice the peak.

use std::hint::black_box;
use std::time::Duration;

use reloc_heap::{Budget, Goal, OffsetHeap};

use crate::ranges::{ALIGN, Deferred, Ranges, offset_allocator};
use crate::support::compare::{Comparison, timed};
use crate::support::workloads::{Step, Workload};

/// Too many for a branch predictor to learn.
const REPLACED: usize = 1 << 19;
const REPLACED_PER_FRAME: usize = 100;

/// So many live blocks of log-uniform sizes, replaced at random.
fn population(name: &str, live: usize, [least, most]: [f64; 2]) -> Workload {
    let (mut random, mut steps) = (fastrand::Rng::with_seed(1), Vec::new());
    for count in 0..live + REPLACED {
        let block = if count < live {
            count
        } else {
            random.usize(..live)
        };
        let size = (least * (most / least).powf(random.f64())) as usize;
        steps.extend((count >= live).then_some(Step::Free { block }));
        steps.push(Step::Alloc { block, size });
        steps.extend((count % REPLACED_PER_FRAME == 0).then_some(Step::Tick));
    }
    Workload::of(name.into(), steps)
}

/// Plays the workload round and round. An iteration ends with an allocation.
fn replay<R: Ranges>(
    workload: &Workload,
    mut ranges: R,
    end_frame: impl Fn(&mut R),
) -> impl FnMut(u64) -> Duration {
    let (mut keys, mut steps) = (vec![None; workload.names], workload.steps.iter());
    timed(move || {
        loop {
            match steps.next() {
                Some(&Step::Alloc { block, size }) => {
                    let (key, offset) = ranges.alloc(size as u64).expect("there is room");
                    keys[block] = Some(key);
                    return offset;
                }
                Some(&Step::Free { block }) => ranges.free(keys[block].take().expect("it is live")),
                Some(Step::Tick) => end_frame(&mut ranges),
                None => {
                    keys.iter_mut()
                        .filter_map(Option::take)
                        .for_each(|key| ranges.free(key));
                    (0..2).for_each(|_| end_frame(&mut ranges));
                    steps = workload.steps.iter();
                }
            }
        }
    })
}

fn capacity(workload: &Workload) -> u64 {
    workload.capacity(200) as u64 + (1 << 20)
}

fn space(workload: &Workload, granule: u64, frames: u32) -> OffsetHeap {
    let builder = OffsetHeap::builder(capacity(workload)).goal(Goal::Headroom);
    let builder = builder.granule(black_box(granule)).frames_in_flight(frames);
    builder.build().expect("the settings are valid")
}

pub fn print(workloads: &[Workload]) {
    let populations = [
        population("1,000 of 16-256 B", 1000, [16.0, 256.0]),
        population("100,000 of 16 B-4 KiB", 100_000, [16.0, 4096.0]),
        population("10,000 of 1-256 KiB", 10_000, [1024.0, 262_144.0]),
    ];
    let mut comparison = Comparison::from_args();
    for workload in populations.iter().chain(workloads) {
        let job = &format!("churn: {}", workload.name);
        let peer = || offset_allocator(capacity(workload), workload.peak_blocks);
        comparison.case(job, "offset-allocator", || replay(workload, peer(), |_| {}));
        for granule in [ALIGN, 1] {
            comparison.case(job, &format!("granule {granule}"), || {
                replay(workload, space(workload, granule, 0), |_| {})
            });
        }
        comparison.case(job, "offset-allocator, 2 frames", || {
            replay(workload, Deferred::new(peer(), 2), Deferred::end_frame)
        });
        comparison.case(job, "granule 16, 2 frames", || {
            replay(workload, space(workload, ALIGN, 2), |space| {
                _ = space.defrag(Budget::ZERO)
            })
        });
    }
    comparison.print();
}
