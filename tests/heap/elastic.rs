//! A heap that follows its blocks.

use std::mem::MaybeUninit;
use std::time::Duration;

use reloc_heap::{Budget, Error, Goal, Handle, Heap, Status};

use crate::common::{GOALS, layout};
use crate::{Filled, settle};

const MIB: usize = 1 << 20;
const TICK: Budget = Budget::bytes(256 << 10);

fn sizes(count: usize) -> impl Iterator<Item = usize> {
    let mut random = fastrand::Rng::with_seed(14);
    (0..count).map(move |_| random.usize(500..30_000))
}

/// Little more than the blocks, the least slack and the least hysteresis.
#[track_caller]
fn assert_snug(heap: &Heap) {
    let stats = heap.stats();
    let blocks = stats.footprint_bytes - stats.metadata_bytes;
    assert!(
        blocks <= stats.used_bytes / 100 * 106 + 3 * MIB / 2,
        "{stats:?}"
    );
}

fn footprint(heap: &Heap) -> usize {
    heap.stats().footprint_bytes
}

/// Assets of 500 B to 500 KB, which come and go at random.
struct Stream {
    live: Vec<(Handle<[MaybeUninit<u8>]>, usize)>,
    live_bytes: usize,
    loaded_bytes: u64,
    random: fastrand::Rng,
}

impl Stream {
    fn new() -> Self {
        Self {
            live: Vec::new(),
            live_bytes: 0,
            loaded_bytes: 0,
            random: fastrand::Rng::with_seed(3),
        }
    }

    /// Each frame loads four assets, keeps within `level` and ticks. Returns the highest footprint.
    fn play(&mut self, heap: &mut Heap, frames: usize, level: usize) -> usize {
        let mut highest = 0;
        for _ in 0..frames {
            for _ in 0..4 {
                let size = (500.0 * 1000_f64.powf(self.random.f64())) as usize;
                while self.live_bytes + size > level {
                    let (block, size) = self.live.swap_remove(self.random.usize(..self.live.len()));
                    heap.free(block).unwrap();
                    self.live_bytes -= size;
                }
                let block = heap.alloc_uninit(layout(size, 16)).unwrap();
                self.live.push((block, size));
                self.live_bytes += size;
                self.loaded_bytes += size as u64;
            }
            assert_ne!(heap.defrag(Budget::bytes(MIB)).status, Status::Blocked);
            highest = highest.max(footprint(heap));
        }
        highest
    }

    /// The highest footprint over `level`, and the bytes moved for each byte that was loaded.
    fn measure(&mut self, heap: &mut Heap, frames: usize, level: usize) -> (f64, f64) {
        let (moved, loaded) = (heap.stats().bytes_moved, self.loaded_bytes);
        let highest = self.play(heap, frames, level) as f64;
        let moved = (heap.stats().bytes_moved - moved) as f64;
        (
            highest / level as f64,
            moved / (self.loaded_bytes - loaded) as f64,
        )
    }
}

#[test]
fn stream_stays_within_two_percent_for_few_moves_and_more_slack_takes_fewer() {
    let [default, roomy] = [Heap::elastic(), Heap::elastic().slack_percent(10)]
        .map(|builder| Stream::new().measure(&mut builder.build().unwrap(), 1000, 48 * MIB));
    assert!(default.0 <= 1.02 && default.1 < 0.3, "{default:?}");
    assert!(roomy.0 <= 1.105 && roomy.1 < default.1 / 2.0, "{roomy:?}");
}

#[test]
fn memory_goes_back_after_a_level_change_though_the_stream_goes_on() {
    for level in [8 * MIB, 32 * MIB, 52 * MIB] {
        let (mut heap, mut stream) = (Heap::elastic().build().unwrap(), Stream::new());
        stream.play(&mut heap, 300, 64 * MIB);
        stream.play(&mut heap, 200, level);
        let highest = stream.play(&mut heap, 100, level);
        assert!(highest <= level / 100 * 105 + MIB, "{highest} for {level}");
    }
}

#[test]
fn pin_at_the_top_does_not_keep_the_ticks_packing() {
    let (mut heap, mut stream) = (Heap::elastic().build().unwrap(), Stream::new());
    stream.play(&mut heap, 300, 64 * MIB);
    let highest = heap.alloc_uninit(layout(MIB, 16)).unwrap();
    heap.pin(highest).unwrap();
    stream.play(&mut heap, 200, 32 * MIB);
    let (memory, moved) = stream.measure(&mut heap, 1500, 32 * MIB);
    assert!(heap.capacity() > 60 * MIB);
    assert!(memory < 1.3 && moved < 1.0, "{memory}, {moved}");
}

#[test]
fn long_block_is_not_copied_aside_for_the_sake_of_a_shorter_hole() {
    let mut heap = Heap::elastic().build().unwrap();
    let [hole, _] = [4, 40].map(|len| heap.alloc_uninit(layout(len * MIB, 16)).unwrap());
    heap.free(hole).unwrap();
    assert_eq!(settle(&mut heap, TICK), Status::Done);
    assert_eq!(heap.stats().bytes_moved, 0);
    assert!(footprint(&heap) < 41 * MIB);
}

#[test]
fn long_holes_at_the_top_go_back_before_anything_moves() {
    let mut heap = Heap::elastic().build().unwrap();
    let blocks = [MIB; 64].map(|size| heap.alloc_uninit(layout(size, 16)).unwrap());
    for &block in blocks.iter().step_by(2) {
        heap.free(block).unwrap();
    }
    assert!((0..1000).any(|_| heap.defrag(TICK).bytes_moved > 0));
    assert!(footprint(&heap) < 50 * MIB);
}

#[test]
fn footprint_follows_the_blocks_under_churn_with_no_ticks() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut live: Vec<_> =
        (sizes(2000).map(|size| heap.alloc(layout(size, 16)).unwrap())).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for size in sizes(20_000) {
        let index = random.usize(..live.len());
        heap.free(live[index]).unwrap();
        live[index] = heap.alloc(layout(size, 16)).unwrap();
    }
    let stats = heap.stats();
    assert!(
        stats.capacity <= stats.peak_used_bytes / 100 * 103,
        "{stats:?}"
    );
    assert_snug(&heap);
}

#[test]
fn ticks_alone_give_back_what_was_freed_whatever_its_share_the_goal_or_the_budget() {
    for (goal, budget) in [
        (Goal::Headroom, TICK),
        (Goal::Packed, TICK),
        (Goal::Headroom, Budget::bytes(8192)),
    ] {
        for kept_in_ten in [1, 8] {
            let mut heap = Heap::elastic().goal(goal).build().unwrap();
            let mut filled = Filled::new(&mut heap, sizes(1500));
            filled.free(
                &mut heap,
                (0..1500).filter(|index| index % 10 >= kept_in_ten),
            );
            assert_eq!(settle(&mut heap, budget), Status::Done);
            assert_snug(&heap);
            assert!(heap.stats().bytes_moved <= 3 * heap.stats().used_bytes as u64);
            filled.verify(&heap);
        }
    }
}

#[test]
fn pin_at_the_top_keeps_only_its_own_pages_until_it_is_released() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut filled = Filled::new(&mut heap, sizes(1000));
    heap.pin(filled.handle(999)).unwrap();
    filled.free(&mut heap, (0..999).filter(|index| index % 10 > 0));
    settle(&mut heap, TICK);
    assert_snug(&heap);
    assert!(heap.capacity() > 10 * MIB);
    heap.unpin(filled.handle(999)).unwrap();
    (0..1000).for_each(|_| _ = heap.defrag(TICK));
    assert!(heap.capacity() < 3 * MIB);
    filled.verify(&heap);
}

#[test]
fn load_that_swings_within_a_few_ticks_keeps_its_pages() {
    let mut heap = Heap::elastic().build().unwrap();
    for _ in 0..20 {
        let block = heap.alloc_uninit(layout(8 * MIB, 16)).unwrap();
        heap.free(block).unwrap();
        (0..20).for_each(|_| _ = heap.defrag(TICK));
        assert!(heap.stats().footprint_bytes >= 8 * MIB);
    }
}

#[test]
fn giving_pages_back_counts_against_the_budget() {
    let mut heap = Heap::elastic().build().unwrap();
    let block = heap.alloc_uninit(layout(64 * MIB, 16)).unwrap();
    heap.free(block).unwrap();
    let full = footprint(&heap);
    (0..200).for_each(|_| _ = heap.defrag(Budget::ZERO));
    assert_eq!(footprint(&heap), full);
    for _ in 0..200 {
        let before = footprint(&heap);
        heap.defrag(TICK);
        assert!(before - footprint(&heap) <= MIB);
    }
    assert_snug(&heap);
}

#[test]
fn tick_with_no_time_to_spare_gives_back_one_short_run_of_pages() {
    let mut heap = Heap::elastic().build().unwrap();
    let block = heap.alloc_uninit(layout(8 * MIB, 16)).unwrap();
    heap.free(block).unwrap();
    for _ in 0..1000 {
        let before = footprint(&heap);
        heap.defrag(Budget::time(Duration::from_nanos(1)));
        assert!(before - footprint(&heap) <= 128 << 10);
    }
    assert_snug(&heap);
}

#[test]
fn each_call_to_the_system_counts_against_the_budget() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut filled = Filled::new(&mut heap, [4096; 4000]);
    for index in (1..4000).step_by(2) {
        heap.pin(filled.handle(index)).unwrap();
    }
    filled.free_every_other(&mut heap);
    for _ in 0..200 {
        let before = footprint(&heap);
        heap.defrag(TICK);
        assert!(before.saturating_sub(footprint(&heap)) <= 33 * 4096);
    }
    // Larger pages than these holes cannot go back.
    assert!(footprint(&heap) < 9 * MIB || !cfg!(target_arch = "x86_64"));
    filled.verify(&heap);
}

#[test]
fn any_mix_of_long_blocks_is_packed_if_that_is_the_goal() {
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut heap = Heap::elastic().goal(Goal::Packed).build().unwrap();
        let sizes = [(); 40].map(|()| 1 + (random.usize(..MIB) >> random.u8(..6)));
        let blocks = sizes.map(|size| heap.alloc_uninit(layout(size, 16)).unwrap());
        for block in blocks.into_iter().filter(|_| random.u8(..3) == 0) {
            heap.free(block).unwrap();
        }
        let status = settle(&mut heap, Budget::bytes(32 << 10));
        assert_eq!((status, heap.stats().holes), (Status::Done, 0), "{seed}");
        assert_snug(&heap);
    }
}

#[test]
fn long_block_that_is_written_every_frame_neither_blocks_the_ticks_nor_keeps_the_memory() {
    let mut heap = Heap::elastic().build().unwrap();
    let mut filled = Filled::new(&mut heap, sizes(1500));
    let busy = heap.alloc(layout(2 * MIB, 16)).unwrap();
    filled.free(&mut heap, (0..1500).filter(|index| index % 10 > 0));
    for frame in 0..255 {
        heap[busy][0] = frame;
        assert_ne!(heap.defrag(TICK).status, Status::Blocked);
    }
    assert_snug(&heap);
    assert_eq!(heap[busy][0], 254);
    filled.verify(&heap);
}

#[test]
fn blocks_longer_than_the_budget_never_leave_the_ticks_blocked() {
    for goal in GOALS {
        let mut heap = Heap::elastic().goal(goal).build().unwrap();
        let mut filled = Filled::new(&mut heap, (2..10).flat_map(|len| [MIB, len * MIB]));
        filled.free_every_other(&mut heap);
        assert_eq!(settle(&mut heap, TICK), Status::Done);
        assert_snug(&heap);
        filled.verify(&heap);
    }
}

#[test]
fn heap_grows_to_its_limit_fills_it_and_then_names_it() {
    let mut heap = Heap::elastic().limit(4 * MIB).build().unwrap();
    let mut filled = Filled::new(&mut heap, [MIB / 4; 16]);
    let refusal = heap.alloc(layout(16, 16)).unwrap_err();
    assert!(matches!(
        refusal,
        Error::OutOfMemory {
            setting: "the limit",
            ..
        }
    ));
    filled.free_every_other(&mut heap);
    heap.alloc(layout(2 * MIB, 16)).unwrap();
    assert_eq!(heap.capacity(), 4 * MIB);
    filled.verify(&heap);
}

#[test]
fn heap_that_may_not_move_on_allocation_grows_instead() {
    let mut heap = Heap::elastic().alloc_budget(Budget::ZERO).build().unwrap();
    let mut filled = Filled::new(&mut heap, [MIB / 4; 16]);
    filled.free_every_other(&mut heap);
    heap.alloc(layout(MIB, Heap::MAX_ALIGN)).unwrap();
    heap.resize(filled.handle(1), 3 * MIB, 0).unwrap();
    assert_eq!((heap.stats().bytes_moved, heap.stats().refusals), (0, 0));
}

#[test]
fn room_that_was_made_outlasts_the_ticks_that_would_shrink_the_heap() {
    let mut heap = Heap::elastic().build().unwrap();
    Filled::new(&mut heap, [MIB / 4; 64]).free_every_other(&mut heap);
    assert_eq!(
        heap.make_room(layout(4 * MIB, 16), TICK).status,
        Status::Done
    );
    (0..200).for_each(|_| _ = heap.defrag(TICK));
    let moved = heap.stats().bytes_moved;
    heap.alloc(layout(4 * MIB, 16)).unwrap();
    assert_eq!(heap.stats().bytes_moved, moved);
}

#[test]
fn trim_gives_back_the_records_and_old_handles_stay_stale() {
    let mut heap = Heap::elastic().build().unwrap();
    let fill =
        |heap: &mut Heap| -> Vec<_> { (0..100_000_u32).map(|n| heap.insert(n).unwrap()).collect() };
    let old = fill(&mut heap);
    assert!(heap.stats().footprint_bytes >= 40 * 100_000);
    heap.clear().unwrap();
    heap.trim();
    assert!(heap.stats().footprint_bytes < MIB / 2);
    let new = fill(&mut heap);
    assert!(old.iter().all(|&old| !heap.contains(old)) && heap[new[99_999]] == 99_999);
    heap.check().unwrap();
}

#[test]
fn tick_that_first_sees_a_stream_is_not_done_before_the_next_ones_are() {
    let mut heap = Heap::elastic().alloc_budget(Budget::ZERO).build().unwrap();
    heap.alloc(layout(4000, 16)).unwrap();
    heap.defrag(TICK);
    heap.alloc(layout(4000, 16)).unwrap();
    let statuses = [(); 200].map(|()| heap.defrag(TICK).status);
    let mut rest = statuses.iter().skip_while(|&&it| it == Status::InProgress);
    assert!(
        rest.all(|&it| it == Status::Done) && statuses[199] == Status::Done,
        "{statuses:?}"
    );
}
