//! Reading and recording traces.

#![cfg(feature = "std")]

mod trace {
    mod reading;
    mod recording;
}

use std::io::Read;

use reloc_heap::trace::{Op, Reader};

/// The operations in a plain spelling, or the first error.
fn read(input: impl Read) -> Result<Vec<String>, String> {
    let spell = |op| match op {
        Op::Alloc { block, layout, .. } => {
            format!("a {block} {} {}", layout.size(), layout.align())
        }
        Op::Resize { block, size, .. } => format!("r {block} {size}"),
        Op::Free { block, .. } => format!("f {block}"),
        other => format!("{other:?}"),
    };
    let ops = Reader::new(input).map(|op| op.map(spell));
    ops.collect::<Result<_, _>>()
        .map_err(|error| error.to_string())
}
