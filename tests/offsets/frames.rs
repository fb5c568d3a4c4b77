//! Frames in flight.

use reloc_heap::{Budget, Error, OffsetHeap, Status};

use super::buffer::{Buffer, Settings};

#[test]
fn freed_range_comes_back_with_the_last_frame_that_could_read_it_and_no_later() {
    for frames in 1..=4 {
        let (mut buffer, blocks) = Buffer::drawn("6 4", Settings::in_flight(frames));
        buffer.free(blocks[1]).unwrap();
        for _ in 0..frames {
            assert_eq!(buffer.picture(), "6 ~4");
            let refusal = buffer.alloc(3, 1).unwrap_err();
            assert!(matches!(refusal, Error::InFlight { in_flight: 4, .. }));
            buffer.tick(Budget::ZERO);
        }
        buffer.alloc(4, 1).unwrap();
    }
}

#[test]
fn range_that_a_move_leaves_waits_as_long() {
    let (mut buffer, _) = Buffer::drawn("_4 4", Settings::in_flight(2));
    let ticks = [(); 3].map(|()| (buffer.tick(Budget::UNLIMITED).status, buffer.picture()));
    assert_eq!(
        ticks.each_ref().map(|(_, picture)| picture),
        ["_4 4"; 3],
        "the only free range is spared while allocations may come"
    );
    buffer.moving(OffsetHeap::compact);
    let ticks = [(); 2].map(|()| (buffer.tick(Budget::UNLIMITED).status, buffer.picture()));
    let expected = [(Status::InProgress, "4 ~4"), (Status::Done, "4 _4")];
    assert_eq!(ticks, expected.map(|(status, it)| (status, it.into())));
}

#[test]
fn refusal_names_its_cause() {
    let (mut buffer, blocks) = Buffer::drawn("_2 5 _2 3 _1 5 _2", Settings::in_flight(2));
    assert!(matches!(buffer.alloc(3, 1), Err(Error::Fragmented { .. })));
    buffer.free(blocks[1]).unwrap();
    assert_eq!(
        buffer.alloc(6, 1).unwrap_err().to_string(),
        "cannot fit 6 B yet: 3 B that was freed or left may still be read by the 2 frames in \
         flight; ask again after the next calls of defrag, or raise the capacity"
    );
    assert!(matches!(buffer.alloc(7, 1), Err(Error::Fragmented { .. })));
    assert!(matches!(buffer.alloc(10, 1), Err(Error::InFlight { .. })));
    assert!(matches!(
        buffer.alloc(11, 1),
        Err(Error::OutOfMemory { .. })
    ));
    assert_eq!(buffer.space.stats().refusals, 5);
}

#[test]
fn tail_that_a_block_gives_up_is_in_flight_even_for_that_block() {
    let (mut buffer, blocks) = Buffer::drawn("8 2", Settings::in_flight(1));
    buffer.resize(blocks[0], 5).unwrap();
    assert_eq!(buffer.picture(), "5 ~3 2");
    let refusal = buffer.resize(blocks[0], 8);
    assert!(matches!(refusal, Err(Error::InFlight { .. })));
    buffer.drain();
    buffer.resize(blocks[0], 8).unwrap();
    assert_eq!((buffer.picture(), buffer.copies.len()), ("8 2".into(), 0));
}

#[test]
fn ranges_in_flight_do_not_count_as_blocks() {
    let builder = OffsetHeap::builder(1000).frames_in_flight(3);
    let mut space = builder.max_blocks(2).build().unwrap();
    for _ in 0..100 {
        let pair = [(); 2].map(|()| space.alloc(5, 1).unwrap());
        let refusal = space.alloc(5, 1).unwrap_err();
        assert!(matches!(
            refusal,
            Error::TooManyBlocks { max_blocks: 2, .. }
        ));
        assert_eq!(pair.map(|block| space.free(block)), [Ok(()); 2]);
        assert_eq!(space.free(pair[0]), Err(Error::InvalidHandle));
    }
    assert_eq!((space.len(), space.stats().peak_used_bytes), (0, 10));
}

#[test]
fn records_that_are_all_in_flight_come_back_with_the_frames() {
    let builder = OffsetHeap::builder(1 << 20).frames_in_flight(1);
    let mut space = builder.max_blocks(1).build().unwrap();
    let mut rounds = (0..).map(|_| space.alloc(1, 1).and_then(|block| space.free(block)));
    let refusal = rounds.find_map(Result::err).unwrap();
    assert!(matches!(refusal, Error::InFlight { in_flight, .. } if in_flight < 1 << 20));
    space.defrag(Budget::ZERO);
    space.alloc(1, 1).unwrap();
    space.check().unwrap();
}

/// Follows the manual on a GPU that ends no frame before its fence is waited for. Returns whether an
/// upload or a copy wrote to a range that such a frame reads.
fn overwrites_a_frame(frames: usize, waits_before_the_tick: bool, seed: u64) -> bool {
    let builder = OffsetHeap::builder(400).frames_in_flight(frames as u32);
    let (mut space, mut random) = (builder.build().unwrap(), fastrand::Rng::with_seed(seed));
    let (mut meshes, mut reads) = (Vec::new(), Vec::<(usize, std::ops::Range<u64>)>::new());
    for frame in 0..100 {
        let mut is_overwritten = false;
        let mut write = |reads: &[(usize, std::ops::Range<u64>)], start, end| {
            is_overwritten |= (reads.iter()).any(|(_, read)| read.start < end && start < read.end);
        };
        let late = usize::from(!waits_before_the_tick);
        reads.retain(|(reader, _)| reader + frames + late > frame);
        space.defrag(Budget::bytes(60));
        for copy in space.take_copies() {
            write(&reads, copy.to, copy.to + copy.len);
            reads.push((frame, copy.from..copy.from + copy.len));
        }
        reads.retain(|(reader, _)| reader + frames > frame);
        for _ in 0..12 {
            match random.u8(..3) {
                0 => meshes.extend(space.alloc(random.u64(1..40), 1).inspect(|&mesh| {
                    let range = space.range(mesh).unwrap();
                    write(&reads, range.start, range.end);
                })),
                1 => reads.extend(meshes.iter().map(|&it| (frame, space.range(it).unwrap()))),
                _ if meshes.is_empty() => {}
                _ => (space.free(meshes.swap_remove(random.usize(..meshes.len())))).unwrap(),
            }
        }
        if is_overwritten {
            return true;
        }
    }
    false
}

#[test]
fn tick_after_the_fence_keeps_every_frame_whole_wherever_the_frees_come() {
    for frames in 1..=3 {
        assert!(!(0..50).any(|seed| overwrites_a_frame(frames, true, seed)));
        assert!((0..50).any(|seed| overwrites_a_frame(frames, false, seed)));
    }
}
