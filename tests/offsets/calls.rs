//! Units, sizes, handles, the capacity and traces.

use reloc_heap::{Budget, Error, OffsetCopy, OffsetHandle, OffsetHeap};

use super::buffer::{Buffer, Settings};

#[test]
fn offsets_count_any_unit_with_no_padding() {
    for settings in Settings::EACH {
        let mut vertices = settings.space(10);
        let meshes = [3, 1, 6].map(|count| vertices.alloc(count, 1).unwrap());
        let ranges = meshes.map(|mesh| vertices.range(mesh).unwrap());
        assert_eq!(ranges, [0..3, 3..4, 4..10]);
    }
}

#[test]
fn empty_blocks_have_distinct_handles_fit_a_full_heap_and_can_grow() {
    for settings in Settings::EACH {
        let mut buffer = Buffer::new(0, settings);
        let [first, second] = [1, 256].map(|align| buffer.alloc(0, align).unwrap());
        assert_ne!(first, second);
        assert_eq!(buffer.space.range(second), Some(0..0));
        buffer.set_capacity(300).unwrap();
        buffer.resize(first, 1).unwrap();
        buffer.resize(second, 44).unwrap();
        assert_eq!(buffer.picture(), "1 _255 44");
        buffer.check();
    }
}

#[test]
fn bad_sizes_and_alignments_are_refused_and_change_nothing() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("4 _60", settings);
        for size in [61 + 4, u32::MAX.into(), 1 << 32, (1 << 48) + 1, u64::MAX] {
            let refusals = [
                buffer.alloc(size, 4).map(drop),
                buffer.resize(blocks[0], size),
            ];
            assert!((refusals.iter()).all(|it| matches!(it, Err(Error::OutOfMemory { .. }))));
        }
        for align in [0, 12] {
            let refusal = buffer.alloc(1, align);
            assert!(matches!(refusal, Err(Error::NotPowerOfTwo { .. })));
        }
        let refusals = [
            buffer.alloc(1, 1 << 63).map(drop),
            buffer.set_capacity(u64::MAX),
        ];
        assert!((refusals.iter()).all(|it| matches!(it, Err(Error::LimitExceeded { .. }))));
        assert_eq!(buffer.picture(), "4 _60");
        buffer.check();
    }
}

#[test]
fn buffer_past_32_bits_keeps_exact_lengths_and_moves_its_blocks() {
    const GIB: u64 = 1 << 30;
    for settings in Settings::EACH {
        let mut space = settings.space(24 * GIB);
        let [first, second] = [12 * GIB, 5 * GIB + 1].map(|size| space.alloc(size, 256).unwrap());
        assert_eq!(space.range(second), Some(12 * GIB..17 * GIB + 1));
        space.free(first).unwrap();
        (0..settings.frames).for_each(|_| _ = space.defrag(Budget::ZERO));
        space.compact();
        assert_eq!(space.range(second), Some(0..5 * GIB + 1));
        let copy = space.take_copies().next().unwrap();
        assert!(copy.from == 12 * GIB && copy.len > 5 * GIB);
    }
}

#[test]
fn stale_foreign_and_null_handles_name_nothing() {
    for settings in Settings::EACH {
        let (mut space, mut other) = (settings.space(8), settings.space(8));
        let (stale, foreign) = (space.alloc(2, 1).unwrap(), other.alloc(2, 1).unwrap());
        space.free(stale).unwrap();
        let live = space.alloc(2, 1).unwrap();
        assert_eq!(OffsetHandle::from_bits(live.to_bits()), live);
        for handle in [stale, foreign, OffsetHandle::default()] {
            assert_eq!(space.range(handle), None);
            let outcomes = [
                space.free(handle),
                space.resize(handle, 1),
                space.mark_written(handle),
                space.pin(handle).map(drop),
                space.unpin(handle),
            ];
            assert_eq!(outcomes, [Err(Error::InvalidHandle); 5]);
        }
    }
}

#[test]
fn indices_are_dense_and_used_again() {
    let mut space = OffsetHeap::builder(100).build().unwrap();
    let blocks = [(); 3].map(|()| space.alloc(1, 1).unwrap());
    assert_eq!(blocks.map(OffsetHandle::index), [0, 1, 2]);
    space.free(blocks[1]).unwrap();
    assert_eq!(space.alloc(1, 1).unwrap().index(), 1);
}

#[test]
fn growing_keeps_every_offset_and_takes_one_copy() {
    for settings in Settings::EACH {
        let (mut buffer, _) = Buffer::drawn("_2 3 _1 4 _2", settings);
        let copies: Vec<_> = buffer.space.set_capacity(20).unwrap().collect();
        let (from, to, len) = (2, 2, 8);
        assert_eq!(copies, [OffsetCopy { from, to, len }]);
        assert_eq!(buffer.picture(), "_2 3 _1 4 _10");
    }
}

#[test]
fn shrinking_packs_around_the_pins_down_to_the_last_unit() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("_3 2 _1 1! 5 9 _4 4 _7", settings);
        buffer.free(blocks[3]).unwrap();
        assert_eq!(buffer.set_capacity(6), Err(Error::Pinned));
        let refusal = buffer.set_capacity(11).unwrap_err();
        assert!(matches!(refusal, Error::OutOfMemory { requested: 12, .. }));
        buffer.set_capacity(12).unwrap();
        assert_eq!(buffer.picture(), "2 4 1! 5");
        buffer.check();
    }
}

#[test]
fn shrinking_fills_padding_and_finds_the_room_below_a_pin_among_many_useless_gaps() {
    for settings in Settings::EACH {
        let mut buffer = Buffer::new(400, settings);
        let blocks = [(); 40].map(|()| buffer.alloc(3, 8).unwrap());
        buffer.pin(blocks[30]);
        blocks[20..30]
            .iter()
            .for_each(|&block| buffer.free(block).unwrap());
        buffer.set_capacity(243).unwrap();
        buffer.check();

        // Best fit would put the first 3 into the 4, and leave the other no room.
        let (mut buffer, _) = Buffer::drawn("_6 1! _4 1! 3 4 3", settings);
        buffer.set_capacity(12).unwrap();
        buffer.check();

        let mut buffer = Buffer::new(100, settings);
        let filler = buffer.alloc(64, 1).unwrap();
        let [_, between, _, _] = [(2, 16), (14, 1), (2, 16), (14, 1)]
            .map(|(size, align)| buffer.alloc(size, align).unwrap());
        buffer.free(between).unwrap();
        buffer.free(filler).unwrap();
        buffer.set_capacity(18).unwrap();
        assert_eq!(buffer.picture(), "2 14 2");
        buffer.check();
    }
}

#[cfg(feature = "std")]
#[test]
fn recording_starts_with_the_live_blocks_and_leaves_refusals_out() {
    use reloc_heap::trace::Recording;

    let settings = Settings {
        granule: 4,
        ..Settings::in_flight(2)
    };
    let mut space = settings.space(100);
    let [gone, kept] = [10, 7].map(|size| space.alloc(size, 1).unwrap());
    space.free(gone).unwrap();
    let recording = Recording::start_offsets(&mut space, Vec::new());
    space.alloc(1, 32).unwrap();
    space.alloc(100, 1).unwrap_err();
    space.resize(kept, 9).unwrap();
    space.defrag(Budget::ZERO);
    space.free(kept).unwrap();
    let trace = String::from_utf8(recording.finish_offsets(&mut space).unwrap()).unwrap();
    assert_eq!(
        trace,
        "# reloc-heap trace version 1\n# offset heap: granule 4, frames in flight 2\n\
         a 2 7 4\na 3 1 32\nr 2 9\nt\nf 2\n"
    );
}

#[test]
fn capacity_that_is_too_many_granules_names_the_granule() {
    let builder = OffsetHeap::builder(1 << 20);
    let refusal = builder.clone().build().unwrap().set_capacity(4 << 30).err();
    assert!(refusal.unwrap().to_string().contains("larger granule"));
    let mut space = builder.granule(4).build().unwrap();
    assert_eq!(space.set_capacity(4 << 30).unwrap().len(), 0);
}
