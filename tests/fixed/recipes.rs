//! What `docs/fixed-allocators.md` advises in prose, followed as it is written.

use reloc_heap::fixed::Stats;

use super::conformance::Shadowed;
use super::members::{Kind, Recipe, Source};
use crate::common::layout;

fn stats_of_a_game(recipe: Recipe, capacity: usize) -> Stats {
    let mut shadowed = Shadowed::new(recipe, Source::Owned(capacity));
    shadowed.churn(500);
    shadowed.stats()
}

#[test]
fn peak_is_capacity_enough_for_a_stack_or_a_pool_and_the_others_need_more_room() {
    for recipe in Recipe::all(layout(24, 8)) {
        let peak = stats_of_a_game(recipe, 4 << 20).peak_used_bytes;
        let is_enough = |capacity| stats_of_a_game(recipe, capacity).refusals == 0;
        match recipe.kind {
            Kind::Stack | Kind::Frame | Kind::Pool => assert!(is_enough(peak)),
            Kind::SmallObjects | Kind::FirstFit => assert!(!is_enough(peak)),
            _ => {}
        }
        assert!((1..16).any(|halves| is_enough(peak + halves * peak / 2)));
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn block_costs_what_the_table_says() {
    for recipe in Recipe::all(layout(0, 1)) {
        for size in [41_usize, 250, 300] {
            let expected = match recipe.kind {
                Kind::SmallObjects if size > 256 => continue,
                Kind::SmallObjects => size.next_multiple_of(8),
                Kind::Ring => 32 + size.next_multiple_of(16),
                Kind::Pinned if size <= 256 => size.next_multiple_of(16),
                Kind::FirstFit | Kind::BestFit | Kind::Pinned => (size + 8).next_multiple_of(16),
                _ => size,
            };
            let slot = layout(size, 1);
            let mut member = Recipe { slot, ..recipe }.build(Source::Owned(1 << 20));
            member.alloc(slot).unwrap();
            let used_bytes = member.reports().stats().used_bytes;
            assert_eq!(used_bytes, expected, "{:?}", recipe.kind);
        }
    }
    assert_eq!(
        reloc_heap::fixed::ObjectPool::<u64>::BYTES_PER_OBJECT,
        8 + 48
    );
}

#[test]
#[cfg(feature = "allocator-api2")]
fn vector_on_a_stack_leaves_no_copies_if_its_capacity_is_reserved() {
    let used_with = |capacity| {
        let stack = reloc_heap::fixed::Stack::new(4096).unwrap();
        let mut bytes = allocator_api2::vec::Vec::with_capacity_in(capacity, &stack);
        for byte in 0..=u8::MAX {
            bytes.push(byte);
            stack.insert(byte).unwrap();
        }
        stack.stats().used_bytes
    };
    assert!(used_with(256) == 512 && used_with(0) > 700);
}
