//! Recording a trace and reading one.

use std::fmt::Write;

use reloc_heap::trace::{Reader, Recording};
use reloc_heap::{Budget, Heap, OffsetHeap};

use super::driver::{at_each_refusal, without_allocating};

#[test]
fn started_recording_asks_for_nothing_until_and_when_it_finishes() {
    let out = || Vec::with_capacity(1 << 20);
    let mut heap = Heap::new(1 << 20).unwrap();
    let recording = Recording::start(&mut heap, out());
    let trace = without_allocating(|| {
        for _ in 0..2000 {
            let block = heap.insert_slice(&[0_u8; 100]).unwrap();
            heap.resize(block, 200, 0).unwrap();
            heap.defrag(Budget::ZERO);
            heap.free(block).unwrap();
        }
        recording.finish(&mut heap).unwrap()
    });
    assert_eq!(Reader::new(&trace[..]).map(Result::unwrap).count(), 8000);

    let mut space = OffsetHeap::builder(1000).build().unwrap();
    let recording = Recording::start_offsets(&mut space, out());
    let block = space.alloc(10, 1).unwrap();
    let trace = without_allocating(|| {
        space.free(block).unwrap();
        recording.finish_offsets(&mut space).unwrap()
    });
    assert_eq!(Reader::new(&trace[..]).map(Result::unwrap).count(), 2);
}

#[test]
fn reader_reports_a_refusal_in_any_encoding() {
    const BLOCKS: usize = 2000;
    let mut text = format!("# {}\r\n", "é".repeat(20_000));
    (0..BLOCKS).for_each(|id| writeln!(text, "a {id} 100 64\nr {id} 200\nt").unwrap());
    (0..BLOCKS).for_each(|id| writeln!(text, "f {id}").unwrap());
    let utf16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for file in [text.as_bytes(), &utf16] {
        let errors = at_each_refusal(
            || Reader::new(file),
            |reader| reader.try_fold(0, |ops, op| op.map(|_| ops + 1)),
            |reader, outcome| {
                without_allocating(|| drop(reader));
                match outcome {
                    Ok(ops) => assert_eq!(ops, 4 * BLOCKS),
                    Err(error) => assert!(error.to_string().contains("memory"), "{error}"),
                }
            },
        );
        assert!(errors > 0);
    }
}
