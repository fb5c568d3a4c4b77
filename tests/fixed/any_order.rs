//! The free list, the small-object pools, the pinned region and aligned allocation.

use std::ptr::{self, NonNull};

use parking_lot::Mutex;
use reloc_heap::Error;
use reloc_heap::fixed::{
    Fit, FreeList, PinnedRegion, SmallObjects, align_pointer, alloc_aligned, free_aligned,
};

use crate::common::{Census, Temper, layout, panic_message, pattern};

macro_rules! on_each {
    (|$it:ident| $body:block) => {{
        let $it = FreeList::new(256 << 10).unwrap();
        $body
        let $it = SmallObjects::new(256 << 10).unwrap();
        $body
        let $it = PinnedRegion::new(256 << 10).unwrap();
        $body
    }};
}

#[test]
fn first_fit_takes_the_newest_hole_and_best_fit_the_smallest() {
    for (fit, expected) in [(Fit::First, 2), (Fit::Best, 0)] {
        let list = FreeList::new(4096).unwrap().with_fit(fit);
        let mut blocks = [300, 1, 900, 1].map(|size| list.alloc(layout(size, 1)).ok());
        let holes = [0, 2].map(|index| blocks[index].take().unwrap().as_ptr());
        assert_eq!(
            list.alloc(layout(200, 1)).unwrap().as_ptr(),
            holes[expected / 2]
        );
    }
}

#[test]
fn best_fit_takes_the_smallest_hole_at_every_size() {
    let list = FreeList::new(128 << 20).unwrap().with_fit(Fit::Best);
    let mut rng = fastrand::Rng::with_seed(3);
    let next_size = |size: &usize| Some(size + size / 40 * 4 + 16);
    let sizes = std::iter::successors(Some(24), next_size).take_while(|&size| size < 8 << 20);
    let block_of = |size| list.alloc_raw(layout(size, 1)).unwrap();
    // A small block after each hole keeps it from merging with the next.
    let mut holes: Vec<_> = sizes
        .map(|size| (size, block_of(size), block_of(1)))
        .collect();
    rng.shuffle(&mut holes);
    // SAFETY: each block is live when it is freed.
    let free = |block| unsafe { list.free_raw(block) };
    holes.iter().for_each(|&(_, block, _)| free(block));

    for _ in 0..2000 {
        let largest = 1 << rng.u32(5..23);
        let size = rng.usize(..largest);
        let with_header = |size: usize| (size + size_of::<usize>()).next_multiple_of(16);
        let fitting = (holes.iter()).filter(|hole| with_header(hole.0) >= with_header(size));
        let best = fitting.min().unwrap();
        let block = block_of(size);
        assert_eq!(block, best.1, "{size} bytes");
        free(block);
    }
    list.check().unwrap();
}

#[test]
fn resize_keeps_the_old_bytes_the_alignment_and_the_neighbours() {
    on_each!(|it| {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut blocks = [(); 20].map(|()| (it.alloc_raw(layout(0, 1)).unwrap(), Vec::new()));
        for step in 0..5000 {
            let (block, bytes) = &mut blocks[rng.usize(..20)];
            let request = layout(rng.usize(..=256), 1 << rng.u32(..10));
            // SAFETY: the block is live, and holds `bytes` and then the new size.
            unsafe {
                *block = it.realloc_raw(*block, request).unwrap();
                bytes.truncate(request.size());
                assert!(NonNull::slice_from_raw_parts(*block, bytes.len()).as_ref() == bytes);
                *bytes = pattern(step, request.size());
                block.as_ptr().copy_from(bytes.as_ptr(), bytes.len());
            }
            assert!(block.addr().get().is_multiple_of(request.align()));
        }
        it.check().unwrap();
    });
}

#[test]
fn panic_in_clone_or_drop_frees_the_block_and_drops_nothing_twice() {
    on_each!(|it| {
        let census = Census::default();
        let values = [census.value(), census.value_with(Temper::PanicsOnClone)];
        panic_message(|| it.insert_slice(&values));
        panic_message(|| drop(it.insert(census.value_with(Temper::PanicsOnDrop))));
        assert_eq!((census.alive(), it.stats().used_bytes), (2, 0));
        it.check().unwrap();
    });
}

#[test]
fn destructor_may_free_into_its_own_allocator() {
    on_each!(|it| {
        drop(it.insert(it.insert(it.insert(1).unwrap()).unwrap()));
        assert_eq!(it.stats().used_bytes, 0);
    });
}

#[test]
fn small_objects_serve_every_size_up_to_the_limit() {
    let small = SmallObjects::new(256 << 10).unwrap();
    let blocks: Vec<_> = (1..=256)
        .map(|len| small.insert_slice(&pattern(1, len)).unwrap())
        .collect();
    assert!(
        blocks
            .iter()
            .all(|block| **block == pattern(1, block.len()))
    );
    let refusal = small.alloc(layout(257, 1)).unwrap_err();
    assert!(matches!(refusal, Error::LimitExceeded { limit: 256, .. }));
}

#[test]
fn pinned_region_survives_endless_churn_as_the_sizes_shift() {
    const LOAD: usize = 512 << 10;
    let region = PinnedRegion::new(2 * LOAD).unwrap();
    let (mut rng, mut live, mut live_bytes) = (fastrand::Rng::with_seed(4), Vec::new(), 0);
    for sizes in [16..32, 200..256, 3000..20_000, 64..2000]
        .iter()
        .cycle()
        .take(24)
    {
        let mut fresh = Vec::new();
        while !live.is_empty() || live_bytes < LOAD {
            if live_bytes < LOAD {
                let block = region.alloc(layout(rng.usize(sizes.clone()), 1)).unwrap();
                live_bytes += block.len();
                fresh.push(block);
            } else {
                let block: reloc_heap::fixed::Owned<[u8], _> = live.pop().unwrap();
                live_bytes -= block.len();
            }
        }
        // Blocks die near their neighbours in time, but in no set order.
        fresh.chunks_mut(200).for_each(|near| rng.shuffle(near));
        live = fresh;
    }
    region.check().unwrap();
}

#[test]
fn c_calls_follow_c() {
    let region = PinnedRegion::new(4096).unwrap();
    let context = region.context();
    // SAFETY: the context is valid, and each block is live when it is passed.
    unsafe {
        let dirty = PinnedRegion::malloc_callback(context, 64);
        dirty.cast::<u8>().write_bytes(1, 64);
        PinnedRegion::free_callback(context, dirty);
        let block = PinnedRegion::calloc_callback(context, 8, 8);
        assert!(region.calloc(usize::MAX / 2 + 2, 2).is_null());
        assert!(region.malloc(usize::MAX).is_null());
        assert!(region.realloc(block, usize::MAX).is_null());
        assert!(region.realloc(block, 5000).is_null());
        assert_eq!(block.cast::<[u8; 64]>().read(), [0; 64]);
        assert!(PinnedRegion::realloc_callback(context, block, 0).is_null());

        let (empty, other) = (region.malloc(0), region.realloc(ptr::null_mut(), 1));
        assert!(!empty.is_null() && !other.is_null() && empty != other);
        for block in [empty, other, ptr::null_mut()] {
            region.free(block);
        }
    }
    assert_eq!((region.stats().used_bytes, region.stats().refusals), (0, 4));
}

#[test]
fn threads_share_a_pinned_region_and_free_each_others_blocks() {
    let region = PinnedRegion::new(4 << 20).unwrap();
    let passed_on = Mutex::new(Vec::new());
    std::thread::scope(|threads| {
        let workers = [0, 1, 2, 3, 4, 5].map(|seed| {
            let (region, passed_on) = (&region, &passed_on);
            threads.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..3000 {
                    let block = region.insert_slice(&pattern(9, rng.usize(..600))).unwrap();
                    let mut passed_on = passed_on.lock();
                    passed_on.push(block);
                    let taken =
                        (passed_on.len() > 100).then(|| passed_on.swap_remove(rng.usize(..100)));
                    drop(passed_on);
                    assert!(taken.is_none_or(|block| *block == pattern(9, block.len())));
                }
            })
        });
        // ThreadSanitizer sees these joins, and not the scope's own.
        for worker in workers {
            worker.join().unwrap();
        }
    });
    drop(passed_on);
    assert_eq!(region.stats().used_bytes, 0);
}

#[test]
fn aligned_block_is_freed_by_its_pointer_alone() {
    for align in (0..=21).map(|power| 1 << power) {
        for size in [0, 1, 1000] {
            let block = alloc_aligned(layout(size, align)).unwrap();
            assert_eq!(align_pointer(block.as_ptr(), align), Some(block.as_ptr()));
            // SAFETY: the block is live, and this long.
            unsafe {
                block.write_bytes(0xFF, size);
                free_aligned(block);
            }
        }
    }
    assert!(alloc_aligned(layout(isize::MAX as usize, 1)).is_err());
}
