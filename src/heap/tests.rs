//! What the public calls would need billions of steps to reach.

use std::vec::Vec;

use super::state::Heap;
use crate::error::Error;
use crate::space::Generations;

#[test]
fn slot_retires_before_its_generation_wraps() {
    // A block whose range stays on a free list renews its slot in another way than the others.
    for size in [0, 16, 8192] {
        let (first, last) = (u32::MAX - 4, 3);
        let builder = Heap::builder(8192).max_blocks(2);
        let mut heap = builder.build_with(Generations { first, last }).unwrap();
        let (contents, mut stale) = (std::vec![0_u8; size], Vec::new());
        let refusal = loop {
            match heap.insert_slice(&contents) {
                Ok(handle) => {
                    assert!(stale.iter().all(|&old| !heap.contains(old)));
                    heap.free(handle).unwrap();
                    stale.push(handle);
                }
                Err(error) => break error,
            }
            assert!(
                stale.len() <= 635,
                "with the spares, 127 slots have five generations each"
            );
        };
        assert!(matches!(refusal, Error::TooManyBlocks { .. }));
        assert_eq!((stale.len(), heap.len()), (635, 0));
        heap.check().unwrap();
    }
}
