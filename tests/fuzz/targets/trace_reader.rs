//! Any bytes as a trace. What is accepted is consistent, and reads the same in UTF-16.

#![no_main]

use std::collections::HashSet;

use reloc_heap::trace::{Op, Reader};

fn read(bytes: &[u8]) -> Vec<Result<Op, String>> {
    Reader::new(bytes)
        .map(|op| op.map_err(|error| error.to_string()))
        .collect()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (ops, mut live, mut most_live) = (read(bytes), HashSet::new(), 0);
    for op in ops.iter().flatten() {
        match *op {
            Op::Alloc { block, .. } => {
                assert!(live.insert(block));
                most_live = live.len().max(most_live);
                assert!(block < most_live);
            }
            Op::Resize { block, .. } => assert!(live.contains(&block)),
            Op::Free { block, .. } => assert!(live.remove(&block)),
            _ => {}
        }
    }
    assert!(ops.iter().rev().skip(1).all(Result::is_ok));
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(['\0', '\u{feff}'])
    {
        let wide = "\u{feff}".encode_utf16().chain(text.encode_utf16());
        assert_eq!(
            read(&wide.flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
            ops
        );
    }
});
