//! What a lent buffer accepts does not depend on where it lies.

use std::mem::MaybeUninit;

use reloc_heap::trace::{Reader, Recording};
use reloc_heap::{Budget, Error, Heap, HeapBuilder, Obstacle, RestoreError};

use crate::common::layout;

const LEN: usize = 16 << 10;
const PERIOD: usize = 4 * LEN;
/// How far past a multiple of `PERIOD` each buffer starts.
const STARTS: [usize; 8] = [
    0,
    1,
    16,
    4096,
    LEN - 16,
    LEN + 1,
    PERIOD - LEN / 2,
    PERIOD - 1,
];

/// Runs `test` on a buffer at each start.
fn at_each_start<R>(test: impl Fn(HeapBuilder) -> R) -> [R; STARTS.len()] {
    let mut memory = vec![MaybeUninit::<u8>::uninit(); 2 * PERIOD + LEN];
    let aligned = memory.as_ptr().addr().wrapping_neg() % PERIOD;
    STARTS.map(|start| {
        let buffer = std::ptr::from_mut(&mut memory[aligned + start..][..LEN]);
        // SAFETY: no test lets its builder or its heap outlive the call.
        test(HeapBuilder::from_buffer(unsafe { &mut *buffer }).max_blocks(8))
    })
}

/// Whether `accepts` holds, which must be the same at every address.
#[track_caller]
fn everywhere(accepts: impl Fn(HeapBuilder) -> bool) -> bool {
    let answers = at_each_start(accepts);
    assert!(answers.iter().all(|&it| it == answers[0]), "{answers:?}");
    answers[0]
}

fn sizes_and_alignments() -> impl Iterator<Item = (usize, usize)> {
    let sizes = [0, 100, 4096, LEN / 2, LEN / 2 + 1, LEN - 4096, LEN - 32];
    (sizes.into_iter()).flat_map(|size| (4..=17).map(move |power| (size, 1 << power)))
}

#[test]
fn block_is_accepted_at_every_address_or_at_none() {
    for (size, align) in sizes_and_alignments() {
        let fits = size == 0 || size + align <= LEN;
        let allocates = |it: HeapBuilder| it.build().unwrap().alloc(layout(size, align)).is_ok();
        assert_eq!(everywhere(allocates), fits, "{size} at {align}");
        let grows = |builder: HeapBuilder| {
            let mut heap = builder.build().unwrap();
            let block = heap.alloc(layout(0, align)).unwrap();
            heap.resize(block, size, 0).is_ok()
        };
        assert_eq!(everywhere(grows), fits, "{size} at {align}");
    }
}

#[test]
fn pinned_block_is_accepted_at_every_address_or_at_none() {
    // Up to 16, what fits is the capacity, of which an odd address costs one unit.
    for (size, align) in sizes_and_alignments().filter(|&(_, align)| align > 16) {
        let is_accepted = everywhere(|builder| {
            let mut heap = builder.pinned_capacity(LEN).build().unwrap();
            heap.alloc_pinned(layout(size, align)).is_ok()
        });
        assert!(is_accepted || size + align > LEN / 2, "{size} at {align}");
    }
}

#[test]
fn refusal_names_the_address_and_an_alignment_that_fits() {
    at_each_start(|builder| {
        let (mut heap, too_aligned) = (builder.build().unwrap(), layout(100, 2 * LEN));
        let report = heap.make_room(too_aligned, Budget::UNLIMITED);
        assert_eq!(report.obstacle, Some(Obstacle::Alignment));
        let error = heap.alloc(too_aligned).unwrap_err();
        assert!(error.to_string().contains("address"), "{error}");
        let Error::LimitExceeded { limit, .. } = error else {
            panic!("{error}");
        };
        heap.alloc(layout(100, limit)).unwrap();
    });
}

#[test]
fn accepted_block_is_read_from_its_trace_and_restored_at_every_address() {
    for (size, align) in sizes_and_alignments() {
        let files = at_each_start(|builder| {
            let mut heap = builder.build().unwrap();
            let recording = Recording::start(&mut heap, Vec::new());
            let block = heap.alloc(layout(size, align)).ok()?;
            let (trace, mut file) = (recording.finish(&mut heap).unwrap(), Vec::new());
            assert_eq!(Reader::new(&trace[..]).map(Result::unwrap).count(), 1);
            heap.save(&mut file).unwrap();
            Some((block, file))
        });
        for (block, file) in files.iter().flatten() {
            assert!(everywhere(|builder| {
                let heap = builder.restore(&file[..]).unwrap();
                heap[*block].as_ptr().addr() % align == 0
            }));
        }
    }
}

#[test]
fn file_of_a_roomier_heap_is_refused_at_every_address() {
    let (mut heap, mut file) = (Heap::new(LEN).unwrap(), Vec::new());
    heap.alloc(layout(100, 2 * LEN)).unwrap();
    heap.save(&mut file).unwrap();
    assert!(everywhere(|builder| matches!(
        builder.restore(&file[..]),
        Err(RestoreError::Heap(Error::LimitExceeded { .. }))
    )));
}
