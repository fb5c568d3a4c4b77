//! Moves do not undo each other, so the ticks come to rest.

use reloc_heap::{Budget, Heap, OffsetHeap, Report, Status};

use crate::common::{GOALS, layout, pattern};
use crate::{KIB, drawn, ticks_alone};

const MIB: usize = 1 << 20;
/// With the first one freed, only the 6 and the 11 fit its hole.
const MEBIBYTES: [usize; 5] = [14, 6, 22, 11, 21];

/// Returns the status at which the ticks stay.
#[track_caller]
fn come_to_rest(mut frame: impl FnMut() -> Report) -> Status {
    let mut statuses = (0..500).map(|_| frame().status);
    let has_ended = statuses.any(|status| status != Status::InProgress);
    assert!(has_ended, "the ticks never rest");
    let moved: usize = (0..100).map(|_| frame().bytes_moved).sum();
    assert_eq!(moved, 0, "the ticks started again");
    frame().status
}

#[test]
fn ticks_rest_in_an_elastic_heap_whose_limit_leaves_no_room_to_copy_aside() {
    for (lengths, limit, unit) in [(MEBIBYTES, 92, MIB), ([7, 7, 3, 5, 3], 27, MIB / 4)] {
        let mut heap = Heap::elastic().limit(limit * unit).build().unwrap();
        let contents = |index: usize| pattern(index as u64, lengths[index] * unit);
        let blocks = [0, 1, 2, 3, 4].map(|index| heap.insert_pod_slice(&contents(index)).unwrap());
        heap.free(blocks[0]).unwrap();
        come_to_rest(|| heap.defrag(Budget::bytes(2 * unit)));
        assert!((1..5).all(|index| heap[blocks[index]] == contents(index)));
    }
}

#[cfg(feature = "sync")]
#[test]
fn ticks_rest_in_a_cache_whose_limit_leaves_no_room_to_copy_aside() {
    use reloc_heap::storage::Assets;

    for limit in [92, 70, 60] {
        let assets = Assets::new(Heap::elastic().build().unwrap()).unwrap();
        let contents = |len| pattern(len as u64, len * MIB);
        let load = |len| assets.load(len, len * MIB, &contents(len)[..]).unwrap();
        let [first, held @ ..] = MEBIBYTES.map(load);
        drop(first);
        assets.remove(&MEBIBYTES[0]);
        assets.set_limit(limit * MIB);
        come_to_rest(|| assets.defrag(Budget::bytes(2 * MIB)));
        for (asset, &len) in held.iter().zip(&MEBIBYTES[1..]) {
            assert!(*asset.read() == contents(len), "{limit}");
        }
    }
}

#[test]
fn request_retried_with_frames_in_flight_fits_or_the_ticks_are_blocked_and_rest() {
    const MIB: u64 = 1 << 20;
    for goal in GOALS {
        let builder = OffsetHeap::builder(170 * MIB).frames_in_flight(2);
        let mut space = builder.goal(goal).build().unwrap();
        let blocks = [50, 80, 30, 10].map(|len| space.alloc(len * MIB, 1).unwrap());
        space.free(blocks[0]).unwrap();
        space.free(blocks[2]).unwrap();
        let mut fits = false;
        let mut frame = || {
            fits = fits || space.alloc(60 * MIB, 1).is_ok();
            let report = space.defrag(Budget::bytes(16 << 20));
            space.take_copies().for_each(drop);
            report
        };
        // The request changes the heap when it fits, which may be after a first rest.
        (0..100).for_each(|_| _ = frame());
        let status = come_to_rest(frame);
        assert!(fits || status == Status::Blocked, "{goal:?}: {status:?}");
        space.check().unwrap();
    }
}

/// The bytes that the last 100 of 500 frames copy, beyond their own short-lived blocks.
fn copied_late(picture: &str, lives_through_the_tick: bool) -> usize {
    const UNIT: usize = 16 * KIB;
    const SCRATCH: usize = UNIT / 4;
    let (mut heap, _) = drawn(picture, UNIT, ticks_alone);
    let frame = |_| {
        let scratch = heap.alloc(layout(SCRATCH, 16)).unwrap();
        let tick = |heap: &mut Heap| heap.defrag(Budget::bytes(4 * UNIT)).bytes_moved;
        if lives_through_the_tick {
            let moved = tick(&mut heap);
            heap.free(scratch).unwrap();
            moved.saturating_sub(SCRATCH)
        } else {
            heap.free(scratch).unwrap();
            tick(&mut heap)
        }
    };
    let frames: Vec<_> = (0..500).map(frame).collect();
    frames[400..].iter().sum()
}

#[test]
fn short_lived_block_in_each_frame_does_not_keep_a_long_block_moving() {
    for picture in ["_8 8", "_6 6 2", "_3 8 _20", "6 12 _6 6", "_1 8 _10"] {
        for lives_through_the_tick in [false, true] {
            let copied = copied_late(picture, lives_through_the_tick);
            assert_eq!(copied, 0, "{picture}, {lives_through_the_tick}");
        }
    }
}
