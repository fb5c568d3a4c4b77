//! When the system refuses memory, a call that returns a `Result` says so and loses nothing, and
//! dropping asks for none.

#![cfg(feature = "std")]

mod common;

mod out_of_memory {
    mod allocator;
    #[cfg(feature = "sync")]
    mod assets;
    mod driver;
    mod fixed;
    mod heap;
    mod offsets;
    mod saving;
    #[cfg(feature = "sync")]
    mod shared;
    mod snapshots;
    mod stores;
    mod traces;
}
