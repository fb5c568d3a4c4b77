//! Sequences of heap calls, against the model.

#![no_main]

#[path = "../../common/values.rs"]
mod common;
#[path = "../../common/models"]
mod models {
    pub mod heap;
    pub mod heap_calls;
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| models::heap::run(bytes.as_chunks().0));
