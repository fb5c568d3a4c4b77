//! Long mixed sequences against the model. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` run others.

use proptest::prelude::*;

use crate::models;
use crate::seeded::seeded;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn heap_agrees_with_the_model(chunks in prop::collection::vec(any::<u64>(), 1..1200)) {
        let chunks: Vec<_> = chunks.into_iter().map(u64::to_le_bytes).collect();
        models::heap::run(&chunks);
    }
}

/// The fixture is a sequence that the model test found. It means this only to `Call::decode`.
#[test]
fn resize_among_pins_is_not_refused_while_its_stretch_has_room() {
    let calls = include_bytes!("../fixtures/growth-among-pins.calls");
    models::heap::run(calls.as_chunks().0);
}
