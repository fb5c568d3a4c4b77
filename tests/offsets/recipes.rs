//! What `docs/gpu.md` advises in prose, followed as it is written.

use reloc_heap::{Budget, Error, OffsetHandle, OffsetHeap, OffsetHeapBuilder, Status};

/// A full heap of 1000 with blocks of 10, of which every other is then freed. Returns the rest.
fn riddled(
    builder: impl Fn(OffsetHeapBuilder) -> OffsetHeapBuilder,
) -> (OffsetHeap, Vec<OffsetHandle>) {
    let mut space = builder(OffsetHeap::builder(1000)).build().unwrap();
    let all = Vec::from_iter((0..100).map(|_| space.alloc(10, 1).unwrap()));
    all.iter()
        .step_by(2)
        .for_each(|&it| space.free(it).unwrap());
    (space, all.into_iter().skip(1).step_by(2).collect())
}

#[test]
fn copies_that_go_through_a_small_scratch_buffer_keep_every_block() {
    let (mut space, blocks) = riddled(|builder| builder);
    let mut buffer = Vec::from_iter(0..1000_u64);
    let old_ranges = Vec::from_iter(blocks.iter().map(|&it| space.range(it).unwrap()));
    space.resize(blocks[49], 300).unwrap();
    space.compact();
    for copy in space.take_copies() {
        // In `memmove`'s order, and each piece is back before the next one leaves.
        let mut pieces = Vec::from_iter((0..copy.len).step_by(4));
        if copy.to > copy.from {
            pieces.reverse();
        }
        for start in pieces {
            let len = (copy.len - start).min(4) as usize;
            let scratch = buffer[(copy.from + start) as usize..][..len].to_vec();
            buffer[(copy.to + start) as usize..][..len].copy_from_slice(&scratch);
        }
    }
    for (block, old_range) in blocks.into_iter().zip(old_ranges) {
        let start = space.range(block).unwrap().start as usize;
        assert!(buffer[start..][..10].iter().copied().eq(old_range));
    }
}

#[test]
fn with_no_alloc_budget_only_a_resized_block_is_copied_outside_the_ticks() {
    let (mut space, blocks) = riddled(|builder| builder.alloc_budget(Budget::ZERO));
    assert!(matches!(space.alloc(40, 1), Err(Error::Fragmented { .. })));
    assert_eq!(space.take_copies().len(), 0);
    space.resize(blocks[5], 30).unwrap();
    assert_eq!(space.take_copies().len(), 1);
    assert!(space.take_moved().map(|(it, _)| it).eq([blocks[5]]));
}

#[test]
fn room_that_is_made_ahead_spares_the_refusal_with_frames_in_flight() {
    let (mut space, _) = riddled(|builder| builder.frames_in_flight(2));
    let mut frames = (0..1000).map(|_| {
        space.defrag(Budget::ZERO);
        space.make_room(100, 1, Budget::bytes(40)).status
    });
    assert_eq!(
        frames.find(|&it| it != Status::InProgress),
        Some(Status::Done)
    );
    space.alloc(100, 1).unwrap();
}

#[test]
fn buffer_that_is_out_of_memory_grows_once_the_waiting_copies_are_taken() {
    let (mut space, _) = riddled(|builder| builder);
    space.compact();
    assert!(matches!(
        space.alloc(600, 1),
        Err(Error::OutOfMemory { .. })
    ));
    let refusal = space.set_capacity(2000).err();
    assert!(matches!(refusal, Some(Error::UntakenCopies { .. })));
    space.take_copies().for_each(drop);
    assert_eq!(space.set_capacity(2000).unwrap().len(), 1);
    space.alloc(600, 1).unwrap();
}
