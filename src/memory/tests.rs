//! Regions and mappings, against the real system.

use alloc::vec::Vec;
use core::ops::Range;

use super::{Array, CAN_RESERVE, Region, page_bytes};

fn bytes<'a>(region: &'a mut Region<'_>, range: Range<usize>) -> &'a mut [u8] {
    region.commit(range.clone()).unwrap();
    // SAFETY: the bytes are committed, the region is borrowed, and mapped pages are initialised.
    unsafe { core::slice::from_raw_parts_mut(region.base().add(range.start).as_ptr(), range.len()) }
}

#[test]
#[cfg(feature = "std")]
fn footprint_and_contents_follow_commits_and_releases() {
    const PAGES: usize = 20_000;
    let page = page_bytes();
    let mut region = Region::reserve_lazily(PAGES * page, 1 << 16).unwrap();
    assert!(region.base().addr().get().is_multiple_of(1 << 16));
    let mut random = fastrand::Rng::with_seed(2);
    // The first byte of each committed page.
    let mut model = alloc::vec![None; PAGES];
    for round in 0..600 {
        let start = random.usize(..PAGES * page) >> random.u8(..3);
        let len = random.usize(..PAGES * page) >> random.u8(..16);
        let range = start..(start + len + 1).min(PAGES * page);
        if random.bool() {
            region.commit(range.clone()).unwrap();
            let pages = range.start / page..range.end.div_ceil(page);
            for first in &mut model[pages.clone()] {
                first.get_or_insert(0);
            }
            for index in [pages.start, random.usize(pages.clone()), pages.end - 1] {
                let first = &mut bytes(&mut region, index * page..index * page + 1)[0];
                assert_eq!(model[index].replace(round as u8), Some(*first));
                *first = round as u8;
            }
        } else {
            let limit = [usize::MAX, random.usize(..100 * page)][random.usize(..2)];
            let pages = (range.start.div_ceil(page)..range.end / page).rev();
            let gone = pages.filter_map(|index| model[index].take());
            let expected = gone.take(limit / page).count() * page;
            // SAFETY: the model forgets these bytes.
            assert_eq!(unsafe { region.release(range, limit) }, expected);
        }
        let missing = model.iter().position(Option::is_none).unwrap_or(PAGES);
        assert_eq!(region.committed_below(), missing * page);
        assert_eq!(
            region.footprint_bytes(),
            model.iter().flatten().count() * page
        );
    }
}

#[test]
fn array_takes_pages_as_it_grows_and_gives_them_back() {
    const LEN: usize = 100_000;
    let mut array = Array::<[u32; 3]>::with_capacity(LEN).unwrap();
    let start = array.as_ptr();
    for _ in 0..2 {
        for index in array.len()..LEN {
            array.reserve_for(index + 1).unwrap();
            array.push([index as u32; 3]);
        }
        assert!(array.reserve_for(LEN + 1).is_err());
        assert!(array.iter().copied().eq((0..LEN as u32).map(|it| [it; 3])));
        array.truncate(1000);
        array.trim(0);
        let kept = match CAN_RESERVE {
            true => 12_000_usize.next_multiple_of(page_bytes()),
            false => 12 * LEN,
        };
        assert_eq!((array.as_ptr(), array.footprint_bytes()), (start, kept));
    }
    array.truncate(0);
    array.trim(0);
    array.reserve_for(LEN).unwrap();
    array.set_len(LEN);
    assert!(array.iter().all(|&value| value == [0; 3]));
}

#[test]
fn sizes_that_no_system_has_are_errors() {
    let sizes = [isize::MAX as usize, usize::MAX - 4096, usize::MAX];
    let refused: Vec<_> = (sizes.iter().flat_map(|&len| {
        [
            Region::reserve(len, 1 << 16).is_err(),
            Region::reserve_lazily(len, 1 << 16).is_err(),
            Region::reserve_up_to(len, len, 1 << 16).is_err(),
            Array::<u64>::with_capacity(len).is_err(),
        ]
    }))
    .collect();
    assert_eq!(refused, [true; 12]);
}

#[test]
#[cfg(feature = "std")]
fn far_end_of_a_large_reservation_costs_one_page() {
    let mut region = Region::reserve_up_to(1 << 30, 1 << 20, 1 << 16).unwrap();
    let end = region.len();
    bytes(&mut region, end - 1..end)[0] = 1;
    assert_eq!(
        (region.footprint_bytes(), region.committed_below()),
        (page_bytes(), 0)
    );
}
