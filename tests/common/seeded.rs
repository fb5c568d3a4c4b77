//! Proptest's settings.

use proptest::test_runner::{Config as ProptestConfig, RngSeed};

/// The same cases on every run, unless `PROPTEST_RNG_SEED` is set.
pub fn seeded() -> ProptestConfig {
    let mut config = ProptestConfig::default();
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config.failure_persistence = None;
    config
}
