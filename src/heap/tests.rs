//! What the public calls would need billions of steps to reach.

use std::vec::Vec;

use super::Heap;
use crate::Error;
use crate::space::Tag;

#[test]
fn slot_retires_before_its_generation_wraps() {
    // A parked block and a released one renew their slots in different ways.
    for size in [0, 16, 4096] {
        let mut heap = Heap::builder(8192).max_blocks(2).build().unwrap();
        heap.table.last_tag = Tag(9);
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
            assert!(stale.len() <= 10, "two slots have five generations each");
        };
        assert!(matches!(refusal, Error::TooManyBlocks { .. }));
        assert_eq!((stale.len(), heap.len()), (10, 0));
        heap.check().unwrap();
    }
}
