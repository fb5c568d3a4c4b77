//! Zeroed blocks hold zeroes, grow in place, and leave the system's fresh pages alone.

use allocator_api2::alloc::Allocator;

use super::collections::on_every_allocator;
use crate::common::layout;

/// Allocates, grows and frees at random, and dirties every block once it has seen its zeroes.
fn churn_zeroed(allocator: &dyn Allocator, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut live = Vec::new();
    for _ in 0..60 {
        let most = 1 << rng.u32(4..16);
        let (more, align) = (rng.usize(1..most), 1 << rng.u32(..7));
        // SAFETY: each block is live with the layout that is kept beside it.
        unsafe {
            let index = if rng.bool() {
                live.len().wrapping_sub(1)
            } else {
                rng.usize(..4)
            };
            let old = (index < live.len() && rng.u32(..3) != 0).then(|| live.remove(index));
            let kept = old.map_or(0, |(_, old): (_, std::alloc::Layout)| old.size());
            let new = layout(kept + more, align);
            let block = match old {
                None => allocator.allocate_zeroed(new),
                Some((block, old)) if rng.bool() => allocator.grow_zeroed(block, old, new),
                Some((block, old)) => {
                    allocator.deallocate(block, old);
                    continue;
                }
            };
            let Ok(mut block) = block else {
                live.extend(old);
                continue;
            };
            let (old_bytes, new_bytes) = block.as_mut().split_at_mut(kept);
            assert!(old_bytes == vec![0xFF; kept] && new_bytes == vec![0; more]);
            new_bytes.fill(0xFF);
            live.push((block.cast(), new));
        }
    }
}

#[test]
fn zeroed_bytes_are_zero_whatever_lay_there_before() {
    for seed in 0..40 {
        on_every_allocator!(600 << 10, layout(20 << 10, 64), |it| churn_zeroed(
            &it, seed
        ));
    }
}

#[test]
fn zeroed_growth_needs_no_room_for_a_copy() {
    on_every_allocator!(400, layout(400, 8), |it| {
        let (old, new) = (layout(200, 8), layout(256, 8));
        // SAFETY: the block is live with the layout that is passed.
        unsafe {
            let block = it.allocate(old).unwrap().cast();
            let grown = it.grow_zeroed(block, old, new).unwrap();
            it.deallocate(grown.cast(), new);
        }
    });
}

#[test]
#[cfg(target_os = "linux")]
fn large_zeroed_block_is_not_made_resident() {
    use std::alloc::GlobalAlloc;

    use reloc_heap::fixed::{DoubleStack, FreeList, GlobalRegion, PinnedRegion, RawPool, Stack};

    const LEN: usize = 64 << 20;
    #[track_caller]
    fn assert_mostly_absent<T>(block: *const T) {
        // SAFETY: the range is mapped, and `pages` has a byte for each of its pages.
        let pages = unsafe {
            let page = libc::sysconf(libc::_SC_PAGESIZE) as usize;
            let mut pages = vec![0_u8; LEN / page];
            let start = block.cast_mut().map_addr(|at| at - at % page);
            assert_eq!(libc::mincore(start.cast(), LEN, pages.as_mut_ptr()), 0);
            pages
        };
        assert!(pages.iter().filter(|&page| page & 1 == 1).count() < pages.len() / 8);
    }

    let (small, large) = (layout(100_000, 8), layout(LEN, 8));
    assert_mostly_absent(Stack::new(LEN).unwrap().alloc(large).unwrap().as_ptr());
    let mut double = DoubleStack::new(LEN).unwrap();
    assert_mostly_absent(double.split().1.alloc(large).unwrap().as_ptr());
    assert_mostly_absent(RawPool::new(large, 1).unwrap().alloc().unwrap().as_ptr());
    assert_mostly_absent(PinnedRegion::new(2 * LEN).unwrap().calloc(LEN, 1));
    let list = &FreeList::new(2 * LEN).unwrap();
    assert_mostly_absent(list.alloc(large).unwrap().as_ptr());
    // SAFETY: the layouts are not empty, and the block is live with the small one.
    unsafe {
        assert_mostly_absent(GlobalRegion::new(2 * LEN).alloc_zeroed(large));
        let list = &FreeList::new(2 * LEN).unwrap();
        let block = list.allocate_zeroed(small).unwrap().cast();
        assert_mostly_absent(
            list.grow_zeroed(block, small, large)
                .unwrap()
                .cast::<u8>()
                .as_ptr(),
        );
    }
}
