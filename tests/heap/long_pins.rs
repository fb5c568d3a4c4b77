//! The pinned region that shares the capacity, and the long pins beside it.

use reloc_heap::{Budget, Error, Handle, Heap, HeapBuilder, Obstacle, Snapshot, Status};

use crate::common::{layout, pattern};
use crate::{Filled, settle};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn shared(capacity: usize) -> Heap {
    Heap::builder(capacity).share_capacity().build().unwrap()
}

#[test]
fn either_end_can_take_the_whole_capacity() {
    let mut heap = shared(64 * KIB);
    for pinned in [0, 16, 40 * KIB, 64 * KIB] {
        let fixed = heap.alloc_pinned(layout(pinned, 16)).unwrap();
        let movable = heap.alloc(layout(64 * KIB - pinned, 16)).unwrap();
        assert!(
            heap[fixed]
                .iter()
                .chain(&heap[movable])
                .all(|&byte| byte == 0)
        );
        let message = heap.alloc_pinned(layout(1, 1)).unwrap_err().to_string();
        assert!(message.ends_with("raise the capacity"), "{message}");
        for block in [fixed, movable] {
            heap[block].fill(0xFF);
            heap.free(block).unwrap();
        }
    }
    let stats = heap.stats();
    assert_eq!(
        (stats.capacity, stats.pinned_region.capacity),
        (64 * KIB, 0)
    );
    assert_eq!((stats.refusals, stats.pinned_region.refusals), (4, 4));
}

#[test]
fn scattered_long_pins_leave_the_free_bytes_in_one_range() {
    let mut heap = Heap::new(101 * KIB).unwrap();
    let mut filled = Filled::new(&mut heap, [KIB; 100]);
    let pinned = [5, 25, 45, 65, 85].map(|index| filled.handle(index));
    let pointers = pinned.map(|block| heap.pin_long(block).unwrap());
    filled.free_every_other(&mut heap);
    heap.alloc(layout(51 * KIB, 16)).unwrap();
    assert_eq!(heap.compact().status, Status::Done);
    assert_eq!(
        pinned.map(|block| std::ptr::NonNull::from(&heap[block])),
        pointers
    );
    filled.verify(&heap);
}

#[test]
fn highest_block_needs_no_room_for_a_second_copy() {
    let mut heap = Heap::new(64 * KIB).unwrap();
    let filled = Filled::new(&mut heap, [KIB, 60 * KIB]);
    heap.pin_long(filled.handle(1)).unwrap();
    assert_eq!(heap.stats().largest_free, 3 * KIB);
    filled.verify(&heap);
}

#[test]
fn unpinned_block_comes_back_in_pieces_within_the_budget() {
    for builder in [Heap::builder(MIB), Heap::elastic()] {
        let mut heap = builder.share_capacity().build().unwrap();
        let filled = Filled::new(&mut heap, [100 * KIB]);
        let pointer = heap.pin_long(filled.handle(0)).unwrap();
        heap.insert_pinned(1_u8).unwrap();
        heap.unpin(filled.handle(0)).unwrap();
        assert_eq!(pointer, (&heap[filled.handle(0)]).into());

        let report = heap.defrag(Budget::bytes(4 * KIB));
        assert_eq!(
            (report.bytes_moved, report.status),
            (4 * KIB, Status::InProgress)
        );
        assert_eq!(settle(&mut heap, Budget::bytes(4 * KIB)), Status::Done);
        let stats = heap.stats();
        assert_eq!(
            (stats.used_bytes, stats.pinned_region.used_bytes),
            (100 * KIB, 16)
        );
        filled.verify(&heap);
    }
}

#[test]
fn full_heap_gets_thousands_of_unpinned_blocks_back_with_no_move() {
    for by_ticks in [false, true] {
        let mut heap = shared(2001 * 16);
        let mut pinned = |value: u128| {
            let block = heap.insert(value).unwrap();
            heap.pin_long(block).map(|_| block).unwrap()
        };
        let blocks: Vec<_> = (0..2001).map(&mut pinned).collect();
        blocks.iter().for_each(|&block| heap.unpin(block).unwrap());
        if by_ticks {
            assert_eq!(settle(&mut heap, Budget::bytes(KIB)), Status::Done);
        } else {
            // Its hole is the highest, behind all the others.
            heap.free(blocks[0]).unwrap();
            heap.insert(0_u128).unwrap();
        }
        let stats = heap.stats();
        assert_eq!((stats.pinned_region.capacity, stats.bytes_moved), (0, 0));
        assert!(
            (1..)
                .zip(&blocks[1..])
                .all(|(value, &block)| heap[block] == value)
        );
        heap.check().unwrap();
    }
}

#[test]
fn ticks_make_the_room_that_a_pinned_block_was_refused() {
    let builder = Heap::builder(64 * KIB).goal(reloc_heap::Goal::Headroom);
    let mut heap = builder
        .share_capacity()
        .alloc_budget(Budget::ZERO)
        .build()
        .unwrap();
    let mut filled = Filled::new(&mut heap, [KIB; 64]);
    filled.free(&mut heap, 0..32);
    let request = layout(8 * KIB, 16);
    assert!(matches!(
        heap.alloc_pinned(request),
        Err(Error::Fragmented { .. })
    ));
    assert_eq!(settle(&mut heap, Budget::bytes(2 * KIB)), Status::Done);
    assert_eq!(heap.stats().bytes_moved, 8 * KIB as u64);
    heap.alloc_pinned(request).unwrap();
    filled.verify(&heap);
}

#[test]
fn short_pin_in_the_way_of_the_region_is_named() {
    let mut heap = shared(4 * KIB);
    let mut filled = Filled::new(&mut heap, [KIB; 4]);
    filled.free(&mut heap, [0, 1]);
    let in_the_way = filled.handle(3);
    heap.pin(in_the_way).unwrap();
    assert!(matches!(
        heap.pin_long(filled.handle(2)),
        Err(Error::Fragmented { obstacle: Some(Obstacle::Pin { handle_bits, .. }), .. })
            if handle_bits == in_the_way.to_bits()
    ));
    heap.unpin(in_the_way).unwrap();
    heap.pin_long(filled.handle(2)).unwrap();
    filled.verify(&heap);
}

#[test]
fn region_of_an_elastic_heap_grows_and_gives_its_memory_back() {
    let mut heap = Heap::elastic().build().unwrap();
    let blocks: Vec<_> = (0..1024)
        .map(|_| heap.alloc_pinned(layout(64 * KIB, 16)).unwrap())
        .collect();
    let stats = heap.stats();
    assert!(
        (64 * MIB..65 * MIB).contains(&stats.footprint_bytes),
        "{stats:?}"
    );
    assert_eq!(settle(&mut heap, Budget::bytes(MIB)), Status::Done);

    // The lowest block keeps the region as long as it was, so only its holes can go back.
    for &block in &blocks[..1023] {
        heap.free(block).unwrap();
    }
    assert_eq!(settle(&mut heap, Budget::bytes(MIB)), Status::Done);
    assert!(heap.stats().footprint_bytes < MIB);
    heap.free(blocks[1023]).unwrap();
    assert_eq!(heap.stats().pinned_region.capacity, 0);
}

#[test]
fn limit_of_an_elastic_heap_holds_for_both_ends() {
    let mut heap = Heap::elastic().limit(MIB).build().unwrap();
    heap.alloc_pinned(layout(MIB / 2, 16)).unwrap();
    heap.alloc(layout(MIB / 2, 16)).unwrap();
    for refused in [heap.alloc(layout(1, 1)), heap.alloc_pinned(layout(1, 1))] {
        assert!(
            refused
                .unwrap_err()
                .to_string()
                .ends_with("raise the limit")
        );
    }
}

/// Blocks with their contents, and whether each holds a long pin.
#[derive(Clone, Default)]
struct Blocks(Vec<(Handle<[u8]>, Vec<u8>, bool)>);

impl Blocks {
    /// Returns the handles that it was given. They must not depend on `tick`.
    fn churn(&mut self, heap: &mut Heap, seed: u64, tick: Budget) -> Vec<Handle<[u8]>> {
        let (mut random, mut given) = (fastrand::Rng::with_seed(seed), Vec::new());
        for _ in 0..300 {
            let size = [48, 200, 5000, 40_000][random.usize(..4)];
            let request = layout(size, [16, 16, 16, 8192][random.usize(..4)]);
            let index = random.usize(..self.0.len().max(1));
            match (random.u8(..12), self.0.get_mut(index)) {
                (0..3, Some((block, _, is_pinned @ false))) => {
                    *is_pinned = heap.pin_long(*block).is_ok()
                }
                (0..6, Some((block, _, is_pinned @ true))) => {
                    *is_pinned = heap.unpin(*block).is_err()
                }
                (3..7, Some((_, _, false))) => heap.free(self.0.swap_remove(index).0).unwrap(),
                (7, _) => _ = heap.defrag(tick),
                (kind, _) => {
                    let block = if kind == 8 {
                        heap.alloc_pinned(request)
                    } else {
                        heap.alloc(request)
                    };
                    let (block, contents) = (block.unwrap(), pattern(random.u64(..), size));
                    assert!(heap[block].iter().all(|&byte| byte == 0));
                    heap[block].copy_from_slice(&contents);
                    self.0.push((block, contents, false));
                    given.push(block);
                }
            }
        }
        self.verify(heap);
        given
    }

    fn unpin(&mut self, heap: &mut Heap) {
        for (block, _, is_pinned) in self.0.iter_mut().filter(|block| block.2) {
            *is_pinned = heap.unpin(*block).is_err();
        }
    }

    fn verify(&self, heap: &Heap) {
        heap.check().unwrap();
        assert_eq!(heap.len(), self.0.len());
        assert!(
            self.0
                .iter()
                .all(|(block, contents, _)| heap[*block] == *contents)
        );
    }
}

fn builders() -> impl Iterator<Item = HeapBuilder> {
    let plain = || {
        [
            Heap::builder(8 * MIB + 48).share_capacity(),
            Heap::elastic(),
        ]
    };
    let builders = plain().into_iter();
    #[cfg(feature = "debug")]
    let builders = {
        let aids = reloc_heap::aids::Aids::NONE.guards(true).fill(true);
        let with = move |aids| plain().map(|builder| builder.aids(aids));
        builders.chain(with(aids)).chain(with(aids.scramble(true)))
    };
    builders.map(|builder| builder.handle_seed(2))
}

#[test]
fn rewind_brings_back_both_ends_and_ticks_change_no_handle() {
    for builder in builders() {
        let (mut heap, mut blocks) = (builder.build().unwrap(), Blocks::default());
        let mut snapshot = Snapshot::new();
        for round in 0..3 {
            blocks.churn(&mut heap, round, Budget::bytes(10_000));
            assert_eq!(heap.snapshot(&mut snapshot), Err(Error::Pinned));
            blocks.unpin(&mut heap);
            heap.snapshot(&mut snapshot).unwrap();
            let handles = [Budget::ZERO, Budget::UNLIMITED].map(|tick| {
                let mut later = blocks.clone();
                let handles = later.churn(&mut heap, 9 + round, tick);
                later.unpin(&mut heap);
                heap.trim();
                later.verify(&heap);
                heap.rewind(&snapshot).unwrap();
                blocks.verify(&heap);
                handles
            });
            assert_eq!(handles[0], handles[1]);
        }
    }
}

#[test]
fn restored_heap_has_its_long_pinned_blocks_as_ordinary_ones() {
    let (mut heap, mut blocks) = (Heap::elastic().build().unwrap(), Blocks::default());
    blocks.churn(&mut heap, 1, Budget::bytes(10_000));
    let mut file = Vec::new();
    heap.save(&mut file).unwrap();
    blocks.unpin(&mut heap);
    heap.compact();
    let pinned_bytes = heap.stats().pinned_region.used_bytes;
    let handles = blocks.clone().churn(&mut heap, 2, Budget::ZERO);
    for builder in builders() {
        let mut restored = builder.restore(&file[..]).unwrap();
        blocks.verify(&restored);
        assert!(restored.stats().pinned_region.used_bytes >= pinned_bytes);
        assert_eq!(
            blocks.clone().churn(&mut restored, 2, Budget::UNLIMITED),
            handles
        );
    }
    let tight = Heap::builder(heap.stats().peak_used_bytes / 8).share_capacity();
    assert!(
        tight
            .restore(&file[..])
            .unwrap_err()
            .to_string()
            .contains("the capacity")
    );
}
