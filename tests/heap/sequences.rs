//! Long mixed sequences against the model. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` run others.

use proptest::prelude::*;

use crate::common::models;
use crate::common::seeded;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn heap_agrees_with_the_model(chunks in prop::collection::vec(any::<u64>(), 1..1200)) {
        let chunks: Vec<_> = chunks.into_iter().map(u64::to_le_bytes).collect();
        models::heap::run(&chunks);
    }
}

// The fixtures are sequences that the model test found. A change to `Call::decode` voids them.

#[test]
fn resize_among_pins_is_not_refused_while_its_range_has_room() {
    let calls = include_bytes!("../fixtures/growth-among-pins.calls");
    models::heap::run(calls.as_chunks().0);
}

#[test]
fn ticks_settle_after_frees_leave_a_cursor_outside_its_range() {
    let calls = include_bytes!("../fixtures/cursor-below-its-range.calls");
    models::heap::run(calls.as_chunks().0);
}
